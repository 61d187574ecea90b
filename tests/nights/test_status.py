"""One failure stays one, and the summary, the exit code, `doctor` and `/health` tell the same of it."""

import errno
import shutil
import sqlite3
from contextlib import closing

import pandas as pd
import pytest
from fastapi.testclient import TestClient
from typer.testing import CliRunner

from pipeline.cli import app
from pipeline.config.editing import editing
from pipeline.errors import NightcastError, UserError
from pipeline.files import write_text
from pipeline.registry.store import ModelVersions, list_versions
from pipeline.report.terminal import show_summary
from pipeline.runner.diagnosis import diagnose_project
from pipeline.runner.run import Request, Run
from pipeline.serving import production
from pipeline.serving.http import live
from pipeline.serving.http.app import make_app
from pipeline.serving.http.guard import Access
from pipeline.stages import forecast, plan
from tests.making import shell
from tests.nights.stores import DAYS, TODAY, change, deliver, outcome, sales, write_files

pytestmark = pytest.mark.end_to_end


def service(project):
    models = live.LiveModels(project)
    models.refresh()
    return TestClient(make_app(models, Access.at("127.0.0.1", 2**20, 4)), base_url="http://127.0.0.1")


def health(project):
    return service(project).get("/health").json()["status"]


def to_mend(project):
    return [
        notice.text for notice in diagnose_project(project) if notice.is_fault and "disk" not in notice.text
    ]


def command(*arguments):
    return CliRunner().invoke(app, list(arguments), catch_exceptions=False)


def test_a_refusal_fails_the_run_everywhere_until_the_rows_are_accepted(project):
    assert (health(project), to_mend(project)) == ("ok", [])
    write_files(project, sales().query("store < 'd'"))
    run = shell(project.root, "nightcast", "run", code=1)
    assert "Read 1,314 rows: 3 series, 438 days, 1 input." in run.stderr
    assert "sales: Refused tonight's rows, so version 2 forecasts from the last good ones" in run.stdout
    assert run.stdout.count("Alert for") == 1 and "--accept-data" in run.stderr
    [fault] = to_mend(project)
    assert "'d', 'e', 'f'" in fault and health(project) == "degraded"
    assert [alert["kind"] for alert in service(project).get("/models").json()[0]["alerts"]] == ["refused"]
    assert outcome(project).is_right(TODAY)

    run = shell(project.root, "nightcast", "run", "--accept-data")
    assert "refitted them on 1 new day (version 3)" in run.stdout
    assert (health(project), to_mend(project)) == ("ok", [])
    assert outcome(project).is_right(TODAY + 1, list("abc"))


def test_a_source_that_is_down_is_a_failure_with_a_forecast(project, monkeypatch):
    """The reader is left to fail, where once the plan let the run go on as if the rows were tonight's."""

    def down(*arguments):
        raise NightcastError("could not read the table in 3 attempts.")

    monkeypatch.setattr(plan, "source_fingerprint", down)
    before = project.spec("sales", "source").read_text()
    plan.run(project)
    assert project.spec("sales", "source").read_text() != before


@pytest.mark.slow
def test_a_database_that_goes_down_fails_the_command_and_the_last_good_rows_forecast(project):
    with closing(sqlite3.connect(project.root / "source.db")) as database:
        sales().to_sql("sales", database, index=False)
        change(project, source={"path": "sqlite:///source.db?timeout=0.1", "table": "sales"})
        write_files(project, sales())
        shell(project.root, "nightcast", "run")
        database.execute("begin exclusive")
        run = shell(project.root, "nightcast", "run", code=1)
    assert "Could not use tonight's rows" in run.stdout and "Alert for sales" in run.stdout
    assert outcome(project).is_right(TODAY + 1) and health(project) == "degraded" and to_mend(project)


@pytest.mark.slow
def test_a_query_that_hangs_costs_no_other_dataset_its_forecast(project):
    with closing(sqlite3.connect(project.root / "source.db")) as database:
        database.execute("create table t (a)")
    endless = "with recursive n(i) as (select 1 union all select i + 1 from n) select max(i) from n"
    source = {"path": "sqlite:///source.db", "query": endless, "query_timeout": "0.3s"}
    with editing(project.params) as content:
        content["datasets"]["hung"] = {"source": source, "horizons": [3], "tracking": {"mode": "disabled"}}
    write_files(project, sales())
    run = shell(project.root, "nightcast", "run", code=1)
    assert "the query was cancelled" in run.stderr and "hung: No model is in production" in run.stdout
    night = outcome(project)
    assert night.alerts == [] and night.is_right(TODAY + 1) and health(project) == "degraded"


