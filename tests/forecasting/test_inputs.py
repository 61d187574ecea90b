"""Known and static inputs, holidays, quantiles and ranges."""

import holidays
import numpy as np
import pandas as pd
import pytest

from nightcast import Forecaster
from pipeline.config.source import ReadOptions
from pipeline.data.coding import Codings
from pipeline.data.stretches import Stretches
from pipeline.errors import NightcastWarning, UserError
from pipeline.io.reading import read_frame
from tests.making import BRIEF, SPLIT, candidate_of, days, shop, shops, spec_of, task_of, waves, week

PAPERS = ["timesmr_down", "timemixer", "timepro", "unimixer", "mr_transformer"]
LIFTS = {"none": 1.0, "flyer": 1.3, "tv": 2.0}


def promoted(rows=407):
    """Two shops' sales, which a planned advert lifts. The last week is the future."""
    frame = shops(rows, a=100, b=40)
    frame["advert"] = np.random.default_rng(0).choice(list(LIFTS), len(frame), p=[0.6, 0.2, 0.2])
    frame["y"] *= frame["advert"].map(LIFTS)
    later = frame["ds"] >= days(7)[0]
    return frame[~later], frame[later].reset_index(drop=True)


@pytest.fixture(scope="module")
def planner():
    return Forecaster(7, preset="fast", known="advert", quantiles=[0.01, 0.25, 0.5, 0.9]).fit(promoted()[0])


def test_the_forecast_follows_the_plan_in_whatever_order_it_comes(planner):
    future = promoted()[1]
    forecast = planner.predict(future=future.drop(columns="y").sample(frac=1, random_state=0))
    np.testing.assert_allclose(forecast["forecast"], future["y"], 0.2)


def test_a_plan_with_no_ids_holds_for_every_series(planner):
    quiet, loud = (
        planner.predict(future=pd.DataFrame({"ds": days(7), "advert": one})) for one in ("none", "tv")
    )
    np.testing.assert_allclose(loud["forecast"] / quiet["forecast"], 2, 0.15)


def test_a_category_never_seen_gives_a_forecast_within_those_that_were(planner):
    forecast = planner.predict(future=pd.DataFrame({"ds": days(7), "advert": "radio"}))
    lift = forecast["forecast"] / week(forecast["ds"]) / forecast["unique_id"].map({"a": 100, "b": 40})
    assert lift.between(0.8, 2).all()


def test_a_hole_in_one_plan_is_named_and_widens_those_steps_alone(planner):
    future = promoted()[1].drop(columns="y")
    whole = planner.predict(future=future)
    with pytest.warns(NightcastWarning, match="'advert' is absent for 'b' on 2024-08-22, 2024-08-23"):
        holed = planner.predict(future=future[:-2])
    pd.testing.assert_frame_equal(holed[:7], whole[:7])
    assert (holed["lo_95"][-2:] < 40 * week(days(2))).all() and (
        holed["hi_95"][-2:] > 80 * week(days(2))
    ).all()


def test_a_known_input_that_is_absent_for_every_series_and_step_is_an_error(planner):
    with pytest.raises(UserError, match=r"'advert'.* 7 steps from 2024-08-17 to 2024-08-23"):
        planner.predict()


def test_quantiles_never_cross_and_agree_with_the_bands(planner):
    forecast = planner.predict(future=promoted()[1].drop(columns="y"))
    assert (np.diff(forecast[["q_0.01", "lo_95", "lo_80", "q_0.25", "q_0.5", "q_0.9", "hi_95"]]) > 0).all()
    np.testing.assert_allclose(forecast["q_0.9"], forecast["hi_80"])


def test_a_future_file_given_at_the_start_serves_the_forecast(tmp_path, planner):
    history, future = promoted()
    future.drop(columns="y").to_csv(tmp_path / "plan.csv", index=False)
    forecast = (
        Forecaster(7, preset="fast", known="advert", future=tmp_path / "plan.csv").fit(history).predict()
    )
    # With the plan at hand, the newest scored step also knows the advert of the day after it.
    np.testing.assert_allclose(forecast["forecast"], planner.predict(future=future)["forecast"], 1e-3)


