"""What is published keeps its shape, and one change in the data stops nothing."""

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from nightcast import Forecaster
from pipeline.cli import app
from pipeline.config.params import load_params
from pipeline.errors import NightcastWarning, UserError
from pipeline.forecasting import caveats
from pipeline.scaffold import create_project
from pipeline.stages.entry import ACCEPT_DATA
from tests.making import run_stages, shops, waves, week
from tests.nights.stores import DAYS, STORES, TODAY, change, deliver, make_stores, outcome, sales, write_files


def with_cost(rows):
    return rows.assign(cost=rows["units"] * 0.6)


@pytest.mark.parametrize("targets", [None, ["units"]], ids=["pinned by production", "stored"])
def test_a_new_column_of_numbers_changes_no_id(tmp_path, targets):
    project = make_stores(tmp_path)
    change(project, targets=targets)
    deliver(project, sales())
    for day in (TODAY + 1, TODAY + 2):
        night = deliver(project, with_cost(sales(day)), day)
        assert night.is_right(day + 1) and not night.alerts


def test_naming_both_targets_is_how_a_user_changes_the_ids(tmp_path):
    project = make_stores(tmp_path)
    deliver(project, sales())
    change(project, targets=["units", "cost"])
    night = deliver(project, with_cost(sales(TODAY + 1)), TODAY + 1)
    assert set(night.published["unique_id"]) == {f"{s}/{c}" for s in STORES for c in ("units", "cost")}


def test_add_stores_the_targets_unless_the_columns_are_the_series(tmp_path, monkeypatch):
    create_project(tmp_path, empty=True)
    monkeypatch.chdir(tmp_path)
    sales().to_csv("long.csv", index=False)
    waves().to_csv("wide.csv")
    for arguments in (["long.csv", "--known", "promo"], ["wide.csv"]):
        assert CliRunner().invoke(app, ["add", *arguments]).exit_code == 0
    datasets = load_params(tmp_path / "params.yaml").datasets
    assert (datasets["long"].targets, datasets["wide"].targets) == (["units"], None)


def with_regions(rows, moved_on=None):
    is_north = rows["store"].isin(["a", "b"])
    if moved_on is not None:
        is_north |= (rows["store"] == "c") & (rows["ds"] >= DAYS[moved_on])
    return rows.assign(region=np.where(is_north, "north", "south"))


def test_a_store_that_changes_its_region_counts_in_the_new_one_with_an_alert_that_passes(tmp_path):
    project = make_stores(tmp_path)
    change(project, static=["region"], hierarchy=[["region"]])
    deliver(project, with_regions(sales()))
    night = deliver(project, with_regions(sales(TODAY + 1), TODAY + 1), TODAY + 1)
    totals = night.published.groupby("unique_id")["forecast"].sum()
    assert totals["region=north"] == pytest.approx(totals[["a", "b", "c"]].sum())
    assert night.alerts == ["changed"] and "'c/region'" in night.said
    assert "changed" not in deliver(project, with_regions(sales(TODAY + 9), TODAY + 1), TODAY + 9).alerts


def test_a_launch_goes_by_its_static_columns_once_the_series_that_it_is_like_has_left(tmp_path):
    project = make_stores(tmp_path)
    change(project, static=["region"], like={"new": "a"})

    def night(day, stores):
        rows = with_regions(sales(day))
        write_files(project, rows[rows["store"].isin(stores)], day, stores)
        plan = pd.read_csv(project.root / "plan.csv")
        launch = plan[plan["store"] == "b"].assign(store="new", region="north")
        pd.concat([plan, launch]).to_csv(project.root / "plan.csv", index=False)
        run_stages(project, "sales")
        return outcome(project).published.groupby("unique_id")["forecast"].mean()

    before = night(TODAY, STORES)
    assert before["new"] == pytest.approx(before["a"], rel=0.15)
    for day in range(TODAY + 1, TODAY + 5):
        after = night(day, STORES[1:])
    assert after["b"] * 0.7 < after["new"] < after["f"]


