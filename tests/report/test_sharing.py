"""The report as a team uses it, in a real browser: totals, links, the keyboard, a phone, and a rollback."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest

from pipeline import releases
from pipeline.monitoring.record import RunRecord
from pipeline.project import Project
from pipeline.registry.store import ModelVersions
from pipeline.report.page import render
from pipeline.report.sections import series_picker
from pipeline.serving.http.app import make_app
from pipeline.serving.http.guard import Access
from pipeline.serving.http.live import LiveModels
from pipeline.serving.production import shadow_forecast
from tests.browser import chromium, served, watched_tab
from tests.report.projects import text
from tests.report.shops import EVENTS, REASON, SPIKE, two_nights

pytestmark = [pytest.mark.end_to_end, pytest.mark.filterwarnings("ignore::pipeline.errors.NightcastWarning")]

TOKEN = "0123456789abcdef"
PLANNER = {"http_credentials": {"username": "planner", "password": TOKEN}}
PHONE = {"viewport": {"width": 390, "height": 800}, "has_touch": True, "is_mobile": True}
SEARCH = "#shop input"


@pytest.fixture(scope="module")
def shops(tmp_path_factory):
    """Tests leave it unchanged."""
    return two_nights(tmp_path_factory.mktemp("shops"))


@pytest.fixture
def copy(shops, tmp_path):
    return Project(shutil.copytree(shops.root, tmp_path / "copy"))


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def tab(browser, shops):
    tab = watched_tab(browser, offline=True, permissions=["clipboard-read"])
    tab.goto(shops.report.as_uri())
    yield tab
    assert tab.complaints == []
    tab.context.close()


def service(project):
    return served(make_app(LiveModels(project), Access(2**20, 8, TOKEN)))


def published(project, name):
    rows = pd.read_csv(project.forecast_file("shop", 7))
    return rows[rows["unique_id"] == name].reset_index()


def choose(tab, words):
    tab.fill(SEARCH, words)
    tab.press(SEARCH, "Enter")


def found(tab, words):
    tab.fill(SEARCH, words)
    return tab.locator("#shop .found tbody button").all_inner_texts()


def chosen(tab):
    return tab.inner_text("#shop .chosen .name")


def numbers(tab, cells):
    return [float(cell.replace(",", "")) for cell in tab.locator(cells).all_inner_texts()]


def column(tab, place):
    return numbers(tab, f"#shop .steps tbody td:nth-of-type({place})")


def tip(tab, dataset="shop"):
    """The step's date, and its facts by label."""
    when, *facts = tab.locator(f"#{dataset} .tip p").all_inner_texts()
    return when, dict(fact.split("\n") for fact in facts)


def test_a_total_is_found_shared_read_by_keyboard_on_a_phone_and_follows_a_rollback(browser, copy):
    releases.promote(copy, "shop", 7, version=2, force=True)
    with service(copy) as address:
        planner = watched_tab(browser, **PLANNER)
        planner.goto(address)
        choose(planner, "total")
        colleague = watched_tab(browser, **PLANNER, **PHONE)
        colleague.goto(planner.url)
        before = published(copy, "total")
        assert chosen(colleague) == "total"
        assert column(colleague, 1) == pytest.approx(before["forecast"], abs=0.5)
        assert column(colleague, 2) == pytest.approx(before["model_forecast"], abs=0.5)

        colleague.focus("#shop .action:text('All')")
        for key in ("Tab", "ArrowRight", "ArrowRight"):
            colleague.keyboard.press(key)
        when, facts = tip(colleague)
        assert when == "Tue 2024-08-27"
        assert facts["forecast"] == f"{before['forecast'][2]:,.0f}"
        assert facts["reason"] == REASON
        assert colleague.evaluate("document.documentElement.scrollWidth") == 390
        assert colleague.inner_text("#shop .production .model") == "seasonal_naive version 2"

        releases.rollback(copy, "shop", 7)
        with colleague.expect_navigation():
            colleague.evaluate("dispatchEvent(new Event('focus'))")
        after = published(copy, "total")
        assert np.abs(after["forecast"] - before["forecast"]).max() > 2
        assert colleague.inner_text("#shop .production .model") == "ets version 3"
        assert chosen(colleague) == "total"
        assert column(colleague, 1) == pytest.approx(after["forecast"], abs=0.5)
        assert re.search(r"This file was written on \d{4}-", colleague.inner_text(".masthead"))

        planner.click("#shop a:text('The Data Docs')")
        assert planner.inner_text("h1") == "Data Docs: shop"
        assert [str(complaint) for complaint in colleague.complaints] == []
        for tab in (planner, colleague):
            tab.context.close()