def promotion_errors(architecture):
    """The MAE at rolling origins with the planned promotion as an input, and without it."""
    frame = shop(500).set_index("ds").asfreq("D")
    frame["promotion"] = (np.random.default_rng(1).random(500) < 0.25).astype(float)
    frame["y"] += 80 * frame["promotion"]
    spec, errors = spec_of(architecture, 7, 28, epochs=2, steps_per_epoch=12, batch_size=16), []
    for data, known in ((frame, ["promotion"]), (frame[["y"]], [])):
        task = task_of(data, horizons=[7], known=known)
        forecast = candidate_of(data, spec, horizons=[7], known=known).forecast.mean
        errors.append(np.nanmean(np.abs(forecast - task.panel.actual(task.folds[-1].windows))))
    return errors


@pytest.mark.parametrize("architecture", PAPERS)
def test_a_planned_promotion_halves_each_papers_error(architecture):
    told, blind = promotion_errors(architecture)
    assert told <= blind / 2


@pytest.mark.parametrize("split", [None, SPLIT])
@pytest.mark.parametrize("architecture", PAPERS)
def test_with_no_inputs_a_papers_network_stands_alone(architecture, split):
    from pipeline.models import NETWORKS

    spec = spec_of(
        architecture, **BRIEF | {"epochs": 1, "steps_per_epoch": 1, "profile": "none", "reversion": 0}
    )
    assert (
        type(candidate_of(waves(200, 2), spec, split=split).scored.fitted.network) is NETWORKS[architecture]
    )


