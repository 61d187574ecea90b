"""The report in a real browser."""

import pytest

from pipeline.files import read_json
from pipeline.report import results
from tests.browser import chromium
from tests.report.projects import NAMES


@pytest.fixture
def tab():
    with chromium() as browser:
        yield browser.new_context(offline=True).new_page()


def test_chromium_shows_the_report_offline_with_no_error(tab, finished, page, tmp_path):
    file = tmp_path / "report.html"
    file.write_text(page, encoding="utf-8")
    complaints, requests = [], []
    for event in ("console", "pageerror", "dialog", "requestfailed"):
        tab.on(event, lambda complaint: complaints.append(complaint))
    tab.on("request", lambda request: requests.append(request.url))
    tab.goto(file.as_uri())

    (serving,) = results.production(finished)
    assert tab.inner_text(".production .model") == f"{serving['model']} version 1"
    assert serving["why"] in tab.inner_text(".production")
    assert tab.locator("#weather-forecast figcaption .name").all_inner_texts() == sorted(NAMES)
    assert tab.locator(".fault").count() == 0

    for figure in tab.locator("#weather-forecast figure").all():
        past, inner, outer = (
            figure.locator(f"path.{k}").bounding_box() for k in ("observed", "band80", "band95")
        )
        assert past["x"] + past["width"] / 2 < inner["x"]
        assert outer["height"] > inner["height"] > 0

    rows = read_json(finished.evaluation("weather") / "leaderboard.json")
    for row, shown in zip(rows, tab.locator(".leaderboard tbody tr").all_inner_texts(), strict=True):
        assert shown.split()[0] == row["model"]
        assert f"{row['mse']:.4f}" in shown
        assert ("≈" in shown) == (not row["worse_than_best"])

    assert tab.evaluate("document.querySelector('.cells img').naturalWidth") == len(NAMES)
    for link in tab.evaluate("[...document.links].map(link => link.getAttribute('href'))"):
        if "#" in link:
            assert tab.locator(link[link.index("#") :]).count()
        else:
            assert (finished.report.parent / link).is_file()
    for width in (1280, 360):
        tab.set_viewport_size({"width": width, "height": 800})
        assert tab.evaluate("document.documentElement.scrollWidth") <= width
    assert [url for url in requests if not url.startswith("data:")] == [file.as_uri()]
    assert complaints == []
