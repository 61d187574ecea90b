"""Whatever a night has left behind, the report is written and says so in place."""

import pytest

from pipeline import releases
from pipeline.errors import NightcastError
from pipeline.files import read_json, remove, write_json
from pipeline.project import Project
from pipeline.registry.store import ModelVersions
from pipeline.report.page import render
from pipeline.stages import evaluate, forecast, prepare, train
from tests.report import projects
from tests.report.projects import text

pytestmark = pytest.mark.end_to_end

FAULT = "This part cannot be shown."


def test_a_project_that_never_ran_says_so(tmp_path):
    assert "No run has included a dataset" in render(Project(tmp_path))


def test_a_dataset_with_no_output_leaves_the_others_whole(project, page):
    datasets = read_json(project.params)["datasets"]
    projects.planned(project.root, {"lost": {"source": {"path": "lost.csv"}, "horizons": [3]}, **datasets})
    both = render(project)
    assert text(both).index("lost : No results.") < text(both).index("In production at horizon 6")
    assert "1 alert at the top of the page : no results" in text(both, "lost")
    assert "lost 1 alert Horizon 3: nothing in production" in text(both)
    assert text(both, "weather") == text(page, "weather")


def test_refused_data_is_an_alert_above_the_older_results(project):
    projects.write_weather(project, rows=410, shift=10_000)
    with pytest.raises(NightcastError):
        projects.read(project, "weather")
    shown = text(render(project))
    assert shown.index("The data failed validation: '=1+1'") < shown.index("In production at horizon 6")
    assert "The results below come from the last data that passed." in shown


def test_with_nothing_in_production_it_names_the_staged_version(project):
    with ModelVersions(project.registry, "weather", 6).changing() as index:
        del index.aliases["production"]
        index.history.clear()
    forecast.run(project, "weather")
    shown = text(render(project))
    assert "No model Version 1" in shown
    assert "nightcast registry promote weather --horizon 6 --version 1" in shown
    assert "No forecast has been issued." in shown
    assert FAULT not in shown


def test_a_promotion_by_hand_enters_the_history_and_dates_the_forecast(project):
    withdrawn = project.forecast_file("weather", 6).read_bytes()
    releases.promote(project, "weather", 6, model="naive", force=True, reason="A <b>trial</b>.")
    assert "issued this forecast" not in text(render(project), "weather-forecast")
    project.forecast_file("weather", 6).write_bytes(withdrawn)  # as if publishing had failed
    page = render(project)
    assert "naive version 2" in text(page)
    assert "Version 1 issued this forecast, and version 2 is in production" in text(page, "weather-forecast")
    history = text(page, "weather-history")
    assert history.index("version 2 (naive), in place of 1 A <b>trial</b>.") < history.index("version 1 (")


def test_each_stage_that_lags_behind_new_rows_is_marked(project):
    projects.write_weather(project, rows=424)
    projects.read(project, "weather")
    page = render(project)
    assert "The data has grown since this forecast" in text(page, "weather-forecast")
    assert "The data has changed since these models" in text(page, "weather-leaderboard")

    prepare.run(project, "weather")
    train.run(project, "weather", "ridge")
    assert "The files of ridge have changed" in text(render(project), "weather-leaderboard")

    for model in projects.MODELS:
        train.run(project, "weather", model)
    evaluate.run(project, "weather")
    shown = text(render(project))
    assert "recent skill over the last season" in shown
    assert "have changed" not in shown
    assert FAULT not in shown


def test_monitoring_shows_the_scored_forecasts_and_raises_its_alerts_first(project):
    # The shifted series has an alert of its own and is left out of the error, so the limit has to be tight.
    weather = read_json(project.params)["datasets"]["weather"]
    projects.planned(project.root, {"weather": weather | {"monitoring": {"max_error_ratio": 1.1}}})
    for rows in (406, 412, 418):
        projects.write_weather(project, rows, shift=200)
        projects.read(project, "weather")
        forecast.run(project, "weather")
    page, found = render(project), read_json(project.monitoring("weather"))
    assert f"{found['horizons'][0]['mse']:.4f} MSE over 3 forecasts" in text(page, "weather-monitoring")
    assert "error" in {alert["kind"] for alert in found["alerts"]}
    assert f"=1+1 {found['horizons'][0]['drift']['=1+1']:.2f}" in text(page, "weather-monitoring")
    # The nightly check has doubted the shift, so it is the one to tell of the new level.
    (new_level,) = read_json(project.validation_result("weather"))["alerts"]
    assert "'=1+1'" in new_level["text"]
    for alert in [*found["alerts"], new_level]:
        assert text(page).index(alert["text"].partition("`")[0]) < text(page).index(
            "In production at horizon 6"
        )


def test_a_failed_model_is_listed_with_its_reason(project):
    record = project.trained("weather", "mixer") / "h6/run.json"
    write_json(record, read_json(record) | {"failed": "the loss was not finite."})
    evaluate.run(project, "weather")
    page = render(project)
    assert "mixer failed: the loss was not finite." in text(page, "weather-leaderboard")
    assert "no timemixer model" in text(page, "weather-inside")
    assert FAULT not in page


@pytest.mark.parametrize(
    ("file", "section", "words"),
    [
        ("registry/weather/h6/v1/weights.safetensors", "weather", "Damaged. In production at horizon 6"),
        ("registry/weather/h6/index.json", "weather", "index.json is damaged. Its copy is used"),
        ("out/models/weather/mixer/h6/bundle/weights.safetensors", "weather-inside", "match its checksum"),
        ("out/models/weather/ridge/h6/scores.json", "weather-leaderboard", "The files of ridge"),
        ("out/evaluation/weather/leaderboard.json", "weather-leaderboard", "leaderboard.json is damaged"),
        ("out/monitoring/weather.json", "weather-monitoring", "weather.json is damaged"),
        ("out/forecasts/weather/h6.csv", "weather-forecast", FAULT),
        ("out/evaluation/weather/h6/backtest.parquet", "weather-picker", "Volume"),
        ("data/validated/weather.parquet", "weather-data", FAULT),
    ],
)
def test_a_damaged_file_is_reported_in_place_and_the_rest_is_shown(project, page, file, section, words):
    (project.root / file).write_text("damaged")
    damaged = render(project)
    assert words in text(damaged, section)
    untouched = "weather-history" if section == "weather-data" else "weather-data"
    assert text(damaged, untouched) == text(page, untouched)
    assert str(project.root) not in damaged


def test_a_registry_without_the_outputs_still_shows_what_is_in_production(project):
    for folder in ("data", "out/evaluation", "out/models", "out/forecasts", "out/monitoring"):
        remove(project.root / folder)
    shown = text(render(project))
    assert "version 1" in shown
    assert "No model has been evaluated at this horizon." in shown
    assert FAULT not in shown
