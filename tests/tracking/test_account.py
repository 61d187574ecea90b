"""Where runs go. Each login is written by the client itself, and only the stand-in is ever called."""

import subprocess
import sys

import pytest

from pipeline.config.policies import Tracking
from pipeline.notices import RUNNER_VARIABLE
from pipeline.tracking.account import destination
from pipeline.tracking.uploader import record_queued
from tests.tracking.test_mirror import promote

KEY = "0" * 40
NO_LOGIN = ("offline", "nobody has used `wandb login` or set WANDB_API_KEY")


def write_login(host=None):
    """As `wandb login` does after it has checked the key, by default for the client's own host."""
    import wandb
    from wandb.sdk.lib import wbauth

    wbauth.write_netrc_auth(host=host or wandb.Settings().base_url, api_key=KEY)


def wandb_command(project, *arguments):
    command = [sys.executable, "-m", "wandb", *arguments]
    subprocess.run(command, cwd=project.root, check=True, capture_output=True, timeout=300)


def test_a_login_at_the_clients_own_host_counts_and_one_at_another_does_not(project):
    write_login("http://127.0.0.1:1")
    assert destination(project, Tracking()) == NO_LOGIN
    write_login()
    assert destination(project, Tracking()).mode == "online"


def test_after_wandb_login_runs_reach_the_server_until_wandb_offline(project, server, monkeypatch):
    monkeypatch.delenv("WANDB_API_KEY")
    wandb_command(project, "login", "--host", server.url, KEY)
    run_id = promote(project)
    assert server.sent("UpsertBucket")[0]["name"] == run_id
    wandb_command(project, "offline")
    assert destination(project, Tracking()) == ("offline", "`wandb offline` is in force")


def test_a_key_that_the_client_refuses_is_given_as_the_reason(project, monkeypatch):
    monkeypatch.setenv("WANDB_API_KEY", "short")
    mode, reason = destination(project, Tracking())
    assert mode == "offline" and "WANDB_API_KEY invalid" in reason


def test_the_stages_of_a_run_share_one_answer_and_the_next_run_asks_again(project, monkeypatch):
    monkeypatch.setenv(RUNNER_VARIABLE, "1")
    assert destination(project, Tracking()) == NO_LOGIN
    write_login()
    assert destination(project, Tracking()) == NO_LOGIN
    record_queued(project)
    assert destination(project, Tracking()).mode == "online"


@pytest.mark.parametrize(
    ("setting", "variable", "mode"),
    [
        ("auto", "offline", "offline"),
        ("auto", "disabled", "disabled"),
        ("offline", "online", "offline"),
        ("online", "offline", "online"),
    ],
)
def test_params_outrank_the_variable_which_outranks_the_login(project, monkeypatch, setting, variable, mode):
    monkeypatch.setenv("WANDB_API_KEY", KEY)
    monkeypatch.setenv("WANDB_MODE", variable)
    assert destination(project, Tracking(mode=setting)).mode == mode
