"""Series are found by their keys, whatever their ids' text looks like."""

import sqlite3
from contextlib import closing
from io import StringIO

import numpy as np
import pandas as pd
import pytest

from nightcast import Forecaster
from pipeline.errors import NightcastWarning
from tests.making import make_project, run_stages

pytestmark = pytest.mark.filterwarnings("ignore::pipeline.errors.NightcastWarning")

DAYS = pd.date_range("2024-01-01", periods=60)
TOMORROW = "2024-03-01"


def steady(series):
    """Long data with the same values on every day. `series` is CSV, with a row for each."""
    table = pd.read_csv(StringIO(series), dtype={"code": str}, skipinitialspace=True)
    return table.merge(pd.DataFrame({"ds": DAYS}), how="cross")


def fitted(rows, ids, **settings):
    return Forecaster(1, "naive", **settings).fit(rows, time="ds", id=ids)


def by_id(rows):
    assert rows["unique_id"].is_unique
    return rows.set_index("unique_id")["forecast"].round(6).to_dict()


def adjustments(**columns):
    return pd.DataFrame(columns).assign(ds=TOMORROW, reason="agreed")


SLASHED = steady("store,item,units\nA/S Nord,jam,10\nA/S Nord,tea,20\nSyd,jam,300\nSyd,tea,400")


@pytest.mark.parametrize("model", ["A/S Nord/jam", "Syd/jam"])
def test_a_launch_that_only_like_names_is_summed_under_its_store_with_a_slash(model):
    forecaster = fitted(SLASHED, ["store", "item"], like={"A/S Nord/new": model}, id_columns=True)
    series = forecaster.predict().set_index("unique_id")
    assert series.loc["A/S Nord/new", ["store", "item"]].tolist() == ["A/S Nord", "new"]
    launched = {"A/S Nord/jam": 10, "Syd/jam": 300}[model]
    assert by_id(forecaster.predict(by="store")) == {"store=A/S Nord": 30 + launched, "store=Syd": 700}


def test_a_launch_in_a_plan_keeps_keys_with_slashes_that_no_other_series_has():
    plan = pd.DataFrame({"ds": [TOMORROW], "store": "B/S Vest", "item": "1/2 jam"})
    forecaster = fitted(SLASHED, ["store", "item"], like={"B/S Vest/1/2 jam": "Syd/jam"})
    by_store = by_id(forecaster.predict(future=plan, by="store"))
    assert by_store == {"store=A/S Nord": 30, "store=B/S Vest": 300, "store=Syd": 700}


def test_a_sum_whose_key_has_a_slash_is_adjusted_by_its_name():
    doubled = adjustments(unique_id=["store=A/S Nord"], set=60)
    rows = fitted(SLASHED, ["store", "item"], adjustments=doubled).predict()
    assert by_id(rows) == {"A/S Nord/jam": 20, "A/S Nord/tea": 40, "Syd/jam": 300, "Syd/tea": 400}


NAMED_TOTAL = steady("brand,units\ntotal,10\nshell,30")


def test_a_series_named_total_and_the_total_both_reach_a_table(tmp_path):
    output = {"path": f"sqlite:///{tmp_path}/out.db", "table": "forecasts"}
    fitted(NAMED_TOTAL, "brand", hierarchy=[[]], outputs=[output]).predict()
    with closing(sqlite3.connect(tmp_path / "out.db")) as database:
        stored = database.execute("select unique_id, level, forecast from forecasts order by 3").fetchall()
    assert stored == [("total", "series", 10), ("shell", "series", 30), ("total (sum)", "total", 40)]


@pytest.mark.parametrize(
    ("where", "expected"),
    [
        ({"unique_id": "total (sum)"}, [80, 60, 20]),
        ({"brand": ""}, [80, 60, 20]),
        ({"unique_id": "total (series)"}, [110, 30, 80]),
        ({"brand": "total"}, [110, 30, 80]),
    ],
)
def test_a_series_named_total_and_the_total_each_take_their_own_adjustment(where, expected):
    forecaster = fitted(NAMED_TOTAL, "brand", hierarchy=[[]], adjustments=adjustments(set=[80], **where))
    assert by_id(forecaster.predict()) == dict(zip(["total (sum)", "shell", "total"], expected, strict=True))


