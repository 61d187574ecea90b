import shutil

import pytest

from pipeline.project import Project
from tests.nights.stores import TODAY, deliver, make_stores, sales


@pytest.fixture(scope="package")
def two_nights(tmp_path_factory):
    project = make_stores(tmp_path_factory.mktemp("stores"))
    for day in (TODAY - 2, TODAY - 1):
        assert deliver(project, sales(day), day).alerts == []
    return project


@pytest.fixture
def project(two_nights, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(two_nights.root, tmp_path / "stores"))
    return Project(tmp_path / "stores")