def test_a_static_column_tells_a_new_series_how_it_answers_a_promotion():
    frame = shops(200, **{f"s{i:02d}": 100 for i in range(64)})
    frame["kind"] = np.where(frame["unique_id"].str[1:].astype(int) % 2 == 0, "outlet", "kiosk")
    # The model learns this from the other series' first promotions, so it needs many series and rare promotions.
    frame["deal"] = (np.random.default_rng(0).random(len(frame) // 4) < 0.04).repeat(4).astype(int)
    new, later = frame["unique_id"].isin(["s00", "s15"]), frame["ds"] >= days(7)[0]
    frame.loc[new, "deal"] = later[new].astype(int)
    frame["y"] *= 1 + frame["deal"] * (frame["kind"] == "outlet")
    forecaster = Forecaster(7, "lightgbm", preset="fast", known="deal", static="kind", rows=20_000)
    forecast = forecaster.fit(frame[~new & ~later]).predict(frame.assign(y=frame["y"].mask(later))[new])
    lift = (forecast["forecast"] / 100 / week(forecast["ds"])).groupby(forecast["unique_id"]).mean()
    # The truth is 2 and 1. With no promotion in its own window, a series is drawn towards the mean of both kinds.
    assert max(1.4, lift["s15"] + 0.3) < lift["s00"] < 2.2 and lift["s15"] == pytest.approx(1, abs=0.3)


def test_a_product_that_left_the_shelf_and_the_plan_gets_a_note_and_stops_no_other():
    rows = shops(67, a=10, gone=20, late=30).assign(price=1.0)
    past, plan = rows[rows["ds"] < days(7)[0]], rows[rows["ds"] >= days(7)[0]].drop(columns="y")
    past = past[(past["unique_id"] == "a") | (past["ds"] < days(10)[0])]
    model = Forecaster(7, "ets", known="price").fit(past)
    with pytest.warns(UserWarning, match="nor the known inputs over the horizon: gone."):
        forecast = model.predict(future=plan[plan["unique_id"] != "gone"])
    assert forecast["unique_id"].unique().tolist() == ["a", "late"]


def promoted_brands():
    """Weekly sales that a cut in the price multiplies up to twentyfold, beside five numbers that mean nothing."""
    random, weeks = np.random.default_rng(0), pd.date_range("2022-01-02", periods=93, freq="W")
    frame = pd.DataFrame({"unique_id": np.repeat(list("abcdefghijkl"), 93), "ds": np.tile(weeks, 12)})
    cut = (random.random(len(frame)) < 0.15) * random.uniform(0.1, 0.5, len(frame))
    frame["price"] = 3 * (1 - cut) * random.normal(1, 0.01, len(frame))
    for i in range(5):
        frame[f"other{i}"] = np.tile(random.normal(5, 1, 93), 12)
    expected = 100 * (frame["price"] / 3) ** -4.5
    return frame.assign(y=expected * random.lognormal(0, 0.1, len(frame))), expected, frame["ds"] >= weeks[90]


def test_spikes_that_multiply_sales_do_not_blur_the_quiet_weeks_and_idle_inputs_get_no_features():
    frame, expected, later = promoted_brands()
    known = ["price", *(f"other{i}" for i in range(5))]
    model = Forecaster(3, "lightgbm", preset="fast", known=known).fit(frame[~later])
    forecast = model.predict(future=frame[later].drop(columns="y"))
    errors = np.abs(forecast["forecast"].to_numpy() / expected[later].to_numpy() - 1)
    assert errors.mean() < 0.1 and errors.max() < 0.35
    layout = model._bundle.members[0].layout
    assert layout.logs and len(layout.minor) == 3 and "price" not in layout.minor
    # A series with no logarithms is forecast on its own scale.
    for level in (0, -50):
        odd = frame[frame["unique_id"] == "a"].assign(price=3.0, y=np.where(later[:93], np.nan, level))
        np.testing.assert_allclose(model.predict(odd)["forecast"], level, atol=2)


def fairs(blank):
    """Sales that double at a fair, whose name stands in a column that is blank on other days."""
    frame = shop(407)
    fair = (np.random.default_rng(1).random(407) < 0.1) & (frame.index < 400) | (frame.index == 403)
    frame = frame.assign(y=frame["y"] * (1 + fair), event=np.where(fair, "fair", blank))
    return frame[:400], frame[400:].drop(columns="y")


@pytest.mark.parametrize("blank", [None, ""])
def test_in_a_column_of_events_a_blank_is_an_ordinary_day(blank, tmp_path):
    past, plan = fairs(blank)
    Forecaster(7, "lightgbm", preset="fast", known="event").fit(past).save(tmp_path / "model")
    model = Forecaster.load(tmp_path / "model")
    for future, lift in ((plan, [1, 1, 1, 2, 1, 1, 1]), (plan.assign(event=blank), 1)):
        forecast = model.predict(past, future)
        np.testing.assert_allclose(forecast["forecast"], 100 * week(plan["ds"]) * lift, 0.15)
    with pytest.warns(NightcastWarning, match="'event' is absent for 2024-08-22, 2024-08-23"):
        model.predict(past, plan[:5])


def test_a_static_word_may_stand_on_one_row_of_each_series():
    frame = shops(30, a=1, b=2)
    frame["region"] = frame["unique_id"].where(frame["ds"] == frame["ds"].min())
    assert len(Forecaster(7, "naive", static="region").fit(frame).predict()) == 14


def test_a_static_column_that_changes_is_refused():
    with pytest.raises(UserError, match="'size' changes within 'a'"):
        Forecaster(7, "naive", static="size").fit(shops(30, a=1, b=2).assign(size=np.arange(60)))


def closed_on_holidays(country, end):
    frame = shop(900, end=end)
    closed = frame["ds"].isin(
        pd.to_datetime(list(holidays.country_holidays(country, years=range(2021, 2025))))
    )
    return frame.assign(
        y=frame["y"].where(~closed, 0.2 * frame["y"]), country=country, unique_id=country.lower()
    )


def test_a_holiday_that_moves_is_seen_coming():
    frame = closed_on_holidays("DE", "2024-03-26")[["ds", "y"]]
    forecast = Forecaster(7, preset="fast", holidays="DE").fit(frame).predict()
    share = (forecast["forecast"] / 100 / week(forecast["ds"])).to_numpy()
    np.testing.assert_allclose(share, [1, 1, 0.2, 1, 1, 0.2, 1], atol=0.25)  # Good Friday and Easter Monday


def test_each_series_has_the_holidays_of_its_own_country():
    frame = pd.concat(closed_on_holidays(country, "2024-07-01") for country in ("DE", "US"))
    forecast = Forecaster(3, preset="fast", holidays={"column": "country"}).fit(frame).predict()
    np.testing.assert_allclose(forecast["forecast"], [100, 100, 100, 100, 100, 20], atol=25)


@pytest.mark.parametrize(
    ("region", "words"), [("Germany", "not a country code"), ("DE-XX", "no region 'XX'")]
)
def test_an_unknown_region_is_named(region, words):
    with pytest.raises(UserError, match=words):
        Forecaster(7, "naive", holidays=region).fit(shop(30))


def test_a_past_input_that_starts_late_is_not_filled_from_another_series():
    frame = shops(40, a=1, b=2).assign(heat=np.r_[np.arange(40), [np.nan] * 10, np.arange(30)])
    panel = task_of(read_frame(frame, ReadOptions(), [], ["y", "heat"]), targets=["y"]).panel
    targets, codings = np.flatnonzero(panel.is_target), Codings.of(panel)
    both, alone = (
        codings.matrix(panel, Stretches.between(own, np.zeros_like(own), np.full_like(own, 40), False), False)
        for own in (targets, targets[1:])
    )
    np.testing.assert_array_equal(both[40:], alone)


def falling(end):
    return pd.DataFrame({"y": np.linspace(end + 99, end, 100)}, days(100))


@pytest.mark.parametrize(("ranges", "least"), [(None, 0), ({"y": {"min": -3}}, -3)])
def test_a_series_that_was_never_negative_stops_at_zero_unless_its_range_allows_less(ranges, least):
    forecast = Forecaster(7, "drift", ranges=ranges).fit(falling(2)).predict()
    np.testing.assert_allclose(forecast["forecast"], np.maximum(1 - np.arange(7), least), atol=1e-9)
    assert forecast["lo_95"].min() == least


def test_a_series_that_has_fallen_below_zero_since_the_fit_is_forecast_there():
    forecast = Forecaster(2, "drift").fit(falling(2)).predict(falling(-20))
    np.testing.assert_allclose(forecast["forecast"], [-21, -22])


def test_values_out_of_range_count_as_missing_in_the_fit_too():
    frame = shops(100, a=100, b=40)
    frame.loc[93, "y"] = 8000
    with pytest.warns(NightcastWarning, match="'y' has 1 value.* out of range, such as 8000"):
        forecaster = Forecaster(1, "seasonal_naive", ranges={"y": {"max": 500}}).fit(frame)
    assert forecaster.predict()["forecast"][0] == forecaster.predict(frame)["forecast"][0] == frame["y"][86]


@pytest.mark.parametrize(
    ("ranges", "words"),
    [({"z": {"min": 0}}, "matches 'z'"), ({"y": {"max": 9, "action": "stop"}}, "out of range")],
)
def test_a_range_that_stops_or_matches_nothing_is_an_error(ranges, words):
    with pytest.raises(UserError, match=f"^ranges: .*{words}"):
        Forecaster(1, "naive", ranges=ranges).fit(shop(30))


def test_series_that_lack_the_same_step_of_the_plan_are_named_together():
    rows = shops(60, **dict.fromkeys("abcdefgh", 50)).assign(advert=0.0)
    rows.loc[rows["ds"] > "2024-08-20", "y"] = np.nan
    rows.loc[(rows["ds"] == "2024-08-22") & (rows["unique_id"] != "h"), "advert"] = np.nan
    with pytest.warns(
        NightcastWarning, match="absent for 'a', 'b', 'c', 'd', 'e' and 2 more on 2024-08-22. It"
    ):
        Forecaster(3, "ets", known="advert").fit(rows).predict()
