import shutil

import pytest

from pipeline.project import Project
from pipeline.report.page import render
from tests.making import run_stages
from tests.report import projects


@pytest.fixture(scope="session")
def finished(tmp_path_factory):
    """One night of a dataset with awkward names, a gap and an impossible value. Tests leave it unchanged."""
    root = tmp_path_factory.mktemp("report")
    projects.write_weather(Project(root))
    dataset = {
        "source": {"path": "weather.csv"},
        "horizons": [6],
        "groups": {"late": ["=1+1", "007"]},
        "validation": {"ranges": {"007": {"max": 500}, "=1+1": {"max": 5000, "action": "stop"}}},
    }
    project = projects.planned(root, {"weather": dataset})
    run_stages(project, "weather")
    return project


@pytest.fixture(scope="session")
def page(finished):
    return render(finished)


@pytest.fixture
def project(finished, tmp_path):
    """A copy to change."""
    return Project(shutil.copytree(finished.root, tmp_path / "copy"))