@pytest.mark.parametrize("hierarchy", [None, [[]]])
def test_an_adjustment_that_may_mean_the_series_or_the_total_changes_nothing_and_asks(hierarchy):
    ambiguous = adjustments(unique_id=["total"], set=80)
    forecaster = fitted(NAMED_TOTAL, "brand", hierarchy=hierarchy, adjustments=ambiguous)
    with pytest.warns(NightcastWarning, match=r"may mean a series or a sum.*`\(series\)` or `\(sum\)`"):
        rows = forecaster.predict()
    assert by_id(rows)["total"] == 10 and by_id(rows)["shell"] == 30


def test_a_wide_table_s_column_named_total_is_adjusted_by_that_name():
    wide = pd.DataFrame({"north": 3.0, "total": 10.0}, DAYS)
    forecaster = Forecaster(1, "naive", adjustments=adjustments(unique_id=["total"], set=80)).fit(wide)
    assert by_id(forecaster.predict()) == {"north": 3, "total": 80}


CODED = steady("sku,code,units\na,1.1,1\nb,1.10,20\nc,01,300\nd,1,4000")


def test_static_codes_that_are_equal_as_numbers_stay_apart_and_as_written():
    forecaster = fitted(CODED, "sku", targets="units", static="code", id_columns=True)
    forecaster.adjustments = adjustments(code=["1.10", "01"], scale=[2, 3])
    sums = forecaster.predict(by="code")
    assert by_id(sums) == {"code=01": 900, "code=1": 4000, "code=1.1": 1, "code=1.10": 40}
    assert sums["code"].tolist() == ["01", "1", "1.1", "1.10"]
    assert sorted(forecaster.accuracy(by="code")["code"]) == ["01", "1", "1.1", "1.10"]


def test_static_codes_in_a_project_s_csv_file_name_its_hierarchy_as_written(tmp_path):
    source = {"path": "waves.csv", "time": "ds", "id": "sku"}
    settings = {"source": source, "targets": ["units"], "static": ["code"], "hierarchy": [["code"]]}
    project = make_project(tmp_path, CODED.set_index("ds"), {"naive": {}}, horizons=[1], **settings)
    run_stages(project)
    rows = pd.read_csv(project.forecast_file("waves", 1)).query("level == 'code'")
    assert by_id(rows) == {"code=01": 300, "code=1": 4000, "code=1.1": 1, "code=1.10": 20}


def test_a_launch_is_summed_under_its_static_code_as_written():
    forecaster = fitted(CODED, "sku", targets="units", static="code", like={"e": "b"})
    plan = pd.DataFrame({"ds": [TOMORROW], "sku": "e", "code": "1.10"})
    assert by_id(forecaster.predict(future=plan, by="code"))["code=1.10"] == 40


def test_a_code_that_has_become_a_number_finds_the_one_key_that_it_can_be():
    rows = steady("sku,code,units\na,01,1\nb,2.50,20\nc,3.1,300")
    forecaster = fitted(rows, "sku", targets="units", static="code")
    forecaster.adjustments = adjustments(code=["1", "2.5", "3.10"], scale=2)
    with pytest.warns(NightcastWarning, match="match no series.*3.10"):
        assert by_id(forecaster.predict()) == {"a": 2, "b": 40, "c": 300}


TWO_TARGETS = steady("store,region,units,revenue\na,north,1,11\nb,north,3,35\nc,south,6,70")


def test_sums_of_two_targets_have_their_key_column_and_are_adjusted_by_name():
    forecaster = fitted(TWO_TARGETS, "store", targets=["units", "revenue"], static="region", id_columns=True)
    forecaster.adjustments = adjustments(unique_id=["total/units", "region=south/revenue"], set=[20, 100])
    sums = forecaster.predict(by="region")
    assert sums["region"].tolist() == ["north", "north", "south", "south"]
    assert by_id(sums) == {
        "region=north/revenue": 46,
        "region=north/units": 8,
        "region=south/revenue": 100,
        "region=south/units": 12,
    }


@pytest.mark.parametrize("is_loaded", [False, True])
def test_one_store_s_rows_do_not_take_an_amount_that_is_for_the_total(is_loaded, tmp_path):
    rows = steady("store,units\na,10\nb,30")
    forecaster = fitted(rows, "store")
    if is_loaded:
        forecaster.save(tmp_path / "model")
        forecaster = Forecaster.load(tmp_path / "model")
    forecaster.adjustments = adjustments(unique_id=["total", "a"], set=[400, np.nan], add=[np.nan, 10])
    assert by_id(forecaster.predict(rows)) == {"a": 160, "b": 240}
    with pytest.warns(NightcastWarning, match="adjustments of totals are left out"):
        assert by_id(forecaster.predict(rows[rows["store"] == "a"])) == {"a": 20}
