"""The report's picker in a real browser, as a file and from the service."""

import pytest

from pipeline.report.page import render
from pipeline.report.sections import series_picker
from pipeline.serving.http.app import make_app
from pipeline.serving.http.guard import Access
from pipeline.serving.http.live import LiveModels
from tests.browser import chromium, served, watched_tab
from tests.planning.projects import REASON, SCRIPT, TOKEN

pytestmark = pytest.mark.end_to_end


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


def listed(tab):
    return tab.locator(".found tbody button").all_inner_texts()


def hover(tab, steps_from_the_end, steps=67):
    """The tip's lines. The chart has 60 days of history and 7 ahead."""
    chart = tab.locator(".u-over")
    box = chart.bounding_box()
    chart.hover(
        position={"x": (box["width"] - 2) * (1 - steps_from_the_end / (steps - 1)), "y": box["height"] / 2}
    )
    return [" ".join(line.split()) for line in tab.locator(".tip p").all_inner_texts()]


def test_search_choose_and_hover_with_no_network(browser, nights):
    tab, published = watched_tab(browser, offline=True), nights.published[-1]
    tab.goto(nights.project.report.as_uri())
    by_volume = published.groupby("unique_id")["forecast"].mean().sort_values(ascending=False)
    assert listed(tab) == list(by_volume.index)
    tab.click(".found th:has-text('Error')")
    errors = [float(text) for text in tab.locator(".found tbody td:nth-child(3)").all_inner_texts()]
    assert errors == sorted(errors, reverse=True)

    tab.fill(".picker input", "JAM")
    assert listed(tab) == ["2/jam"]
    tab.click(".found tbody tr")
    adjusted = published.query("forecast == 777").iloc[0]
    tip = hover(tab, 3)
    assert tip[:2] == ["Tue 2024-08-27", "forecast 777"] and f"reason {REASON}" in tip
    shown = {line.rpartition(" ")[0]: line.rpartition(" ")[2] for line in tip}
    assert float(shown["adjusted from"]) == pytest.approx(adjusted["model_forecast"], abs=0.5)
    assert float(shown["promo"]) > 0
    tip = hover(tab, 7)
    assert tip[0] == "Fri 2024-08-23" and tip[2].startswith("issued, ")
    assert float(tip[1].removeprefix("actual ")) == pytest.approx(nights.source["units"].iloc[-1], abs=0.5)
    assert hover(tab, 30)[2].startswith("backtest, ")
    total = tab.inner_text(".parts .whole .n").replace(",", "")
    assert float(total) == pytest.approx(7 * by_volume["2/jam"], abs=4)

    tab.fill(".picker input", "1/tea")
    tab.press(".picker input", "Enter")
    assert hover(tab, 7)[1] == "actual excluded"
    tab.fill(".picker input", "<script>")
    tab.press(".picker input", "Enter")
    assert tab.inner_text(".chosen .name") == f"1/{SCRIPT}"
    tab.fill(".picker input", "ham")
    assert (listed(tab), tab.inner_text(".tally")) == ([], "0 of 4 series.")

    tab.set_viewport_size({"width": 360, "height": 700})
    tab.click(".action:text('All')")
    for steps in (0, 33, 66):
        assert hover(tab, steps)
        box = tab.locator(".tip").bounding_box()
        assert 0 <= box["x"] <= box["x"] + box["width"] <= 360
    assert tab.evaluate("document.documentElement.scrollWidth") <= 360
    assert [url for url in tab.requests if not url.startswith("data:")] == [nights.project.report.as_uri()]
    assert tab.complaints == []


def test_a_series_that_the_file_has_no_room_for_is_drawn_by_the_service(
    browser, nights, monkeypatch, tmp_path
):
    monkeypatch.setattr(series_picker, "_BYTES_PER_PAGE", 1000)
    (file := tmp_path / "report.html").write_text(render(nights.project), encoding="utf-8")
    tab = watched_tab(browser, offline=True)
    tab.goto(file.as_uri())
    tab.click(".found tr:has-text('1/tea')")
    assert "nightcast serve" in tab.inner_text(".chosen") and tab.locator(".uplot").count() == 0

    monkeypatch.setattr("pipeline.project.Project.report", file)
    app = make_app(LiveModels(nights.project), Access(2**20, 8, TOKEN))
    with served(app) as address:
        tab = watched_tab(browser, http_credentials={"username": "planner", "password": TOKEN})
        tab.goto(address)
        tab.click(".found tr:has-text('1/tea')")
        tab.wait_for_selector(".parts")
        expected = nights.published[-1].query("unique_id == '1/tea'")["forecast"].iloc[-1]
        assert float(hover(tab, 0)[1].removeprefix("forecast ")) == pytest.approx(expected, abs=0.5)
        assert tab.complaints == []
