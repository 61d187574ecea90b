"""`nightcast doctor`, against servers on loopback."""

import socket
import threading

import pytest

from pipeline.cli import doctor
from pipeline.config.policies import Tracking
from pipeline.files import write_text
from pipeline.notices import Notice
from pipeline.project import Project
from pipeline.runner import diagnosis
from pipeline.tracking.account import diagnose
from tests.making import make_project, shell, waves
from tests.tracking.standin import StandIn


@pytest.fixture(autouse=True)
def stranger(monkeypatch, tmp_path):
    """A user with no settings of their own."""
    for name in (
        "WANDB_API_KEY",
        "WANDB_IDENTITY_TOKEN_FILE",
        "WANDB_MODE",
        "PREFECT_API_URL",
        "PREFECT_API_KEY",
    ):
        monkeypatch.delenv(name, raising=False)
    for name in ("NETRC", "WANDB_CONFIG_DIR", "WANDB_CACHE_DIR", "PREFECT_HOME"):
        monkeypatch.setenv(name, str(tmp_path / name))


def test_each_fault_gets_a_line_that_says_what_to_mend(tmp_path, monkeypatch):
    project = make_project(tmp_path / "p", waves(), {"naive": {}}, tracking={"mode": "online"})
    (project.root / "waves.csv").rename(project.root / "wave.csv")
    write_text(project.registry / "waves/h6/index.json", "{")
    write_text(
        project.root / ".dvc/config.local", f"[core]\nremote = r\n['remote \"r\"']\nurl = {tmp_path}/gone\n"
    )
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("PREFECT_API_URL", f"http://me:secret@127.0.0.1:{closed.getsockname()[1]}/api")
        output = shell(project.root, "nightcast", "doctor", code=1).stdout
    faults = [line for line in output.splitlines() if line.startswith("  mend")][-5:]
    advice = ["Did you mean 'wave.csv'", "Restore it", "dvc push", "Start the server", "wandb login"]
    assert all(text in line for text, line in zip(advice, faults, strict=True)), output
    assert "CPU cores" in output and "secret" not in output


def test_a_new_project_has_nothing_to_mend(sample_project):
    checks = diagnosis.diagnose_project, diagnosis.diagnose_dvc, diagnosis.diagnose_remote
    assert [notice for check in checks for notice in check(Project(sample_project)) if notice.is_fault] == []


def test_wandb_is_asked_only_when_runs_go_to_it(tmp_path, monkeypatch):
    server = StandIn()
    monkeypatch.setenv("WANDB_BASE_URL", server.url)
    monkeypatch.setenv("WANDB_API_KEY", "0" * 40)
    try:
        assert not diagnose(Project(tmp_path), [Tracking(mode="offline")], 30).is_fault and not server.calls
        assert diagnose(Project(tmp_path), [Tracking()], 30) == Notice.note(
            "Runs go to W&B, by default under team."
        )
        server.refused = {"Viewer", "GetViewer", "GetDefaultEntity"}
        notice = diagnose(Project(tmp_path), [Tracking()], 30)
        assert notice.is_fault and "wandb login" in notice.text
    finally:
        server.close()


def test_a_check_that_hangs_is_a_fault_and_holds_up_no_other(sample_project, monkeypatch):
    released = threading.Event()
    monkeypatch.chdir(sample_project)
    monkeypatch.setattr(doctor, "CHECK_SECONDS", 0.01)
    for name in ("diagnose_project", "diagnose_dvc", "diagnose_remote"):
        monkeypatch.setattr(diagnosis, name, lambda project: released.wait() and [])
    for name in ("_prefect", "_tracking"):
        monkeypatch.setattr(doctor, name, lambda project: [])
    findings = dict(doctor.examine())
    released.set()
    assert "No answer came" in findings["Remote"][0].text and "W&B" in findings
