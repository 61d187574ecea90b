import os
import shutil

import pytest

from pipeline.files import write_json
from pipeline.notices import sent_to, to_terminal
from pipeline.project import Project
from tests.tracking.standin import StandIn


@pytest.fixture(autouse=True)
def stranger(monkeypatch, tmp_path):
    """A user who has never used W&B."""
    for name in [
        name for name in os.environ if name.startswith("WANDB_") and name != "WANDB_ERROR_REPORTING"
    ]:
        monkeypatch.delenv(name)
    for name in ("DVC_EXP_NAME", "DVC_EXP_BASELINE_REV"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    monkeypatch.setenv("WANDB_CONFIG_DIR", str(tmp_path / "config"))


@pytest.fixture
def server(monkeypatch, stranger):
    """The user has logged in to a stand-in."""
    server = StandIn()
    monkeypatch.setenv("WANDB_BASE_URL", server.url)
    monkeypatch.setenv("WANDB_API_KEY", "0" * 40)
    yield server
    server.close()


@pytest.fixture
def project(tmp_path):
    """The files that the mirror reads: a plan, a data description, a bundle, and its copy as version 3."""
    project = Project(tmp_path / "project")
    write_json(project.spec("shop", "dataset"), {"dataset": {"tracking": {"timeout": 60}}})
    description = {"fingerprint": "rows", "card": {"seen_until": ["2024-03-01T00:00:00"]}}
    write_json(project.prepared("shop") / "prepared.json", description)
    manifest = {"id": "b", "model": "dlinear", "horizon": 2, "val_mse": 0.5, "data": {"fingerprint": "rows"}}
    write_json(project.root / "bundle/bundle.json", manifest)
    (project.root / "bundle/weights.safetensors").write_bytes(b"weights")
    write_json(
        project.evaluation("shop") / "leaderboard.json", [{"horizon": 2, "selected": True, "bundle": "b"}]
    )
    shutil.copytree(project.root / "bundle", project.registry / "shop/h2/v3")
    return project


@pytest.fixture(autouse=True)
def as_in_a_stage():
    with sent_to(to_terminal):
        yield
