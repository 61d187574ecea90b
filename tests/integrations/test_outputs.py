"""`outputs` in the forecast stage, and `nightcast forecast -o`."""

import pandas as pd
import pytest
from typer.testing import CliRunner

from pipeline import releases
from pipeline.cli import app
from pipeline.config.editing import editing
from pipeline.errors import NightcastError, UserError
from pipeline.io import connections
from pipeline.report import results
from pipeline.stages import forecast, plan
from tests.integrations.databases import free_port


def night(project, *outputs):
    with editing(project.params) as content:
        content["datasets"]["waves"]["outputs"] = list(outputs)
    plan.run(project)
    forecast.run(project, "waves")


def command(*arguments):
    return CliRunner().invoke(app, ["forecast", "waves", *arguments], catch_exceptions=False)


def test_after_a_rollback_the_table_has_the_older_versions_rows_alone(project, on_sqlite):
    output = {"path": on_sqlite.url, "table": "forecasts"}
    night(project, output)
    version = releases.rollback(project, "waves", 6, "")["version"]
    night(project, output)
    stored = on_sqlite.read("select * from forecasts order by horizon, unique_id, ds")
    assert stored["horizon"].tolist() == [6] * 18 + [12] * 36 and set(stored["version"][:18]) == {version}
    assert set(stored["origin"]) == {"2024-01-26 00:00:00"}
    issued = pd.read_csv(project.forecast_file("waves", 6))
    pd.testing.assert_frame_equal(stored[:18][issued.columns], issued)


def test_an_output_that_fails_costs_neither_the_forecast_nor_the_others(project, monkeypatch):
    monkeypatch.setattr(connections, "RETRY_PAUSES", (0, 0))
    project.forecast_file("waves", 6).unlink()
    down = {"path": f"postgresql://ann@127.0.0.1:{free_port()}/shop", "table": "forecasts"}
    with pytest.raises(NightcastError, match="not written to the table 'forecasts'") as caught:
        night(project, down, "params.yaml/a.csv", "shared/{dataset}.csv")
    assert caught.value.exit_code == 1
    assert len(pd.read_csv("shared/waves.csv")) == 54 and project.forecast_file("waves", 6).exists()
    assert [alert["kind"] for alert in results.alerts(project)].count("output") == 2


def test_no_output_replaces_a_source_or_another_datasets_file(project):
    with editing(project.params) as content:
        content["datasets"]["twin"] = {"source": "days", "horizons": [6], "outputs": ["all.csv"]}
    before = (project.root / "waves.csv").read_bytes()
    with pytest.raises(UserError, match=r"waves reads its data.*twin reads its data.*twin writes there too"):
        night(project, "./{dataset}.csv", "days/next.csv", "all.csv")
    assert (project.root / "waves.csv").read_bytes() == before


def test_the_command_writes_a_table_and_a_repeat_replaces_its_rows(project, on_sqlite):
    for _ in range(2):
        said = command("-o", on_sqlite.url, "--table", "tomorrow").stderr
    assert "Wrote 18 rows" in said and len(on_sqlite.read("select * from tomorrow")) == 18


def test_a_forecast_from_other_rows_does_not_replace_the_nightly_one(project):
    night(project, {"path": "sqlite:///shop.db", "table": "forecasts"})
    with pytest.raises(UserError, match="gets the nightly forecast"):
        command("--input", "waves.csv", "-o", f"sqlite:///{project.root}/shop.db", "--table", "forecasts")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--table", "t"], "needs a database"),
        (["-o", "sqlite:///a.db"], "name the table"),
        (["-o", "postgresql://ann:hunter2@127.0.0.1:1/shop", "--table", "t"], "holds a password"),
    ],
)
def test_the_command_refuses_an_output_that_cannot_work(arguments, message, project):
    with pytest.raises(UserError, match=message) as caught:
        command(*arguments)
    assert "hunter2" not in str(caught.value)
