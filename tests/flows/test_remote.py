import shutil

import pytest
from typer.testing import CliRunner

from pipeline import releases
from pipeline.cli import app
from pipeline.errors import NightcastError, UserError
from pipeline.registry import remote
from pipeline.registry.store import ModelVersions
from tests.flows.projects import make_project, run_stages


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """Version 2 is in production, after version 1."""
    project = make_project(tmp_path_factory.mktemp("trained"), models={"ridge": {}, "seasonal_naive": {}})
    run_stages(project)
    releases.promote(project, "shop", 6, model="seasonal_naive", force=True)
    return project


@pytest.fixture
def pair(trained, tmp_path):
    """Two projects that share the remote `store`. Only the first has a registry."""
    projects = [make_project(tmp_path / name) for name in ("here", "there")]
    for project in projects:
        config = f"[core]\nremote = store\n['remote \"store\"']\nurl = {tmp_path / 'store'}\n"
        (project.root / ".dvc/config.local").write_text(config)
    shutil.copytree(trained.registry, projects[0].registry)
    return projects


def store(project):
    return ModelVersions(project.registry, "shop", 6)


def files(project):
    """Each registry's identity is its own."""
    copied = (file for file in project.registry.rglob("*") if file.name not in (".lock", "identity.json"))
    return {file.relative_to(project.registry): file.read_bytes() for file in copied if file.is_file()}


def test_a_pull_gives_what_was_pushed_and_a_second_push_copies_no_version(pair, monkeypatch):
    for project, command, copied in ((pair[0], "push", 2), (pair[1], "pull", 2), (pair[0], "push", 0)):
        monkeypatch.chdir(project.root)
        assert f"Versions copied: {copied}." in CliRunner().invoke(app, ["registry", command]).output
    assert files(pair[1]) == files(pair[0])


def test_neither_a_push_nor_a_pull_undoes_a_newer_rollback(pair):
    here, there = pair
    remote.push_registry(here)
    remote.pull_registry(there)
    releases.rollback(there, "shop", 6)
    remote.pull_registry(there)
    remote.push_registry(there)
    with pytest.raises(NightcastError, match="the remote has a newer registry of shop"):
        remote.push_registry(here)
    remote.pull_registry(here)
    assert store(here).read().aliases["production"] == 1


def test_histories_that_went_different_ways_need_force(pair):
    here, there = pair
    remote.push_registry(here)
    remote.pull_registry(there)
    store(here).rollback("one reason")
    store(there).rollback("another")
    remote.push_registry(here)
    for copy in (remote.push_registry, remote.pull_registry):
        with pytest.raises(NightcastError, match="both here and on the remote"):
            copy(there)
    remote.push_registry(there, force=True)
    remote.pull_registry(here, force=True)
    assert store(here).read().history[-1]["reason"] == "another"


def test_a_push_that_is_cut_short_leaves_no_index_and_the_next_completes_it(pair, monkeypatch):
    put = remote._Remote.put

    def cut(self, file, name):
        if file.parent.name == "v2":
            raise OSError("connection lost")
        put(self, file, name)

    with monkeypatch.context() as patch, pytest.raises(NightcastError, match="connection lost"):
        patch.setattr(remote._Remote, "put", cut)
        remote.push_registry(pair[0])
    with pytest.raises(UserError, match="has no registry"):
        remote.pull_registry(pair[1])
    remote.push_registry(pair[0])
    assert remote.pull_registry(pair[1]) == 2


def test_a_pull_mends_a_damaged_version_and_takes_none(pair, tmp_path):
    here, there = pair
    remote.push_registry(here)
    whole = files(here)
    (store(here).path(2) / "weights.safetensors").write_bytes(b"damaged")
    assert remote.pull_registry(here) == 1
    assert files(here) == whole
    next((tmp_path / "store").rglob("weights.safetensors")).write_bytes(b"damaged")
    with pytest.raises(NightcastError, match="is damaged on the remote"):
        remote.pull_registry(there)
    assert store(there).read().versions == []


def test_a_pruned_version_leaves_the_remote(pair, tmp_path):
    remote.push_registry(pair[0])
    with store(pair[0]).changing() as index:
        index.aliases["staging"], index.earlier_production = 2, []
        index.prune(1)
    remote.push_registry(pair[0])
    assert len(list((tmp_path / "store").rglob("weights.safetensors"))) == 1


def test_an_unknown_remote_is_named(pair):
    with pytest.raises(UserError, match="no remote 'elsewhere'"):
        remote.push_registry(pair[0], "elsewhere")