def test_a_champion_that_is_behind_the_data_is_an_alert(project, capsys):
    change(project, promotion={"mode": "never"})
    night = deliver(project, sales())
    assert night.alerts == ["behind"] and "promotion.mode" in night.said
    show_summary(project, ["sales"])
    summary = capsys.readouterr().out
    assert "Left version 2 in production, since promotion is set to never." in summary
    assert night.said in summary and to_mend(project) == [f"Alert for sales: {night.said}"]
    assert health(project) == "degraded"


def test_a_run_of_one_dataset_leaves_the_others_failure_standing(project, monkeypatch):
    deliver(project, sales()[:100])
    with editing(project.params) as content:
        content["datasets"]["other"] = {"source": "sales.csv", "horizons": [3]}
    monkeypatch.setenv(plan.DATASETS, "other")
    plan.run(project)
    assert outcome(project).alerts == ["refused"]


def test_a_run_that_did_not_finish_is_told_but_not_one_that_is_under_way(project):
    run = Run(project, Request(), lambda stage, message: None)
    with run.exclusively():
        write_text(project.unfinished_run, "")
        assert outcome(project).alerts == []
    assert outcome(project).alerts == ["unfinished"] and health(project) == "degraded"


def test_settings_that_stop_every_run_reach_the_service(project):
    project.params.write_text("datasets: [")
    run = Run(project, Request(), lambda stage, message: None)
    with pytest.raises(UserError), run.exclusively():
        run.plan()
    assert "params.yaml" in outcome(project).said and health(project) == "degraded"


@pytest.mark.parametrize(
    "pattern",
    [
        "registry/sales/h7/issued/*",
        "registry/sales/arrival.json",
        "data/validated/*",
        "out/plan/sales/*.json",
    ],
)
def test_an_old_file_that_is_truncated_stops_nothing(project, pattern, recwarn):
    for file in project.root.glob(pattern):
        file.write_bytes(file.read_bytes()[:30])
    assert deliver(project, sales()).is_right(TODAY + 1)
    assert any("is damaged" in str(warning.message) for warning in recwarn) == (
        "issued" in pattern or "validated" in pattern
    )


def test_a_truncated_index_is_told_and_its_copy_serves(project):
    index = project.registry / "sales/h7/index.json"
    index.write_bytes(index.read_bytes()[:100])
    assert service(project).get("/forecast/sales").headers["Nightcast-Version"] == "2"
    assert health(project) == "degraded" and "Its copy is used" in to_mend(project)[0]
    night = deliver(project, sales())
    assert night.is_right(TODAY + 1) and set(night.published["version"]) == {3} and "restored" in night.said
    assert (health(project), to_mend(project)) == ("ok", [])


def test_foreign_folders_in_the_registry_are_ignored(project):
    shutil.copytree(project.registry / "sales/h7", project.registry / "sales/h7.bak")
    shutil.copytree(project.registry / "sales", project.registry / "sales.old")
    night = deliver(project, sales())
    assert night.alerts == [] and night.is_right(TODAY + 1)
    assert [(row["dataset"], row["horizon"]) for row in list_versions(project.registry)] == [("sales", 7)] * 3
    assert service(project).get("/forecast/sales").status_code == 200 and health(project) == "ok"


def test_the_watcher_outlives_an_error_and_health_tells_of_it(project, monkeypatch):
    monkeypatch.setattr(live, "all_versions", lambda registry: 1 / 0)
    assert health(project) == "degraded"


def test_one_horizon_that_cannot_forecast_stops_no_other(project):
    change(project, horizons=[3, 7])
    deliver(project, sales())
    store = ModelVersions(project.registry, "sales", 3)
    (store.path(1) / "bundle.json").write_text("{")
    project.forecast_file("sales", 7).unlink()
    with pytest.raises(NightcastError, match="damaged"):
        forecast.run(project, "sales")
    assert len(pd.read_csv(project.forecast_file("sales", 7))) == 42


def test_a_project_that_cannot_be_written_still_prints_its_forecast(project, monkeypatch):
    def refuse(path):
        raise OSError(errno.EROFS, "Read-only file system")

    monkeypatch.setattr(production, "replacing", refuse)
    printed = command("forecast", "sales")
    assert printed.stdout == project.forecast_file("sales", 7).read_text()
    assert "Not kept for monitoring" in printed.stderr


@pytest.mark.parametrize("day", [TODAY - 30, TODAY + 7])
def test_a_what_if_dated_outside_the_horizon_is_an_error(project, day):
    pd.DataFrame({"ds": DAYS[day : day + 3], "promo": 1}).to_csv("offer.csv", index=False)
    with pytest.raises(UserError, match=f"forecast runs from {DAYS[TODAY]:%Y-%m-%d}"):
        command("forecast", "sales", "--future", "offer.csv")
