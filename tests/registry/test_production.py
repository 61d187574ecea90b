"""Only a release changes production, and what is published follows a release at once."""

import json
import shutil
import sqlite3
from contextlib import closing

import pandas as pd
import pytest
from fastapi.testclient import TestClient
from typer.testing import CliRunner

from pipeline import releases
from pipeline.cli import app
from pipeline.config.editing import editing
from pipeline.errors import NightcastError, UserError
from pipeline.files import read_json
from pipeline.monitoring.by_version import shadow_record
from pipeline.monitoring.track_record import TrackRecord
from pipeline.project import Project
from pipeline.registry import remote
from pipeline.registry.store import ModelVersions
from pipeline.report import results
from pipeline.report.tonight import what_happened
from pipeline.serving.http.app import make_app
from pipeline.serving.http.guard import Access
from pipeline.serving.http.live import LiveModels
from pipeline.serving.production import latest_panel, shadow_forecast
from pipeline.stages import forecast, plan, promote, report
from pipeline.tracking.mirror import Mirror
from tests.making import make_project, run_stages, shell, waves

DATA = waves(1200)
MODELS = {"naive": {}, "seasonal_naive": {}, "ridge": {}}


def change(project, rows=None, **settings):
    if rows:
        DATA[:rows].to_csv(project.root / "waves.csv")
    with editing(project.params) as content:
        content["datasets"]["waves"].update(settings)


def night(project, rows=None, **settings):
    change(project, rows, **settings)
    run_stages(project)
    return store(project).read()


def publish(project, **settings):
    change(project, **settings)
    plan.run(project)
    forecast.run(project, "waves")


def store(project):
    return ModelVersions(project.registry, "waves", 6)


def table(database):
    with closing(sqlite3.connect(database)) as connection:
        return pd.read_sql("select * from forecasts order by origin, unique_id, ds", connection)


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file() and file.name != ".lock"}


def alerts(project):
    return {alert["kind"]: alert["text"] for alert in results.alerts(project)}


