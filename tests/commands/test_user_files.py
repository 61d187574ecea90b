import pandas as pd
import pytest

from pipeline.cli.adding import add_dataset
from pipeline.config.editing import editing
from pipeline.project import Project
from tests.making import BRIEF, run_stages


@pytest.mark.parametrize(
    ("file", "options", "series"),
    [
        ("AirQualityUCI.csv", {"missing_value": "-200"}, 12),
        ("AirQualityUCI.xlsx", {"missing_value": "-200"}, 12),
        ("smard_load.csv", {"timezone": "Europe/Berlin"}, 3),
        ("prices_long.csv", {}, 4),
        ("national_illness.csv", {}, 7),
    ],
)
def test_a_file_as_users_bring_it_goes_on_to_a_forecast(mirror, sample_project, file, options, series):
    project, models = Project(sample_project), ["naive", "ridge", "timesmr_down", "ensemble"]
    with editing(project.params) as content:
        content["defaults"].update(tracking={"mode": "disabled"}, training=BRIEF)
    source = {"path": str(next(mirror.rglob(file))), **options}
    name, _ = add_dataset(project, None, source, {"horizons": [24], "models": models})
    run_stages(project, name)
    forecast = pd.read_csv(project.forecast_file(name, 24))
    assert len(forecast) == 24 * series and forecast.notna().all(axis=None)
    assert "NMHC(GT)" not in set(forecast["unique_id"])  # this sensor ended eleven months before the others
    assert (forecast["lo_80"] < forecast["hi_80"]).all()