def test_a_served_page_that_lags_the_registry_draws_the_version_in_production_and_tells_of_a_cut(
    browser, copy, monkeypatch
):
    monkeypatch.setattr(series_picker, "_MOST_HELD", 1)
    copy.report.write_text(render(copy), encoding="utf-8")
    monkeypatch.setattr(releases, "_refresh_report", lambda project: None)
    releases.rollback(copy, "shop", 7)
    with service(copy) as address:
        tab = watched_tab(browser, **PLANNER)
        tab.goto(address)
        assert "version 1 is in production now" in tab.inner_text(".outdated")
        tab.wait_for_selector("#shop .steps")
        assert column(tab, 1) == pytest.approx(published(copy, "total")["forecast"], abs=0.5)
        choose(tab, "store=12")
        tab.wait_for_selector("#shop .parts")
        assert column(tab, 1) == pytest.approx(published(copy, "store=12")["forecast"], abs=0.5)
        choose(tab, "pie")
        tab.wait_for_selector("#shop .chosen :text('its values end on Wed 2024-05-01')")
        assert tab.request.get(f"{address}data_docs/nothing/index.html").status == 404

        tab.context.set_offline(True)
        choose(tab, "32/jam")
        tab.wait_for_selector("#shop .chosen :text('Check your connection')")
        tab.context.close()


def test_a_totals_history_and_past_forecasts_are_those_of_its_series(tab, shops):
    sales = pd.read_csv(shops.root / "sales.csv").query("store == 12 and ds == '2024-08-24'")
    issued = []
    for name in ("12/jam", "12/tea 64", "store=12"):
        choose(tab, name)
        tab.press("#shop .chart", "ArrowLeft")
        when, facts = tip(tab)
        issued.append(float(facts["issued, 7 ahead"]))
    assert when == "Sat 2024-08-24"
    assert float(facts["actual"]) == sales["units"].sum()
    assert issued[2] == pytest.approx(issued[0] + issued[1], abs=1.5)


def test_a_reload_and_back_keep_the_series_and_a_dead_link_shows_no_other(tab, shops):
    choose(tab, "12/jam")
    choose(tab, "2/tea")
    tab.click("#shop nav a:text('Accuracy')")
    tab.reload()
    assert chosen(tab) == "2/tea 64"
    tab.go_back()
    tab.go_back()
    assert chosen(tab) == "12/jam"
    costliest = tab.locator("#shop-accuracy a.series").nth(1)
    costliest.click()
    assert chosen(tab) == costliest.inner_text()
    assert re.search(
        r"on the 7 issued steps, and \d+% on the \d+ backtest steps", tab.inner_text("#shop .facts")
    )

    tab.goto(f"{shops.report.as_uri()}?dataset=shop&horizon=7&series=<i>gone</i>")
    assert chosen(tab) == "<i>gone</i>"
    assert "shop has no series or total of this name" in tab.inner_text("#shop .chosen")
    tab.goto(f"{shops.report.as_uri()}?dataset=shop&horizon=9&series=total")
    assert "This report has no such forecast" in tab.inner_text(".lost")


def test_search_ranks_whole_parts_first_reads_static_values_and_ignores_accents(tab):
    assert found(tab, "2 tea 64") == ["2/tea 64", "32/tea 64", "12/tea 64"]
    assert sorted(found(tab, "2/")) == sorted(found(tab, "zurich")) == ["2/cake", "2/jam", "2/tea 64"]
    assert found(tab, "BERN jam") == ["32/jam", "12/jam"]
    assert found(tab, "store=2") == ["store=2"]


