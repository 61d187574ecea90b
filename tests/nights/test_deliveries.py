"""What reaches the database after a bad delivery, and what is said. Two clean nights have run."""

import re

import pandas as pd
import pytest

from pipeline.files import read_json
from pipeline.registry.store import ModelVersions
from pipeline.report.page import render
from pipeline.report.tonight import what_happened
from pipeline.stages import validate
from pipeline.stages.entry import ACCEPT_DATA
from tests.making import run_stages
from tests.nights.stores import DAYS, STORES, TODAY, change, deliver, outcome, sales, write_files
from tests.report.projects import text

pytestmark = pytest.mark.end_to_end


def version(project):
    return ModelVersions(project.registry, "sales", 7).read().aliases["production"]


def misdated(days):
    rows = sales()
    rows.loc[(rows["store"] == "c") & (rows["ds"] == DAYS[TODAY]), "ds"] += pd.Timedelta(days=days)
    return rows


def test_a_clean_night_is_quiet_and_says_what_it_did(project):
    night = deliver(project, sales())
    assert night.alerts == [] and night.is_right(TODAY + 1)
    said = what_happened(project, "sales", 7)
    assert said == "Kept the current models and refitted them on 1 new day (version 3)."
    deliver(project, sales())
    assert what_happened(project, "sales", 7).startswith("There was nothing new to learn from")


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (sales()[lambda rows: rows["ds"] > DAYS[TODAY - 5]], "cut short"),
        (sales()[lambda rows: rows["store"] < "d"], "'d', 'e', 'f'"),
        (sales()[: int(0.45 * 6 * TODAY)], "'d', 'e', 'f'"),
    ],
    ids=["incremental", "stores gone", "cut by store"],
)
def test_after_a_refusal_the_last_good_rows_forecast(project, rows, cause):
    night = deliver(project, rows)
    assert night.alerts == ["refused"] and cause in night.said and "--accept-data" in night.said
    assert night.is_right(TODAY) and version(project) == 2
    assert what_happened(project, "sales", 7).startswith("Refused tonight's rows, so version 2 forecasts")
    night = deliver(project, sales(TODAY + 1), TODAY + 1)
    assert night.alerts == [] and night.is_right(TODAY + 2)


def test_one_store_that_is_gone_is_forecast_from_its_last_good_rows(project):
    night = deliver(project, sales().query("store != 'c'"))
    assert night.alerts == ["set aside"] and "gone from the table ('c')" in night.said
    assert night.is_right(TODAY + 1)


def test_a_store_that_is_gone_gets_tonights_plan_though_it_had_none_the_night_before(project):
    deliver(project, sales(), planned=list("abdef"))
    night = deliver(project, sales(TODAY + 1).query("store != 'c'"), TODAY + 1)
    assert night.alerts == ["set aside"] and night.is_right(TODAY + 2)


@pytest.mark.parametrize("factor", [0.5, 0.1, 0, 1000])
def test_a_bad_last_day_is_set_aside_with_one_alert(project, factor):
    rows = sales()
    rows.loc[rows["ds"] == DAYS[TODAY], "units"] *= factor
    night = deliver(project, rows)
    assert night.alerts == ["set aside"] and night.is_right(TODAY)


@pytest.mark.parametrize("days", [5, 31])
def test_a_row_dated_ahead_is_named_and_the_mended_night_is_the_latest(project, days):
    night = deliver(project, misdated(days))
    assert night.alerts == ["set aside"] and "'c' is dated" in night.said and night.is_right(TODAY + 1)
    night = deliver(project, sales(TODAY + 1), TODAY + 1)
    assert night.alerts == [] and night.is_right(TODAY + 2)


def test_a_forecast_from_a_wrong_date_leaves_the_table_once_the_date_is_mended(project, monkeypatch):
    wrong = sales().assign(ds=lambda rows: rows["ds"] + pd.Timedelta(days=7))
    monkeypatch.setenv(ACCEPT_DATA, "1")
    assert deliver(project, wrong, TODAY + 7).published["ds"].min() == DAYS[TODAY + 8]
    night = deliver(project, sales())
    assert "shrunk" in night.alerts and night.is_right(TODAY + 1)


