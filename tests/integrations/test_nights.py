"""Whole nights between two tables, with the real commands, DVC and Prefect."""

import zlib
from contextlib import suppress
from urllib.parse import quote

import httpx
import pandas as pd
import pytest

from benchmarks.serving import serving
from pipeline.config.editing import editing
from pipeline.errors import UserError
from pipeline.project import Project
from pipeline.scaffold import create_project
from pipeline.stages import plan
from tests.integrations.databases import PASSWORD, free_port
from tests.making import make_project, run_stages, shell, waves

ROWS = waves(630)


@pytest.fixture(autouse=True)
def own_prefect(tmp_path, monkeypatch):
    for name in ("PREFECT_API_URL", "PREFECT_API_KEY", "PREFECT_PROFILE", "PREFECT_PROFILES_PATH"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("PREFECT_HOME", str(tmp_path / "prefect"))


def origins(database):
    found = database.read("select origin, count(*) from forecasts group by 1 order by 1")
    return [(pd.Timestamp(origin), count) for origin, count in found.to_numpy().tolist()]


@pytest.mark.end_to_end
def test_a_flow_reads_a_table_that_grows_and_writes_a_table_of_forecasts(on_sqlite, tmp_path):
    ROWS[:600].to_sql("waves", on_sqlite.engine)
    source, output = ({"path": on_sqlite.url, "table": name} for name in ("waves", "forecasts"))
    project = make_project(
        tmp_path / "shop", ROWS[:0], {"naive": {}}, source=source, outputs=[output], split={"train": 0.7}
    )
    run_stages(project)
    ROWS[600:624].to_sql("waves", on_sqlite.engine, if_exists="append")
    shell(project.root, "python", "-m", "flows", "retrain")
    assert origins(on_sqlite) == [(ROWS.index[600], 18), (ROWS.index[624], 18)]
    latest = on_sqlite.read("select forecast from forecasts order by origin, unique_id, ds")["forecast"][18:]
    assert latest.tolist() == pytest.approx(
        pd.read_csv(project.forecast_file("waves", 6))["forecast"].tolist()
    )


@pytest.mark.parametrize("key", ["source", "future"])
def test_a_password_typed_into_the_settings_stops_the_plan_before_it_is_copied(key, tmp_path):
    given = {key: {"path": "postgresql://ann:7f3a9c@127.0.0.1:1/shop", "table": "waves"}}
    project = make_project(tmp_path / "shop", ROWS, {"naive": {}}, known=["a"], **given)
    with pytest.raises(UserError, match=f"{key}.*holds a password") as refusal:
        plan.run(project)
    holding = [file for file in tmp_path.rglob("*") if file.is_file() and b"7f3a9c" in file.read_bytes()]
    assert holding == [project.params] and "7f3a9c" not in str(refusal.value)


@pytest.mark.slow
def test_nights_on_postgres_leave_its_password_nowhere(on_postgres, postgres, tmp_path, monkeypatch):
    project, said = Project(tmp_path / "shop"), []
    literal = on_postgres.url.replace("$SHOP_PASSWORD", quote(PASSWORD, safe=""))

    def run(*command, code=0):
        result = shell(project.root, *command, code=code)
        said.append(result.stdout + result.stderr)
        return said[-1]

    create_project(project.root, empty=True)
    ROWS[:600].to_sql("waves", on_postgres.engine)
    assert "holds a password" in run("nightcast", "add", literal, "--table", "waves", code=2)
    run("nightcast", "add", on_postgres.url, "--table", "waves", "--horizons", "6", "--name", "waves")
    with editing(project.params) as content:
        content["models"] = {"naive": {}, "ridge": {}}
        braces = on_postgres.url.replace("$SHOP_PASSWORD", "${SHOP_PASSWORD}")  # DVC's own syntax
        content["datasets"]["waves"]["outputs"] = [{"path": braces, "table": "forecasts"}]
    run("python", "-m", "flows", "retrain")
    ROWS[600:624].to_sql("waves", on_postgres.engine, if_exists="append")
    run("python", "-m", "flows", "retrain")
    run("python", "-m", "flows", "forecast")
    assert origins(on_postgres) == [(ROWS.index[600], 18), (ROWS.index[624], 18)]
    run("dvc", "repro")
    run("nightcast", "forecast", "waves", "-o", on_postgres.url, "--table", "asked")
    run("nightcast", "forecast", "waves", "-o", literal, "--table", "asked", code=2)
    with serving(project) as address:
        paths = ("forecast/waves", "models", "metrics")
        said += [httpx.get(f"{address}/{path}", trust_env=False).raise_for_status().text for path in paths]

    # A database that is down fails its own dataset alone.
    monkeypatch.setenv("DOWN_URL", literal.replace(f":{postgres}/", f":{free_port()}/"))
    with editing(project.params) as content:
        content["datasets"]["down"] = {"source": {"path": "$DOWN_URL", "table": "waves"}, "horizons": [6]}
    ROWS[624:625].to_sql("waves", on_postgres.engine, if_exists="append")
    assert "in 3 attempts" in " ".join(run("nightcast", "run", code=1).split())
    assert origins(on_postgres)[-1] == (ROWS.index[625], 18)

    settings = project.params.read_text()
    project.params.write_text(settings.replace(on_postgres.url, literal))
    assert "holds a password" in run("nightcast", "run", code=2)
    assert "holds a password" in run("dvc", "repro", code=255)
    project.params.write_text(settings)

    stored = {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()}
    assert {".wandb", ".db", ".lock", ".html", ".log"} <= {file.suffix for file in stored}
    for file in [file for file in stored if ".git" in file.parts]:
        with suppress(zlib.error):
            stored[file] = zlib.decompress(stored[file])
    # The password's end is spelled the same in a URL and out of one.
    mark = PASSWORD[-6:]
    assert [file for file, content in stored.items() if mark.encode() in content] == []
    assert [text for text in said if mark in text] == []
