"""Whether a run goes to W&B, stays on this disk or is not kept; and for `doctor`, whether W&B will take it.

Only the client knows its host and where it keeps a login, so it is asked, in a child process.
"""

import json
import os
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import NamedTuple

from pipeline.config.policies import Tracking
from pipeline.errors import NightcastError
from pipeline.files import read_json, write_json
from pipeline.notices import Notice, has_runner
from pipeline.privacy import turn_off_usage_reports
from pipeline.project import Project
from pipeline.registry.identity import production_registry

_PAUSE_SECONDS = 3600
# The client's import and start, on a busy machine.
_START_SECONDS = 60


class Destination(NamedTuple):
    mode: str
    """`online`, `offline` or `disabled`."""
    reason: str = ""
    """Why it is offline, as words that follow "since"."""


@dataclass(frozen=True)
class Account:
    """What the client has found in its variables and files. No server is asked."""

    mode: str = "online"
    """As `wandb offline` and its like have set it."""
    login_fault: str = ""
    """Empty for a user who has logged in."""


def home_of(project: Project) -> Path:
    """The folder that holds wandb/. An experiment's temporary one lacks the user's settings, and does not last."""
    return production_registry(project).parent


def destination(project: Project, settings: Tracking) -> Destination:
    """params.yaml decides, or else the user's settings of the client, or else whether there is a login."""
    if settings.mode in ("offline", "disabled"):
        return Destination(settings.mode, f"tracking.mode is {settings.mode}")
    if settings.mode == "auto":
        # The variable outranks the client's files, and reading it here saves starting the client.
        if (mode := os.environ.get("WANDB_MODE")) in ("offline", "disabled"):
            return Destination(mode, f"WANDB_MODE is {mode}")
        account = account_of(project)
        if account.mode != "online":
            return Destination(account.mode, f"`wandb {account.mode}` is in force")
        if account.login_fault:
            return Destination("offline", account.login_fault)
    if _is_paused(project):
        return Destination("offline", "W&B did not take a run in the last hour")
    return Destination("online")


def account_of(project: Project) -> Account:
    """The stages of one run share one answer, which `forget_account` ends."""
    if not has_runner():
        return _ask_for_account(project)
    with suppress(OSError, NightcastError):
        return Account(**read_json(_account_file(project)))
    account = _ask_for_account(project)
    with suppress(OSError):
        write_json(_account_file(project), asdict(account))
    return account


def forget_account(project: Project) -> None:
    _account_file(project).unlink(missing_ok=True)


def _account_file(project: Project) -> Path:
    return project.scratch / "tracking/account.json"


def pause(project: Project) -> None:
    """Stay offline for an hour, so that an outage costs one wait and not one for each stage."""
    _pause_file(project).touch()


def resume(project: Project) -> None:
    _pause_file(project).unlink(missing_ok=True)


def _is_paused(project: Project) -> bool:
    file = _pause_file(project)
    return file.exists() and time.time() - file.stat().st_mtime < _PAUSE_SECONDS


def _pause_file(project: Project) -> Path:
    return home_of(project) / "wandb/paused"


def diagnose(project: Project, settings: list[Tracking], seconds: int) -> Notice:
    """The server is asked only if runs are to go to it."""
    reasons = dict(destination(project, tracking) for tracking in settings)
    if "online" in reasons:
        if fault := account_of(project).login_fault:
            return Notice.fault(f"Tracking is online, but {fault}.")
        try:
            entity = _ask(project, "entity", seconds)
        except ChildProcessError as error:
            advice = "Check the connection and WANDB_BASE_URL, or use `wandb login --relogin`."
            return Notice.fault(f"W&B cannot be used ({error}). {advice}")
        return Notice.note(f"Runs go to W&B, by default under {entity}.")
    if "offline" in reasons:
        return Notice.note(
            f"Runs are kept in wandb/, since {reasons['offline']}. `nightcast registry sync` uploads them."
        )
    return Notice.note("Tracking is off.")


def _ask_for_account(project: Project) -> Account:
    try:
        return Account(**json.loads(_ask(project, "account")))
    except ChildProcessError as error:
        return Account(login_fault=f"the W&B client cannot use its settings ({error})")


def _ask(project: Project, question: str, seconds: int = 0) -> str:
    """The client retries a server for minutes, and only a process can be stopped at any point."""
    turn_off_usage_reports()
    try:
        result = subprocess.run(
            [sys.executable, "-m", __name__, question, str(seconds)],
            cwd=home_of(project),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
            timeout=seconds + _START_SECONDS,
        )
    except subprocess.TimeoutExpired:
        raise ChildProcessError("it did not answer") from None
    if result.returncode:
        raise ChildProcessError(result.stdout.strip() or f"its client ended with code {result.returncode}")
    return result.stdout.strip()


def _answer(question: str, seconds: int) -> str:
    import wandb
    from wandb.sdk import wandb_setup
    from wandb.sdk.lib import wbauth

    if question == "entity":
        return str(wandb.Api(timeout=seconds).default_entity)
    settings = wandb_setup.singleton().settings
    # `wandb.login` looks in the same way, but then rewrites the user's settings.
    login = wbauth.authenticate_session(host=settings.base_url, source="nightcast", prompt=False)
    mode = "offline" if settings.mode == "dryrun" else settings.mode
    account = Account(
        mode if mode in ("offline", "disabled") else "online",
        "" if login else "nobody has used `wandb login` or set WANDB_API_KEY",
    )
    return json.dumps(asdict(account))


def one_line(error: Exception) -> str:
    return " ".join(str(error).split())[:300].rstrip(".") or type(error).__name__


if __name__ == "__main__":
    try:
        print(_answer(sys.argv[1], int(sys.argv[2])))
    except Exception as error:  # the client has exceptions of many kinds
        print(one_line(error), flush=True)
        os._exit(1)