def test_the_list_is_one_tab_stop_follows_the_arrows_and_returns_to_its_top(tab):
    names = found(tab, "")
    for key in ("ArrowDown", "ArrowDown", "ArrowDown", "ArrowUp"):
        tab.keyboard.press(key)
    assert chosen(tab) == names[1]
    assert tab.locator("#shop .found tbody button[tabindex='0']").all_inner_texts() == [names[1]]
    tab.set_viewport_size(PHONE["viewport"])
    scroller = tab.locator("#shop .found")
    for act in (lambda: tab.click("#shop .found th:has-text('Error')"), lambda: tab.fill(SEARCH, "e")):
        assert scroller.evaluate("(list) => { list.scrollTop = 999; return list.scrollTop; }") > 0
        act()
        assert scroller.evaluate("(list) => list.scrollTop") == 0


def test_each_event_and_the_adjustment_is_a_part_and_the_steps_are_copied_as_text(tab, shops):
    choose(tab, "2/jam")
    labels = tab.locator("#shop .parts .label").all_inner_texts()
    parts = dict(zip(labels, numbers(tab, "#shop .parts .n"), strict=True))
    fair, closure = (parts[f"{name} (event)"] for name in EVENTS)
    assert closure < -20 and fair > 40
    assert parts["adjustment"] == 500
    rows = published(shops, "2/jam")
    assert parts.pop("forecast") == sum(parts.values()) == pytest.approx(rows["forecast"].sum(), abs=4)

    tab.click("#shop .action:text('Copy')")
    header, *lines = (
        line.split("\t") for line in tab.evaluate("navigator.clipboard.readText()").splitlines()
    )
    copied = pd.DataFrame(lines, columns=header)
    assert copied["step"].tolist() == rows["ds"].tolist()
    assert copied["forecast"].astype(float).tolist() == pytest.approx(rows["forecast"], abs=0.5)
    assert copied["reason"][2] == f"'{REASON}"


def test_the_shadow_stands_beside_production_and_a_spike_is_marked(tab, shops):
    card = tab.inner_text("#shop .shadow")
    assert "seasonal_naive version 2" in card and "beat production in 0 of 1 forecast" in card
    choose(tab, "12/jam")
    shadow = shadow_forecast(ModelVersions(shops.registry, "shop", 7)).query("unique_id == '12/jam'")
    assert column(tab, 2) == pytest.approx(shadow["forecast"].tolist(), abs=0.5)
    # The day of a road closure is no anomaly, although the launch and the series that has ended do not show it.
    (anomaly,) = tab.locator("#shop .anomalies li").all_inner_texts()
    assert re.search(rf"{SPIKE}, \w+: 900 where 2\d\d was expected", anomaly)


def test_a_launch_and_a_series_that_has_ended_each_say_so(tab):
    choose(tab, "cake")
    assert "It has no history yet" in tab.inner_text("#shop .facts")
    choose(tab, "pie")
    assert "its values end on Wed 2024-05-01" in tab.inner_text("#shop .chosen")


def test_on_a_phone_a_weekly_chart_opens_on_its_last_horizons_and_no_table_is_cut(browser, shops):
    tab = watched_tab(browser, offline=True, **PHONE)
    tab.goto(shops.report.as_uri())
    chart = tab.locator("#weekly .u-over")
    # A seventh of the chart's width from its right edge lies the forecast's first step.
    chart.tap(position={"x": chart.bounding_box()["width"] * 6 / 7, "y": 100})
    assert tip(tab, "weekly")[0] == "Mon 2024-07-01"
    tab.tap("#weekly .action:text('All')")
    chart.tap(position={"x": 1, "y": 100})
    assert tip(tab, "weekly")[0].startswith("Mon 2022")
    for table in tab.locator(".leaderboard").all():
        assert table.evaluate("(table) => table.offsetWidth <= table.parentNode.clientWidth")
    assert tab.complaints == []


def test_a_second_datasets_alerts_come_first_and_one_hole_is_one_box(tab):
    (box,) = tab.locator(".alert:has-text('weekly: Plan')").all()
    assert box.inner_text().count("is absent for 2024-07-08") == 3
    assert box.bounding_box()["y"] < tab.locator("#shop").bounding_box()["y"]
    assert "failed" not in box.get_attribute("class")
    assert not re.search(r"`|\de-\d", tab.inner_text("main"))
    assert tab.locator(".fault").count() == 0


def test_a_source_that_failed_has_a_next_step(copy):
    RunRecord(copy, "shop").add_failure("ingest", "sales.csv is empty.")
    assert "sales.csv is empty. Once that is mended, use nightcast run shop" in text(render(copy))