def test_a_late_stores_cell_is_estimated_in_the_week_that_has_begun():
    rows = shops(300, a=100, b=400)  # they end on a Friday
    forecaster = Forecaster(7, "ets").fit(rows)
    whole = forecaster.predict(by=[], every="week").iloc[0]
    late = rows[(rows["unique_id"] == "a") | (rows["ds"] < "2024-08-22")]
    with pytest.warns(NightcastWarning, match="lacks 2 values of b.*estimate"):
        begun = forecaster.predict(late, by=[], every="week").iloc[0]
    truth = 500 * week(pd.date_range("2024-08-19", periods=7)).sum()
    assert begun["forecast"] == pytest.approx(truth, rel=0.02) and begun["lo_95"] < truth < begun["hi_95"]
    assert begun["hi_80"] - begun["lo_80"] > 1.2 * (whole["hi_80"] - whole["lo_80"])

    steps = forecaster.predict(late, nowcast=True)
    assert steps.groupby("unique_id")["ds"].agg(["min", "size"]).to_numpy().tolist() == [
        [pd.Timestamp("2024-08-24"), 7],
        [pd.Timestamp("2024-08-22"), 9],
    ]
    late_store = steps[steps["unique_id"] == "b"]
    assert late_store["ds"].is_monotonic_increasing
    np.testing.assert_allclose(late_store["forecast"], 400 * week(late_store["ds"]), 0.05)


def doubled(forecaster, cells):
    forecaster.adjustments = pd.DataFrame({"ds": cells, "scale": 2.0, "reason": "test"})
    rows = forecaster.predict()
    return rows["ds"][rows["reason"] == "test"].dt.strftime("%m-%d %H").tolist()


@pytest.mark.parametrize("typed", [False, True])
def test_a_whole_date_stays_a_whole_day_beside_a_time(typed):
    forecaster = Forecaster(72, "naive").fit(waves(480, 1))  # up to the end of January 20
    cells = ["2024-01-21", "2024-01-23 14:00"]
    whole_day = [f"01-21 {hour:02}" for hour in range(24)]
    assert doubled(forecaster, list(map(pd.Timestamp, cells)) if typed else cells) == [*whole_day, "01-23 14"]
    cells = ["2024-01-21 23:00", "2024-01-22 00:00"]
    assert doubled(forecaster, list(map(pd.Timestamp, cells)) if typed else cells) == ["01-21 23", "01-22 00"]


@pytest.mark.parametrize(
    ("cell", "first", "days"),
    [("2024-09", "09-01", 30), ("Sep 2024", "09-01", 30), ("2024-W36", "09-02", 7), ("2024-Q4", "10-01", 7)],
)
def test_a_month_quarter_or_week_means_all_of_its_days(cell, first, days):
    forecaster = Forecaster(45, "naive").fit(shops(200, a=10))  # up to August 23
    adjusted = doubled(forecaster, ["2024-08-25", cell])
    assert (adjusted[:2], len(adjusted)) == (["08-25 00", f"{first} 00"], 1 + days)


def test_more_paths_than_fit_in_memory_are_refused_and_many_are_all_different():
    forecaster = Forecaster(7, "ets").fit(shops(100, a=10, b=20, c=30, d=40, e=50, f=60))
    with pytest.raises(UserError, match="limit of 20,000,000 rows"):
        forecaster.sample(700_000)
    values = forecaster.sample(20_000)["value"].to_numpy()[:20_000]
    assert abs(np.corrcoef(values[:10_000], values[10_000:])[0, 1]) < 0.05


def test_a_series_that_a_forecast_lacks_keeps_what_is_left_of_its_last_one(tmp_path, monkeypatch):
    project = make_stores(tmp_path)
    before = deliver(project, sales()).published.query("unique_id == 'c'")
    choose = caveats.what_to_forecast

    def losing_a_store(panel, names, new_ids):
        variables, notices = choose(panel, names, new_ids)
        return variables[names[variables] != "c"], notices

    monkeypatch.setattr(caveats, "what_to_forecast", losing_a_store)
    for days_since in (1, 2):
        night = deliver(project, sales(TODAY + days_since), TODAY + days_since)
        kept = night.published.query("unique_id == 'c'")
        assert "partial" in night.alerts and len(night.published) == 6 * 7 - days_since
        columns = ["ds", "forecast", "hi_95", "version"]
        assert kept[columns].to_numpy().tolist() == before[columns][days_since:].to_numpy().tolist()


def test_a_misplaced_forecast_does_not_replace_the_sound_one(tmp_path, monkeypatch):
    project = make_stores(tmp_path)
    before = deliver(project, sales()).published.query("unique_id != 'c'")
    monkeypatch.setenv(ACCEPT_DATA, "1")
    ahead = sales(TODAY + 8).query("store == 'c'")
    night = deliver(project, pd.concat([sales().query("store != 'c'"), ahead]), TODAY + 8)
    assert "misplaced" in night.alerts
    others = night.published.query("unique_id != 'c'")
    assert others[["ds", "forecast"]].to_numpy().tolist() == before[["ds", "forecast"]].to_numpy().tolist()
    assert night.published.query("unique_id == 'c'")["ds"].min() == DAYS[TODAY + 9]
