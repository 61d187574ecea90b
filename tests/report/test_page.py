"""What the report says of a healthy project."""

import json
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from pipeline.files import read_json, write_json
from pipeline.forecasting.bundle import Bundle
from pipeline.migrations.tables import load_panel
from pipeline.report.outputs import Outputs
from pipeline.report.page import render
from pipeline.report.sections import forecast_charts, inside_models, series_picker
from tests.browser import chromium, watched_tab
from tests.making import SPLIT, predict, run_stages
from tests.report import projects
from tests.report.projects import NAMES, SCRIPT, text


def lines_of(chart):
    return {line.label: line for line, _ in chart.paths}


def test_a_copy_of_the_project_gives_the_same_bytes(page, project):
    assert render(project) == page


def test_a_name_is_never_markup(page):
    assert page.count("<script") == page.count("</script") == 2  # the page's own, and the picker's data
    assert SCRIPT in text(page, "weather-forecast")


def test_each_panel_draws_its_own_variable_from_the_forecast_file(finished):
    issued = pd.read_csv(finished.forecast_file("weather", 6))
    source = pd.read_csv(finished.root / "weather.csv")
    panels = forecast_charts.forecast(Outputs(finished, "weather"), 6)["panels"]
    assert [panel["name"] for panel in panels] == sorted(NAMES)
    for i, panel in enumerate(panels):
        lines, rows = lines_of(panel["chart"]), issued[6 * i : 6 * i + 6]
        np.testing.assert_allclose(lines["forecast"].y, rows["forecast"])
        np.testing.assert_allclose(lines["80% interval"].y, rows["lo_80"])
        np.testing.assert_allclose(lines["95% interval"].upper, rows["hi_95"])
        np.testing.assert_allclose(lines["observed"].y[-10:], source[panel["name"]][-10:])


def test_the_leaderboard_explains_the_challenger_and_the_ensemble(finished, page):
    rows = {row["model"]: row for row in read_json(finished.evaluation("weather") / "leaderboard.json")}
    challenger = next(row for row in rows.values() if row["selected"])
    shown = text(page, "weather-leaderboard")
    assert f"The challenger is {challenger['model']}. {challenger['reason']}" in shown
    assert f"held {challenger['coverage_80']:.1%} and {challenger['coverage_95']:.1%}" in shown
    for member, weight in rows["ensemble"]["members"].items():
        assert f"{member} {weight:.0%}" in shown


def test_why_it_was_chosen_gives_its_place_and_whether_the_gaps_could_be_chance(finished, page):
    rows = read_json(finished.evaluation("weather") / "leaderboard.json")
    chosen = next(row for row in rows if row["selected"])
    shown = text(page).partition("Why it was chosen")[2].partition("Promoted on")[0]
    assert f"place {chosen['rank']} of {len(rows)}, over {chosen['windows']} windows" in shown
    assert "chance" in chosen["reason"] and chosen["reason"] in shown
    for row in rows:
        assert (row["model"] in shown.partition(chosen["reason"])[2]) == (not row["worse_than_best"])


def test_the_summary_marks_the_papers_networks_under_any_name(finished, page):
    shown = text(page, "models.summary")
    for row in read_json(finished.evaluation("weather") / "leaderboard.json"):
        mark = " paper" if row["model"] in ("mixer", "cutter", "grouper") else ""
        assert re.search(rf"{row['model']}{mark} \d\.00 {row['mse']:.3f}", shown)
    assert "the networks of MR-Transformer, TimeMixer, TimesMR" in shown


def test_the_leaderboard_says_why_a_model_was_dropped_or_partly_scored(project):
    file = project.evaluation("weather") / "leaderboard.json"
    rows = read_json(file)
    mixer = next(row for row in rows if row["model"] == "mixer")
    mixer.update(reason="Not served, since it is slow.", windows=3)
    write_json(file, rows)
    shown = text(render(project), "weather-leaderboard")
    assert "mixer: Not served, since it is slow." in shown
    assert "mixer: scored on 3 of the" in shown


def test_rounding_is_no_effect_of_an_input(project):
    parts = {"baseline": 50.0, "promo": [9, -5e-14, 0, 0, 0, 0], "price": 3e-14}
    pd.DataFrame({"unique_id": "007", **parts}).to_parquet(project.explanation("weather", 6))
    shown = forecast_charts.inputs(Outputs(project, "weather"), 6)
    assert [(effect["name"], effect["up"], effect["down"]) for effect in shown["effects"]] == [
        ("promo", 9, 0)
    ]
    assert shown["idle"] == ["price"]


