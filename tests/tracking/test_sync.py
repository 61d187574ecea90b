import subprocess
import sys

import pytest
from typer.testing import CliRunner

from pipeline.cli import app
from pipeline.errors import NightcastError, UserError
from pipeline.files import write_json
from pipeline.registry.identity import changing_identity
from pipeline.registry.store import ModelVersions
from pipeline.tracking.mirror import QUEUE, mirror_for
from pipeline.tracking.uploader import client_environment, record_queued
from tests.registry.nights import night
from tests.tracking.test_mirror import configure


@pytest.fixture
def store(project, monkeypatch):
    """Three nights offline, each of which promoted a version."""
    project.params.write_text("{}")
    write_json(project.plan / "index.json", {"datasets": ["shop"]})
    configure(project, mode="offline", timeout=60)
    monkeypatch.chdir(project.root)
    monkeypatch.setenv(QUEUE, "1")
    store = ModelVersions(project.registry, "shop", 6)
    for _ in range(3):
        event = night(store)
        with mirror_for(project, "shop", "promote", "promote-h6") as mirror:
            mirror.decision(6, event, dict.fromkeys(["staging", "production"], store.path(event["version"])))
    return store


def sync():
    return CliRunner().invoke(app, ["registry", "sync"], catch_exceptions=False).output


def weights(server, alias):
    return server.uploads[f"/{server.aliases['shop-h6', alias]}/weights.safetensors"]


def test_whatever_order_the_runs_arrive_in_the_aliases_end_as_in_the_registry(project, store, server):
    record_queued(project)
    [newest] = [run for run in project.root.glob("wandb/offline-run-*") if holds(run, b"weights 3")]
    command = [sys.executable, "-m", "wandb", "sync", newest]
    subprocess.run(command, check=True, timeout=300, env=client_environment(project, "online"))
    (project.root / "wandb/paused").touch()
    output = sync()
    assert "Runs uploaded: 2." in output and "production is version 3, staging is version 3" in output
    assert weights(server, "production") == weights(server, "staging") == b"weights 3"
    assert weights(server, "version-1") == b"weights 1" and not (project.root / "wandb/paused").exists()
    assert server.sent("LinkArtifact")[-1]["artifactID"] == server.aliases["shop-h6", "production"]
    store.rollback("Why.")
    assert "Runs uploaded: 0." in sync()
    assert (weights(server, "production"), weights(server, "staging")) == (b"weights 2", b"weights 3")


def test_a_clone_sets_no_alias(project, store, server):
    with changing_identity(project) as identity:
        identity.role = "clone"
    sync()
    assert not server.aliases


def holds(run, content):
    return any(file.read_bytes() == content for file in run.rglob("*") if file.is_file())


def test_a_server_that_is_down_is_an_error_and_the_runs_stay(project, store, server):
    record_queued(project)
    configure(project, mode="offline", timeout=0.5)
    server.close()
    with pytest.raises(NightcastError, match=r"took 0 of 3 offline runs.*\n.*aliases of shop at horizon 6"):
        sync()
    assert len(list(project.root.glob("wandb/offline-run-*"))) == 3


def test_a_user_who_has_not_logged_in_is_told_to(store):
    with pytest.raises(UserError, match="wandb login"):
        sync()