def command(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def service(project):
    application = make_app(LiveModels(project), Access.at("127.0.0.1", 2**20, 8))
    return TestClient(application, base_url="http://127.0.0.1")


@pytest.fixture(scope="module")
def staged(tmp_path_factory):
    """The last season is in production as version 1. The ridge, which is better, waits as version 2."""
    project = make_project(tmp_path_factory.mktemp("staged"), DATA[:1000], MODELS, models=["seasonal_naive"])
    run_stages(project)
    night(project, models=["ridge"], promotion={"mode": "approve"})
    return project


@pytest.fixture
def project(staged, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(staged.root, tmp_path / "production"))
    return Project(tmp_path / "production")


@pytest.fixture
def shared(project, tmp_path):
    """A folder outside the project, with a table and files that it publishes to."""
    folder = tmp_path / "shared"
    outputs = [
        {"path": f"sqlite:///{folder}/shop.db", "table": "forecasts"},
        f"{folder}/{{dataset}}/{{origin}}.csv",
    ]
    publish(project, outputs=outputs)
    return folder


def clone_of(project, name="clone"):
    """What git would bring: the settings and the source, with no registry."""
    clone = make_project(project.root.with_name(name), DATA[:1024], MODELS)
    shutil.copy(project.params, clone.params)
    return clone


def test_an_experiment_reports_its_gain_and_changes_nothing_else(project, shared, monkeypatch):
    watched = (shared, project.registry, project.forecasts("waves"))
    before = [contents(folder) for folder in watched]
    project.report.write_text("Of production.")
    monkeypatch.setenv("DVC_EXP_BASELINE_REV", "abc")
    monkeypatch.setenv("DVC_ROOT", str(project.root))
    temporary = clone_of(project)
    for place in (project, temporary):
        change(place, 1024, promotion={"mode": "auto"})
        run_stages(place)
        report.run(place)
        assert read_json(place.gains("waves"))["h6"]["gain_over_production"] > 0.3
        assert what_happened(place, "waves", 6).endswith("An experiment releases nothing.")
    assert [contents(folder) for folder in watched] == before
    assert not temporary.registry.exists() and project.report.read_text() == "Of production."


def test_a_promotion_does_not_publish_under_the_settings_that_an_experiment_left(
    project, shared, monkeypatch
):
    before = contents(project.forecasts("waves"))
    with monkeypatch.context() as patch:
        patch.setenv("DVC_EXP_BASELINE_REV", "abc")
        patch.setenv("DVC_ROOT", str(project.root))
        night(project, outputs=[])
    with pytest.raises(NightcastError, match="holds an experiment with other data, horizons or outputs"):
        command("registry", "promote", "waves")
    assert contents(project.forecasts("waves")) == before


def test_a_clone_writes_no_output_until_it_claims_them_and_then_the_first_owner_stops(project, shared):
    before = contents(shared)
    clone = clone_of(project)
    run_stages(clone)
    assert contents(shared) == before
    assert str(project.registry) in alerts(clone)["foreign"]
    assert len(releases.claim(clone)) == 2
    assert set(table(shared / "shop.db")["origin"]) == {str(DATA.index[1000]), str(DATA.index[1024])}
    assert len(list(shared.glob("waves/*.csv"))) == 2 and not alerts(clone)
    before = contents(shared)
    releases.promote(project, "waves", 6)
    assert contents(shared) == before and str(clone.registry) in alerts(project)["foreign"]


def test_a_clone_moves_no_alias_in_wandb(project, shared, monkeypatch):
    moved = []
    monkeypatch.setattr(Mirror, "decision", lambda _, horizon, event, aliased: moved.append(set(aliased)))
    run_stages(clone_of(project))
    releases.promote(project, "waves", 6)
    assert moved == [set(), {"production", "staging"}]


def test_a_copied_folder_is_not_the_owner_and_a_moved_one_is(project, shared, tmp_path):
    copy = Project(shutil.copytree(project.root, tmp_path / "copy"))
    releases.promote(copy, "waves", 6)
    assert set(table(shared / "shop.db")["version"]) == {1}
    moved = Project(project.root.rename(tmp_path / "moved"))
    releases.promote(moved, "waves", 6)
    assert set(table(shared / "shop.db")["version"]) == {2}


def test_outputs_from_before_the_marks_stay_with_their_project(project, shared):
    (project.registry / "identity.json").unlink()
    next(shared.rglob(".nightcast-owner-*")).unlink()
    with closing(sqlite3.connect(shared / "shop.db")) as connection:
        connection.execute("drop table nightcast_owners")
    before = contents(shared)
    clone = clone_of(project)
    run_stages(clone)
    assert contents(shared) == before and "did not publish" in alerts(clone)["foreign"]
    releases.promote(project, "waves", 6)
    assert set(table(shared / "shop.db")["version"]) == {2} and not alerts(project)
    assert set(pd.read_csv(next(shared.glob("waves/*.csv")))["version"]) == {2}


def test_a_git_clone_of_a_project_that_has_run_fills_no_new_output_but_those_in_its_folder(project, tmp_path):
    change(project, outputs=[f"{tmp_path}/new.csv", "exports/mine.csv"])
    project.dvc_lock.write_text("schema: '2.0'\nstages:\n  promote@waves: {cmd: x}\n")
    shell(project.root, "git", "add", "-A")
    shell(project.root, "git", "-c", "user.name=ann", "-c", "user.email=ann@localhost", "commit", "-m", "Run")
    shell(tmp_path, "git", "clone", project.root, "clone")
    clone = Project(tmp_path / "clone")
    run_stages(clone)
    assert not (tmp_path / "new.csv").exists() and "this is a clone" in alerts(clone)["foreign"]
    assert [file.name for file in (clone.root / "exports").iterdir()] == ["mine.csv"]


def test_in_a_pulled_registry_a_run_moves_no_alias_and_publishes_nothing(project, shared, tmp_path):
    clone = clone_of(project)
    for place in (project, clone):
        config = f"[core]\nremote = store\n['remote \"store\"']\nurl = {tmp_path / 'store'}\n"
        (place.root / ".dvc/config.local").write_text(config)
    remote.push_registry(project)
    remote.pull_registry(clone)
    assert shadow_forecast(store(clone)).equals(shadow_forecast(store(project)))
    before = contents(shared)
    assert night(clone, promotion={"mode": "auto"}) == store(project).read()
    assert contents(shared) == before
    releases.claim(clone)
    assert night(clone).aliased("production")["model"] == "ridge"
    assert table(shared / "shop.db")["version"].iloc[-1] == 3


def test_a_promotion_and_a_rollback_reach_every_view_at_once(project, shared):
    night(project, 1024, promotion={"mode": "staging"})
    report.run(project)
    client = service(project)
    assert "Promote the staged version" in client.get("/models").text
    for action, version in (("promote", 3), ("rollback", 1)):
        command("registry", action, "waves", "--reason", f"Ann wants {version}.")
        served = pd.DataFrame(client.get("/forecast/waves").json())
        files = (project.forecast_file("waves", 6), max(shared.glob("waves/*.csv")))
        for rows in (table(shared / "shop.db")[-18:], *map(pd.read_csv, files)):
            assert set(rows["version"]) == {version}
            assert rows["forecast"].tolist() == pytest.approx(served["forecast"].tolist())
        assert "Promote the staged version" not in client.get("/models").text
        assert f"Ann wants {version}." in client.get("/").text
        assert f"version {version} by hand" in what_happened(project, "waves", 6)
        assert read_json(project.decisions("waves"))[0]["production"]["version"] == version


def test_a_promotion_stands_and_fails_loudly_if_an_output_cannot_follow(project):
    change(project, outputs=["params.yaml/a.csv"])
    plan.run(project)
    with pytest.raises(NightcastError, match=r"registry has changed.*not written to params.yaml/a.csv"):
        command("registry", "promote", "waves")
    assert store(project).read().aliases["production"] == 2


def test_a_rollback_past_a_change_of_settings_says_what_the_forecast_lacks(project):
    night(project, hierarchy=[[]], quantiles=[0.9], promotion={"mode": "auto"})
    assert not alerts(project)
    releases.rollback(project, "waves", 6)
    assert "lacks the rows of the `hierarchy` and the columns of `quantiles`" in alerts(project)["settings"]


def test_a_horizon_that_was_removed_is_no_longer_served(project):
    client = service(project)
    assert len(client.get("/forecast/waves").json()) == 3 * 6
    night(project, horizons=[12])
    assert len(client.get("/forecast/waves").json()) == 3 * 12
    assert [model["horizon"] for model in client.get("/models").json()] == [12]
    assert len(command("forecast", "waves").stdout.splitlines()) == 1 + 3 * 12


@pytest.mark.parametrize("mode", ["approve", "staging", "never"])
def test_the_gate_judges_under_every_mode(project, mode):
    change(project, promotion={"mode": mode, "keep": 5})
    plan.run(project)
    promote.run(project, "waves")
    decision = read_json(project.decisions("waves"))[0]["decision"]
    assert decision["verdict"] == "better" and decision["figures"]["p_value"] < 0.05
    assert store(project).read().aliases == {"production": 1, "staging": 2}
    first, second = json.loads(command("registry", "list", "--json").stdout)
    assert (second["verdict"], second["gate"]["against"]) == ("better", 1)
    assert second["gate"]["figures"]["gain"] == pytest.approx(decision["figures"]["gain"])
    assert first["verdict"] == "unopposed"


def test_a_shadow_is_scored_beside_a_production_that_goes_on_learning(project, shared):
    shadows = [shadow_forecast(store(project))]
    for rows in (1024, 1048):
        index = night(project, rows)
        champion = index.aliased("production")
        assert (champion["model"], champion["seen_until"]) == (
            "seasonal_naive",
            DATA.index[rows - 1].isoformat(),
        )
        assert not alerts(project)
        shadows.append(shadow_forecast(store(project)))
    published = table(shared / "shop.db")
    assert published["version"].unique().tolist() == [1, 4, 6]

    def wape(rows):
        actual = DATA.stack()[
            list(zip(pd.to_datetime(rows["ds"]), rows["unique_id"], strict=True))
        ].to_numpy()
        return (rows["forecast"] - actual).abs().sum() / actual.sum()

    rows = json.loads(command("accuracy", "waves", "--by", "version", "--json").stdout)
    roles = {1: "production", 2: "shadow", 3: "shadow", 4: "production"}
    assert {row["version"]: row["role"] for row in rows} == roles
    assert [row["wape"] for row in rows[1:3]] == pytest.approx([wape(shadow) for shadow in shadows[:2]])
    assert rows[2]["production_wape"] == rows[3]["wape"] == pytest.approx(wape(published[18:36]))
    record = shadow_record(TrackRecord(store(project), *latest_panel(project, "waves", 6)))
    assert (record["versions"], record["forecasts"], record["n"]) == ([2, 3], 2, 36)
    assert record["wape"] == pytest.approx(wape(pd.concat(shadows[:2])))
    assert record["sentence"] in command("accuracy", "waves", "--by", "version").stdout

    assert releases.promote(project, "waves", 6)["verdict"] == "better"
    assert night(project, 1072).aliases == {"production": 7, "staging": 7}


def test_any_version_forecasts_on_request_and_replaces_nothing(project, shared):
    before = contents(project.registry), contents(shared)
    expected = shadow_forecast(store(project))["forecast"].tolist()
    client = service(project)
    for version in ("staging", "2"):
        command("forecast", "waves", "--version", version, "-o", "asked.csv")
        served = pd.DataFrame(client.get("/forecast/waves", params={"version": version}).json())
        for rows in (pd.read_csv("asked.csv"), served):
            assert set(rows["version"]) == {2} and rows["forecast"].tolist() == pytest.approx(expected)
    assert client.get("/forecast/waves").json()[0]["version"] == 1
    for place in (
        [f"sqlite:///{shared}/shop.db", "--table", "forecasts"],
        [next(shared.glob("waves/*.csv"))],
    ):
        with pytest.raises(UserError, match="gets the nightly forecast"):
            command("forecast", "waves", "--version", "staging", "-o", *place)
    assert (contents(project.registry), contents(shared)) == before


@pytest.mark.parametrize(("version", "named"), [("9", "no version 9"), ("stagin", "'stagin' is no version")])
def test_a_wrong_version_is_named_and_changes_nothing(project, version, named):
    before = contents(project.registry)
    for words in (["forecast"], ["registry", "promote"]):
        with pytest.raises(UserError, match=named):
            command(*words, "waves", "--version", version)
    with pytest.raises(UserError, match="not 'prod'"):
        releases.promote(project, "waves", 6, alias="prod")
    answer = service(project).get("/forecast/waves", params={"version": version})
    assert answer.status_code == 404 and named in answer.json()["detail"]
    assert contents(project.registry) == before


@pytest.mark.parametrize(("rows", "is_warned"), [(900, True), (999, True), (1000, False), (1024, False)])
def test_a_forecast_of_rows_that_the_model_has_learned_from_has_a_warning(project, rows, is_warned):
    DATA[:rows].to_csv("other.csv")
    said = command("forecast", "waves", "--input", "other.csv").stderr
    assert (f"warning: The forecast starts at {DATA.index[rows].date()}" in said) == is_warned
