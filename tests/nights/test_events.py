"""Ordinary business events, through the real stages. Two clean nights have run."""

import json

import pandas as pd
import pytest
from typer.testing import CliRunner

from pipeline.cli import app
from pipeline.monitoring.record import RunRecord
from pipeline.stages.entry import ACCEPT_DATA
from tests.making import run_stages
from tests.nights.stores import DAYS, STORES, TODAY, change, deliver, outcome, sales, write_files
from tests.nights.test_status import service

pytestmark = pytest.mark.end_to_end


def scaled(rows, factor, first, last=None, stores=STORES):
    chosen = rows["ds"].between(DAYS[first], DAYS[last or first]) & rows["store"].isin(list(stores))
    return rows.assign(units=rows["units"].mask(chosen, rows["units"] * factor))


def command(*arguments):
    result = CliRunner().invoke(app, list(arguments))
    assert result.exit_code == 0, result.output
    return result.stdout


def test_another_currency_is_refused_twice_and_then_used_whole(project):
    nights = [deliver(project, scaled(sales(day), 7.46, 0, day), day) for day in range(TODAY, TODAY + 4)]
    assert [night.alerts[:1] for night in nights] == [["refused"], ["refused"], ["changed"], []]
    for day, night in enumerate(nights[2:], TODAY + 2):
        night.published["forecast"] /= 7.46
        assert night.is_right(day + 1)
    assert command("anomalies", "sales", "--since", f"{DAYS[TODAY - 20]:%F}", "--json").strip() == "[]"


@pytest.mark.parametrize("reason", ["exclude", "accept"])
def test_a_glitch_stays_aside_whatever_the_user_decides_about_a_later_day(project, monkeypatch, reason):
    for day in (TODAY, TODAY + 1):
        night = deliver(project, scaled(sales(day), 1000, TODAY), day)
        assert night.alerts == (["set aside"] if day == TODAY else [])
    if reason == "exclude":
        change(project, exclude=[{"from": f"{DAYS[TODAY + 2]:%F}", "to": f"{DAYS[TODAY + 2]:%F}"}])
    else:
        monkeypatch.setenv(ACCEPT_DATA, "1")
    night = deliver(project, scaled(sales(TODAY + 2), 1000, TODAY), TODAY + 2)
    assert night.alerts == [] and night.is_right(TODAY + 3)


def test_an_accepted_value_is_used_on_later_nights_too(project, monkeypatch):
    assert deliver(project, scaled(sales(), 5, TODAY, stores="c")).alerts == ["set aside"]
    with monkeypatch.context() as accepting:
        accepting.setenv(ACCEPT_DATA, "1")
        assert deliver(project, scaled(sales(), 5, TODAY, stores="c")).alerts == []
    night = deliver(project, scaled(sales(TODAY + 1), 5, TODAY, stores="c"), TODAY + 1)
    repeated = night.published.query("unique_id == 'c'").set_index("ds")["forecast"][DAYS[TODAY + 7]]
    assert repeated == pytest.approx(5 * sales().query("store == 'c'")["units"].iloc[-1], 1e-4)


def test_a_store_that_is_renamed_with_its_history_counts_once(project):
    write_files(project, sales().replace({"store": {"f": "g"}}))
    pd.read_csv("plan.csv").replace({"store": {"f": "g"}}).to_csv("plan.csv", index=False)
    run_stages(project, "sales")
    night = outcome(project)
    assert night.alerts == ["changed"] and "'f' is now that of 'g'" in night.said
    night.published = night.published.replace({"unique_id": {"g": "f"}})
    assert len(night.published) == 42 and night.is_right(TODAY + 1)


@pytest.mark.parametrize("is_first", [False, True], ids=["after smaller ones", "the first"])
def test_a_planned_promotion_is_no_fault_and_no_new_level(project, is_first):
    change(project, models=["seasonal_naive", "ets", "ensemble"])
    for day in range(TODAY, TODAY + 4):
        rows = scaled(sales(day), 20, TODAY, TODAY + 2)
        is_on = rows["ds"].between(DAYS[TODAY], DAYS[TODAY + 2])
        write_files(project, rows.assign(promo=(rows["promo"] * (not is_first)).mask(is_on, 1)), day)
        plan = pd.read_csv("plan.csv", parse_dates=["ds"])
        plan.assign(promo=(plan["ds"] <= DAYS[TODAY + 2]) * 1).to_csv("plan.csv", index=False)
        run_stages(project, "sales")
        night = outcome(project)
        assert not {"set aside", "changed", "drift"} & set(night.alerts)
        assert day < TODAY + 2 or night.is_right(day + 1)


def test_a_stock_out_under_exclude_raises_no_alert(project):
    change(project, exclude=[{"from": f"{DAYS[TODAY]:%F}", "to": f"{DAYS[TODAY + 3]:%F}", "ids": ["c"]}])
    for day in range(TODAY, TODAY + 5):
        night = deliver(project, scaled(sales(day), 0, TODAY, TODAY + 3, "c"), day)
        assert night.alerts == [] and night.is_right(day + 1)


def test_a_stock_out_of_ten_days_is_left_out_once_it_has_ended(project):
    night = deliver(project, scaled(sales(TODAY + 10), 0, TODAY, TODAY + 9, "c"), TODAY + 10)
    assert night.alerts == ["set aside"] and "'c' has 0 in 10 rows" in night.said
    assert night.is_right(TODAY + 11)


@pytest.mark.parametrize("missed", [7, 14])
def test_a_night_after_missed_runs_catches_up(project, missed):
    night = deliver(project, sales(TODAY + missed), TODAY + missed)
    assert night.alerts == [] and night.is_right(TODAY + missed + 1)


def test_a_real_extreme_is_named_listed_and_scored_though_no_model_reads_it(project):
    rows = scaled(sales(), 6, TODAY, stores="c")
    assert deliver(project, rows).is_right(TODAY + 1)
    [alert] = RunRecord(project, "sales").alerts()
    assert (alert.series, alert.times) == (("c",), (DAYS[TODAY].isoformat(),))

    since = f"{DAYS[TODAY]:%F}"
    answer = service(project).get("/anomalies/sales", params={"since": since})
    [anomaly] = answer.json()
    usual = sales().query("store == 'c'")["units"].iloc[-1]
    assert (anomaly["unique_id"], anomaly["ds"], anomaly["set_aside"]) == ("c", DAYS[TODAY].isoformat(), True)
    assert (anomaly["y"], anomaly["expected"]) == (pytest.approx(6 * usual), pytest.approx(usual, 0.15))
    assert json.loads(command("anomalies", "sales", "--since", since, "--json")) == [anomaly]
    assert "spike or new level" in command("anomalies", "sales")

    scores = json.loads(command("accuracy", "sales", "--by", "unique_id", "--since", since, "--json"))
    assert {row["unique_id"]: row["wape"] for row in scores}["c"] == pytest.approx(5 / 6, 0.05)


@pytest.mark.parametrize(
    ("path", "status"), [("nothing", 404), ("sales?since=soon", 422), ("sales?sinse=2024-01-01", 422)]
)
def test_a_wrong_request_for_anomalies_is_refused(project, path, status):
    assert service(project).get(f"/anomalies/{path}").status_code == status