def test_data_quality_tells_what_was_repaired_and_what_is_missing(finished, page):
    shown = text(page, "weather-data")
    notes = [notice.text for notice in load_panel(finished.ingested("weather")).notices]
    assert notes
    assert all(note in shown for note in notes)
    assert "masked ranges.007" in shown
    assert f"{NAMES[1]} 22 5.5% 007 3 0.8%" in shown


def test_the_rows_of_a_plan_are_not_called_missing(tmp_path):
    days = pd.date_range("2024-01-01", periods=47)
    rows = pd.DataFrame({"ds": days, "y": np.r_[np.arange(40), [np.nan] * 7], "price": days.day % 3})
    rows.to_csv(tmp_path / "sales.csv", index=False)
    dataset = {"source": {"path": "sales.csv"}, "horizons": [7], "known": ["price"]}
    project = projects.planned(tmp_path, {"sales": dataset})
    run_stages(project, "sales")
    shown = text(render(project), "sales-data")
    assert "40 rows 1 series 40 days 1 input 0.0% of the values missing" in shown
    assert "From 2024-01-01 to 2024-02-09" in shown


def test_a_total_of_series_that_end_apart_is_added_up_by_date_and_a_glitch_scales_no_axis(tmp_path):
    days = pd.date_range("2024-01-01", periods=90)
    noise = np.random.default_rng(0).integers(0, 9, (2, 90))
    late = pd.DataFrame({"unique_id": "late", "ds": days, "y": 100 + noise[0]})
    early = pd.DataFrame({"unique_id": "early", "ds": days, "y": 50 + noise[1]})[:-2]
    late.loc[80, "y"] = 104_000
    pd.concat([late, early]).to_csv(tmp_path / "sales.csv", index=False)
    source = {"path": "sales.csv", "kind": "independent"}
    dataset = {"source": source, "horizons": [7], "hierarchy": [[]], "models": ["naive"]}
    project = projects.planned(tmp_path, {"sales": dataset})
    run_stages(project, "sales")
    outputs = Outputs(project, "sales")
    content = json.loads(series_picker.picker(outputs, 7)["data"])
    views = {view["name"]: view for view in content["views"]}

    total = views["total"]
    # Its forecast starts on the first day that one of its series lacks.
    assert content["clocks"][total["clock"]]["labels"][-len(total["forecast"])] == "Fri 2024-03-29"
    assert total["actual"][-7:] == (late["y"] + early["y"])[81:88].tolist()
    assert total["lacking"][-8:] == [1, 0, 0, 0, 0, 0, 0, 0]
    assert views["late"]["actual"][-10] is None
    assert [anomaly[:2] for anomaly in views["late"]["anomalies"]] == [[50, 104_000]]
    for panel in forecast_charts.forecast(outputs, 7)["panels"]:
        assert lines_of(panel["chart"])["observed"].y.max() < 200


def test_timemixers_scales_and_the_profile_add_up_to_its_forecast(finished):
    view = inside_models.scales(Outputs(finished, "weather"))
    bundle = Bundle.load(finished.trained("weather", "mixer") / "h6/bundle")
    expected = predict(bundle, load_panel(finished.validated("weather")))
    expected = expected[expected["unique_id"] == view["probe"].name]
    whole, parts = lines_of(view["whole"])["forecast"], lines_of(view["by_scale"])
    assert "seasonal profile" in parts
    assert list(whole.x) == list(expected["ds"])
    np.testing.assert_allclose(whole.y, expected["forecast"], rtol=1e-5)
    np.testing.assert_allclose(sum(part.y for part in parts.values()), whole.y - whole.y.mean(), atol=1e-6)


def test_the_segments_cover_the_window_and_every_other_one_is_shaded(finished):
    view = inside_models.segments(Outputs(finished, "weather"))
    assert sum(view["lengths"]) == 24
    assert len(view["window"].shades) == len(view["lengths"][::2])