def test_accepted_rows_get_through_at_once_and_are_not_doubted_again(project, monkeypatch):
    with monkeypatch.context() as accepting:
        accepting.setenv(ACCEPT_DATA, "1")
        assert deliver(project, sales().query("store < 'd'")).alerts == ["ended"]
    night = deliver(project, sales(TODAY + 1).query("store < 'd'"), TODAY + 1)
    assert night.alerts == [] and night.is_right(TODAY + 2, STORES[:3])


def test_the_check_shows_in_the_data_docs_and_the_report(project):
    deliver(project, misdated(31))
    results = read_json(project.validation_result("sales"))["results"]
    [failed] = [result for result in results if not result["success"]]
    assert failed["expectation_config"]["kwargs"]["column"] == "delivery.date_ahead"
    assert [row["series"] for row in failed["result"]["partial_unexpected_index_list"]] == ["c/units"]
    assert "delivery.date_ahead" in project.data_docs("sales").read_text()
    assert "Set aside. A row of 'c' is dated" in text(render(project))


def test_a_rerun_on_the_same_rows_does_not_unsay_an_alert(project):
    assert "changed" in deliver(project, sales().assign(units=lambda rows: rows["units"] * 1.1)).alerts
    validate.run(project, "sales")
    assert "changed" in outcome(project).alerts


def test_a_store_with_no_plan_is_an_alert_and_costs_no_other_its_forecast(project):
    night = deliver(project, sales(), planned=STORES[1:])
    assert night.alerts == ["plan"] and "'promo' is absent for 'a'" in night.said
    assert night.is_right(TODAY + 1)


def test_filling_the_blanks_of_a_plan_makes_no_new_version(project):
    change(project, models=["seasonal_naive", "ets", "ensemble"])
    before = deliver(project, sales(), planned=STORES[1:]).published["version"].max()
    night = deliver(project, sales())
    assert night.alerts == [] and version(project) == before
    assert what_happened(project, "sales", 7).startswith("There was nothing new to learn from")
    deliver(project, sales(TODAY + 1), TODAY + 1)
    assert what_happened(project, "sales", 7).startswith("Kept the current models and refitted them on 1 new")


def test_a_switch_of_models_is_told_with_its_gain(project):
    change(project, models=["ets"])
    deliver(project, sales())
    said = what_happened(project, "sales", 7)
    assert re.fullmatch(r"Switched to other models, whose squared error is \d\d% lower \(version 3\)\.", said)


def test_a_planned_value_that_was_never_seen_is_an_alert(project):
    write_files(project, sales())
    plan = pd.read_csv("plan.csv")
    plan.loc[(plan["store"] == "b").idxmax(), "promo"] = 50
    plan.to_csv("plan.csv", index=False)
    run_stages(project, "sales")
    night = outcome(project)
    assert night.alerts[0] == "unseen" and "b (50 on" in night.said


def test_a_stores_first_promotion_is_only_a_note_where_others_have_had_one(project):
    write_files(project, sales().assign(promo=lambda rows: rows["promo"] * (rows["store"] != "b")))
    plan = pd.read_csv("plan.csv")
    plan.loc[plan["store"] == "b", "promo"] = 1
    plan.to_csv("plan.csv", index=False)
    run_stages(project, "sales")
    assert outcome(project).alerts == []
    assert "b (1 on" in read_json(project.monitoring("sales"))["notes"][0]


def test_a_stray_row_with_a_new_id_costs_no_other_store_its_forecast(project):
    rows = sales()
    night = deliver(project, pd.concat([rows, rows[-1:].assign(store="typo")]))
    night.published = night.published.query("unique_id != 'typo'")
    assert night.alerts == ["plan"] and "typo" in night.said and night.is_right(TODAY + 1)
    mended = deliver(project, sales(TODAY + 1), TODAY + 1)
    assert mended.alerts == [] and mended.is_right(TODAY + 2)


def test_a_delisted_store_is_no_fault(project):
    rows = sales()[lambda rows: (rows["store"] != "a") | (rows["ds"] < DAYS[TODAY])]
    night = deliver(project, rows, planned=STORES[1:])
    assert set(night.alerts) <= {"ended"}
    night.published = night.published.query("unique_id != 'a'")
    assert night.is_right(TODAY + 1, STORES[1:])
