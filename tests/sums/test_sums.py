"""`by` and `every`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from nightcast import Forecaster
from pipeline.errors import UserError
from pipeline.io.reading import to_frame
from pipeline.migrations.tables import load_panel
from tests.sums.stores import AHEAD, sales

FORMATS = Path(__file__).parents[1] / "formats"


def constant(times, **options):
    """Forecasts 1 at each step, so that a sum counts its steps."""
    return lambda horizon: Forecaster(horizon, "naive").fit(pd.DataFrame({"ds": times, "y": 1.0}), **options)


def test_the_mean_of_a_sum_is_the_sum_of_the_means(flat):
    rows, sums = flat.predict(), flat.predict(by=["region", "product"], every=7)
    assert sums["unique_id"].unique().tolist() == [
        f"region={region}/product={product}" for region in ("north", "south") for product in ("jam", "tea")
    ]
    assert sums["ds"][:2].tolist() == [AHEAD[0], AHEAD[7]] and list(sums) == list(rows)
    own = rows[rows["unique_id"].isin(["1/tea", "2/tea"]) & (rows["ds"] >= AHEAD[7])]
    assert sums["forecast"][3] == pytest.approx(own["forecast"].sum(), rel=1e-12)


def test_a_sum_of_one_value_is_that_forecast(flat):
    pd.testing.assert_frame_equal(flat.predict(every=1), flat.predict())


def test_safety_stock_for_independent_days_grows_with_the_root_of_the_lead_time(flat):
    days, whole = flat.predict(), flat.predict(every=14)
    added_up, needed = ((rows["q_0.95"] - rows["forecast"]).sum() for rows in (days, whole))
    assert 14**0.5 / 14 < needed / added_up < 0.5


def test_a_month_that_has_begun_has_its_actuals_and_one_past_the_horizon_is_left_out(flat):
    rows, month, history = flat.predict(), flat.predict(by=[], every="month"), sales()
    expected = (
        history["y"][history["ds"] >= "2024-06-01"].sum() + rows["forecast"][rows["ds"] < "2024-07-01"].sum()
    )
    assert month[["unique_id", "ds"]].to_numpy().tolist() == [["total", pd.Timestamp("2024-06-01")]]
    assert month["forecast"][0] == pytest.approx(expected)
    ten_days = flat.predict(by=[], every=10)
    assert (month["hi_80"] - month["lo_80"])[0] == pytest.approx((ten_days["hi_80"] - ten_days["lo_80"])[0])
    assert "The month from 2024-07-01 is left out, since it runs past the horizon" in month.attrs["notes"][0]
    assert (year := flat.predict(every="year")).empty and list(year) == list(rows)


def test_a_hole_in_a_month_that_has_begun_is_told_and_an_excluded_day_still_counts():
    rows = pd.DataFrame({"ds": pd.date_range("2024-01-01", "2024-03-20"), "y": 1.0})
    holed = Forecaster(11, "naive").fit(rows.drop(index=[65, 66])).predict(every="month")
    assert holed["forecast"].tolist() == [31] and "lacks 2 values" in holed.attrs["notes"][0]
    excluded = Forecaster(11, "naive", exclude={"from": "2024-03-05", "to": "2024-03-09"}).fit(rows)
    assert excluded.predict(every="month")["forecast"].tolist() == [31]


def test_a_series_that_has_ended_still_counts_in_a_quarter_that_has_begun():
    days = pd.date_range("2024-01-01", "2024-06-20")
    rows = pd.DataFrame({"a": 1.0, "b": np.where(days < "2024-04-11", 2.0, np.nan)}, days)
    forecaster = Forecaster(10, "naive").fit(rows)
    assert forecaster.predict()["unique_id"].unique().tolist() == ["a"]
    assert forecaster.predict(every="quarter")["forecast"].tolist() == [91, 20]
    assert forecaster.predict(by=[], every="quarter")["forecast"].tolist() == [111]


@pytest.mark.parametrize(
    ("fit", "horizon", "every", "expected"),
    [
        (
            constant(pd.date_range(end="2024-06-20", periods=60)),
            12,
            "week",
            {"2024-06-17": 7, "2024-06-24": 7},
        ),
        (constant(pd.bdate_range(end="2024-05-31", periods=60)), 20, "month", {"2024-06-03": 20}),
        (
            constant(pd.date_range(end="2024-03-04", periods=60, freq="W-MON")),
            8,
            "month",
            {"2024-03-04": 4, "2024-04-01": 5},
        ),
        (
            constant(pd.date_range(end="2024-02-29", periods=40, freq="ME")),
            5,
            "quarter",
            {"2024-01-31": 3, "2024-04-30": 3},
        ),
        (
            constant(pd.date_range(end="2024-10-01", periods=40, freq="MS")),
            14,
            "year",
            {"2024-01-01": 12, "2025-01-01": 12},
        ),
        (
            constant(pd.date_range(end="2024-03-30", periods=400, freq="h", tz="Europe/Berlin")),
            48,
            "week",
            {"2024-03-25": 167},
        ),
        (
            constant(
                pd.Timestamp("2021-01-30") + pd.to_timedelta(np.cumsum([4, 4, 5] * 12)[:-2], "W"),
                frequency="4-4-5 to 2024-01-27",
            ),
            5,
            "quarter",
            {"2023-11-25": 3, "2024-02-24": 3},
        ),
    ],
    ids=["weeks from Monday", "business days", "weekly", "month ends", "years", "summer time", "fiscal"],
)
def test_periods_follow_the_calendar(fit, horizon, every, expected):
    forecaster = fit(horizon)
    rows = forecaster.predict(every=every)
    if "4-4-5" in forecaster._bundle.data.frequency:  # its forecasts follow each period's weeks
        assert rows["ds"].dt.strftime("%F").tolist() == list(expected)
    else:
        assert dict(zip(rows["ds"].dt.strftime("%F"), rows["forecast"], strict=True)) == expected


def test_series_that_end_apart_are_added_up_only_where_all_of_them_reach():
    rows = pd.concat(
        pd.DataFrame({"unique_id": name, "ds": pd.date_range(end=end, periods=40), "y": y})
        for name, end, y in (("a", "2024-03-10", 1.0), ("b", "2024-03-12", 10.0))
    )
    forecaster = Forecaster(5, "naive").fit(rows, kind="independent")
    total = forecaster.predict(by=[])
    assert total["ds"].dt.day.tolist() == [11, 12, 13, 14, 15] and set(total["forecast"]) == {11}
    assert "end on different dates" in total.attrs["notes"][0]
    assert forecaster.predict(every=5)["forecast"].tolist() == [5, 50]


def test_units_and_revenue_are_never_added_to_each_other():
    rows = sales().drop(columns="region").assign(y=1.0, revenue=5.0)
    total = Forecaster(3, "naive").fit(rows).predict(by=[], every=3)
    assert dict(zip(total["unique_id"], total["forecast"], strict=True)) == {
        "total/revenue": 90,
        "total/y": 18,
    }


def test_groups_keep_long_numbers_apart_and_name_a_blank():
    rows = sales().drop(columns="region")
    rows["depot"] = rows["store"].map({1: 20240001, 2: 20240002})
    forecaster = Forecaster(3, "naive", static="depot", id_columns=True).fit(rows, id=["store", "product"])
    sums = forecaster.predict(by="depot", every=3)
    assert sums["unique_id"].tolist() == ["depot=20240001", "depot=20240002", "depot=(none)"]
    assert list(sums)[:3] == ["unique_id", "depot", "ds"] and list(forecaster.predict(by=[]))[:2] == [
        "unique_id",
        "ds",
    ]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"by": ["regoin"]}, "by: 'regoin' is neither an id column nor a static one. Did you mean 'region'"),
        ({"by": ["store", "store"]}, "names a column twice"),
        ({"every": "fortnight"}, "every: 'fortnight' is no period"),
        ({"every": 0}, "is no period"),
        ({"every": True}, "is no period"),
    ],
)
def test_a_wrong_column_or_period_is_refused(flat, arguments, cause):
    with pytest.raises(UserError, match=cause):
        flat.predict(**arguments)


def test_a_period_needs_dates_and_steps_no_longer_than_itself():
    with pytest.raises(UserError, match="no dates, and so no months"):
        Forecaster(3, "naive").fit(pd.DataFrame({"y": np.arange(30.0)})).predict(every="month")
    with pytest.raises(UserError, match="longer than a week"):
        constant(pd.date_range("2020-01-01", periods=30, freq="MS"))(3).predict(every="week")


@pytest.mark.parametrize("version", [1, 2])
def test_an_earlier_format_gives_the_sums_and_says_why_they_have_no_bands(version):
    if version == 1:
        folder, future = FORMATS / "v1/registry/waves/h4/v1", None
        history = to_frame(load_panel(FORMATS / "v1/waves.parquet"))
    else:
        folder = FORMATS / "bundle_2/shops/model"
        history, future = (
            pd.read_parquet(folder.parent / f"{name}.parquet") for name in ("history", "future")
        )
    forecaster = Forecaster.load(folder)
    rows, total = forecaster.predict(history, future), forecaster.predict(history, future, by=[])
    assert total["forecast"].to_numpy() == pytest.approx(rows.groupby("ds")["forecast"].sum().to_numpy())
    assert total["hi_80"].isna().all() and "no bands, since an earlier release" in total.attrs["notes"][-1]
    with pytest.raises(UserError, match="an earlier release"):
        forecaster.sample(5, history, future)