def test_correlations_are_ordered_by_timesmrs_named_groups(finished):
    view = inside_models.correlations(Outputs(finished, "weather"))
    source = pd.read_csv(finished.root / "weather.csv")[NAMES].where(lambda values: values < 500)
    assert view["names"] == sorted(NAMES[2:]) + NAMES[:2]
    groups = {group["title"]: group for group in view["groups"]}
    assert list(groups["late"]["members"]) == sorted(NAMES[2:])
    assert groups["the rest"]["within"] == pytest.approx(source[NAMES[0]].corr(source[NAMES[1]]))
    assert view["pairs"][0][:2] == tuple(NAMES[:2])


@pytest.fixture(scope="module")
def several(tmp_path_factory):
    """A wide table with no time column and two horizons, and many independent series."""
    root, random = tmp_path_factory.mktemp("several"), np.random.default_rng(0)
    wide = pd.DataFrame(random.normal(size=(120, 862))).add_prefix("road ")
    wide["road 500"] += 1000
    wide.to_parquet(root / "wide.parquet")
    series = [
        pd.DataFrame(
            {"unique_id": f"shop {i}", "ds": pd.date_range(str(1990 + i % 9), periods=40, freq="MS")}
        )
        for i in range(60)
    ]
    shops = pd.concat(series).assign(y=lambda rows: 100 + random.normal(size=len(rows)))
    shops.to_csv(root / "shops.csv", index=False)
    datasets = {
        "wide": {"source": {"path": "wide.parquet"}, "horizons": [1, 4], "models": ["naive", "ridge"]},
        "shops": {
            "source": {"path": "shops.csv", "kind": "independent"},
            "horizons": [3],
            "mape": True,
            "split": SPLIT,
            "models": ["naive", "mixer"],
            "overrides": {"mixer": {"profile": "none", "seeds": 2}},
        },
    }
    project = projects.planned(root, datasets)
    for name in datasets:
        run_stages(project, name)
    return project, render(project)


def test_862_series_give_a_small_page_that_shows_a_few_and_holds_the_rest(several):
    _, page = several
    around_the_pickers = re.sub(r'<script type="application/json">.*?</script>', "", page)
    assert len(around_the_pickers.encode()) < 500_000 and len(page.encode()) < 10_000_000
    assert "cannot be shown" not in page
    assert text(page, "wide-forecast").count("for 12 of 862 series") == 2
    assert "road 500 largest" in text(page, "wide-forecast")
    assert "4 steps from row 120" in text(page, "wide-forecast")
    assert "of the 862 series" in text(page, "wide-inside")


@pytest.mark.end_to_end
def test_a_link_opens_a_folded_horizon_on_its_series(several, tmp_path):
    file = tmp_path / "report.html"
    file.write_text(several[1], encoding="utf-8")
    with chromium() as browser:
        tab = watched_tab(browser, offline=True)
        tab.goto(f"{file.as_uri()}?dataset=wide&horizon=4&series=road+77#wide-picker")
        picker = tab.locator(".picker[data-dataset='wide'][data-horizon='4']")
        assert picker.locator(".chosen .name").inner_text() == "road 77"
        assert picker.locator(".steps tbody tr").count() == 4
        assert 0 <= picker.bounding_box()["y"] < tab.viewport_size["height"] / 2
        assert tab.complaints == []


def test_independent_series_get_their_own_dates_and_measures(several):
    project, page = several
    for panel in forecast_charts.forecast(Outputs(project, "shops"), 3)["panels"]:
        assert panel["steps"][0] == pd.Timestamp(1993 + int(panel["name"].split()[1]) % 9, 5, 1)
    rows = read_json(project.evaluation("shops") / "leaderboard.json")
    row, shown = next(row for row in rows if row["model"] == "mixer"), text(page, "shops-leaderboard")
    assert f"{row['mse_mean']:.4f} ± {row['mse_std']:.4f}" in shown
    assert f"{row['owa']:.3f} {row['mape']:.3f}" in shown
    assert "TimeMixer's forecast per scale" in text(page, "shops-inside")


def test_torch_is_not_imported_when_there_is_no_network_to_look_inside(project):
    projects.planned(
        project.root, {"weather": {"source": {"path": "weather.csv"}, "horizons": [6], "models": ["ridge"]}}
    )
    script = (
        "import sys; from pipeline.project import Project; from pipeline.report.page import render; "
        "page = render(Project.find(sys.argv[1])); print('<figure>' in page, 'torch' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script, project.root], capture_output=True, text=True)
    assert done.stdout.split() == ["True", "False"], done.stderr
