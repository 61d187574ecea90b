"""The week of docs/releasing.md, with the real commands, git, DVC and Prefect."""

import io
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from prefect.artifacts import Artifact

import flows
from pipeline.registry.store import ModelVersions
from tests.making import make_project, shell, waves
from tests.registry.test_production import change, command, contents, table

DATA = waves(1100)
GUIDE = Path(__file__).parents[2] / "docs/releasing.md"


def git(folder, *arguments):
    shell(folder, "git", "-c", "user.name=ann", "-c", "user.email=ann@localhost", *arguments)


def pull_request(production, name, model):
    """The guide's job on a clone with another model, which is committed there. Give the clone and the job's result."""
    git(production.root.parent, "clone", production.root, name)
    clone = type(production)(production.root.with_name(name))
    change(clone, models=[model])
    git(clone.root, "commit", "-m", f"Use {model}", "params.yaml")
    script = re.search(r"^```bash\n(.*?)^```", GUIDE.read_text(), re.M | re.S)[1]
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    job = subprocess.run(
        ["bash", "-c", script], cwd=clone.root, env=environment, capture_output=True, text=True
    )
    return clone, job


@pytest.mark.end_to_end
def test_a_team_experiments_compares_shadows_approves_and_rolls_back(client, tmp_path, monkeypatch):
    source = tmp_path / "waves.csv"
    database = tmp_path / "shop.db"
    project = make_project(
        tmp_path / "production",
        DATA[:0],
        {"naive": {}, "seasonal_naive": {}, "ridge": {}},
        source=str(source),
        models=["seasonal_naive"],
        promotion={"mode": "approve"},
        outputs=[{"path": f"sqlite:///{database}", "table": "forecasts"}],
    )
    store = ModelVersions(project.registry, "waves", 6)
    monkeypatch.chdir(project.root)
    for key, value in (("user.name", "ann"), ("user.email", "ann@localhost")):
        git(project.root, "config", key, value)
    shell(project.root, "dvc", "remote", "add", "--default", "backup", tmp_path / "remote")

    def night(rows):
        DATA[:rows].to_csv(source)
        return flows.retrain(push=True)

    def published():
        """By the rows that each forecast came after, its version."""
        origins = table(database).groupby("origin")["version"].agg(lambda versions: versions.unique().item())
        return {DATA.index.get_loc(origin): version for origin, version in origins.items()}

    def latest_forecast():
        return table(database)["forecast"][-18:].tolist()

    def last_season(rows):
        return pytest.approx(DATA[rows - 24 : rows - 18].to_numpy().ravel("F").tolist(), rel=1e-5)

    night(1000)
    git(project.root, "add", "-A")
    git(project.root, "commit", "-m", "The first night")
    assert published() == {1000: 1} and latest_forecast() == last_season(1000)

    def production():
        return database.read_bytes(), contents(project.registry), contents(project.forecasts("waves"))

    # Monday: one experiment in a temporary folder, and one in the workspace.
    before = production()
    for model, place in (("naive", ["--temp"]), ("ridge", [])):
        setting = f"datasets.waves.models=[{model}]"
        shell(project.root, "dvc", "exp", "run", *place, "--name", model, "-S", setting)
        assert production() == before
    shown = pd.read_csv(io.StringIO(shell(project.root, "dvc", "exp", "show", "--csv").stdout))
    gains = shown.set_index("Experiment")["h6.gain_over_production"]
    assert gains["naive"] < -1 and gains["ridge"] > 0.3
    git(project.root, "checkout", ".")

    # Tuesday: a pull request that fails, and one that passes and is merged.
    _, job = pull_request(project, "failing", "naive")
    assert job.returncode == 1 and re.search(r"\| \*\*(unfit|worse)\*\* \|", job.stdout), job.stderr
    clone, job = pull_request(project, "passing", "ridge")
    assert job.returncode == 0, job.stderr
    comment = (clone.root / "comparison.md").read_text()
    assert "| `ridge` | `seasonal_naive`, version 1 |" in comment and "| better |" in comment
    assert f"| {gains['ridge']:+.1%} |" in comment
    assert production() == before and ModelVersions(clone.registry, "waves", 6).read() == store.read()
    git(project.root, "pull", "--ff-only", clone.root)

    # Two nights with a shadow, on which production's own recipe goes on.
    for rows in (1024, 1048):
        assert night(rows)["alerts"] == []
        assert latest_forecast() == last_season(rows)
    assert published() == {1000: 1, 1024: 3, 1048: 5}
    assert re.search(r"verdict\W+better", Artifact.get(key="decision-waves-h6").data)
    rows = json.loads(command("accuracy", "waves", "--by", "version", "--json").stdout)
    assert {row["version"]: row["role"] for row in rows} == {1: "production", 2: "shadow", 3: "production"}
    assert rows[1]["gain"] == pytest.approx(1 - rows[1]["mase"] / rows[2]["mase"])
    staged = pd.read_csv(io.StringIO(command("forecast", "waves", "--version", "staging").stdout))

    # Saturday and Sunday.
    assert flows.promote(dataset="waves", reason="Won its night")["verdict"] == "better"
    assert published() == {1000: 1, 1024: 3, 1048: 4}
    assert latest_forecast() == pytest.approx(staged["forecast"].tolist())
    flows.rollback(dataset="waves", reason="Too low on Mondays")
    assert published() == {1000: 1, 1024: 3, 1048: 5} and latest_forecast() == last_season(1048)
    assert [alert["kind"] for alert in night(1072)["alerts"]] == ["hold"]
    assert published()[1072] == 5 and latest_forecast() == last_season(1072)
