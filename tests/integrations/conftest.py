import shutil

import pytest

from pipeline import releases
from pipeline.project import Project
from tests.integrations.databases import (  # noqa: F401
    database,
    mariadb,
    on_duckdb,
    on_mariadb,
    on_postgres,
    on_sqlite,
    postgres,
)
from tests.making import make_project, run_stages, waves


@pytest.fixture(scope="session")
def trained(tmp_path_factory):
    """`waves` at horizons 6 and 12. At 6, production has moved on from the last value to the ridge."""
    folder = tmp_path_factory.mktemp("integrations") / "project"
    project = make_project(
        folder, waves(), {"naive": {}, "ridge": {}}, horizons=[6, 12], split={"train": 0.7}
    )
    run_stages(project)
    for model in ("naive", "ridge"):
        releases.promote(project, "waves", 6, model=model, force=True)
    return project


@pytest.fixture
def project(trained, tmp_path, monkeypatch):
    """A copy to change, as the working folder."""
    monkeypatch.chdir(shutil.copytree(trained.root, tmp_path / "project"))
    return Project(tmp_path / "project")
