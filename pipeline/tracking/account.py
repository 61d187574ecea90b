"""Whether a run goes to W&B, stays on this disk or is not kept, decided without importing wandb; and for `doctor`,
whether W&B will take it."""

import configparser
import netrc
import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlsplit

from pipeline.config.policies import Tracking
from pipeline.notices import Notice
from pipeline.privacy import turn_off_usage_reports
from pipeline.project import Project

_PAUSE_SECONDS = 3600
# The client's import and start, on a busy machine.
_START_SECONDS = 20


def choose_mode(project: Project, settings: Tracking) -> str:
    """`online`, `offline` or `disabled`."""
    stored = _stored_settings(project)
    mode = settings.mode if settings.mode != "auto" else os.environ.get("WANDB_MODE") or stored.get("mode")
    if not mode:
        mode = "online" if has_logged_in(project) else "offline"
    if mode == "disabled":
        return mode
    return "online" if mode == "online" and not _is_paused(project) else "offline"


def pause(project: Project) -> None:
    """Stay offline for an hour, so that an outage costs one wait and not one for each stage."""
    _pause_file(project).touch()


def resume(project: Project) -> None:
    _pause_file(project).unlink(missing_ok=True)


def _is_paused(project: Project) -> bool:
    file = _pause_file(project)
    return file.exists() and time.time() - file.stat().st_mtime < _PAUSE_SECONDS


def _pause_file(project: Project) -> Path:
    return project.root / "wandb/paused"


def _stored_settings(project: Project) -> dict[str, str]:
    """What `wandb login --host`, `wandb offline` and their like have written."""
    folder = Path(os.environ.get("WANDB_CONFIG_DIR", "~/.config/wandb")).expanduser()
    parser = configparser.ConfigParser(interpolation=None)
    with suppress(configparser.Error):
        parser.read([folder / "settings", project.root / "wandb/settings"])
    return dict(parser["default"]) if parser.has_section("default") else {}


def has_logged_in(project: Project) -> bool:
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    server = os.environ.get("WANDB_BASE_URL") or _stored_settings(project).get(
        "base_url", "https://api.wandb.ai"
    )
    file = Path(os.environ.get("NETRC", "~/_netrc" if os.name == "nt" else "~/.netrc")).expanduser()
    try:
        return urlsplit(server).netloc in netrc.netrc(file).hosts
    except (OSError, ValueError, netrc.NetrcParseError):
        return False


def diagnose(project: Project, settings: list[Tracking], seconds: int) -> Notice:
    """The server is asked only if runs are to go to it."""
    modes = {choose_mode(project, tracking) for tracking in settings}
    if "online" in modes and has_logged_in(project):
        return _ask_in_a_child(project, seconds)
    if "online" in modes:
        return Notice.fault(
            "Tracking is online, but nobody has logged in. Use `wandb login`, or set WANDB_API_KEY."
        )
    if "offline" in modes:
        return Notice.note("Runs are kept in wandb/, for `nightcast registry sync` to upload.")
    return Notice.note("Tracking is off.")


def _ask_in_a_child(project: Project, seconds: int) -> Notice:
    """The client retries for minutes, and only a process can be stopped at any point."""
    advice = "Check the connection and WANDB_BASE_URL, or use `wandb login --relogin`."
    command = [sys.executable, "-m", __name__, str(seconds)]
    try:
        result = subprocess.run(
            command,
            cwd=project.root,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
            timeout=seconds + _START_SECONDS,
        )
    except subprocess.TimeoutExpired:
        return Notice.fault(f"W&B did not answer. {advice}")
    said = result.stdout.strip()
    return Notice.fault(f"W&B cannot be used ({said}). {advice}") if result.returncode else Notice.note(said)


def _ask(seconds: int) -> None:
    turn_off_usage_reports()
    import wandb

    try:
        print(f"Runs go to W&B, by default under {wandb.Api(timeout=seconds).default_entity}.")
    except Exception as error:  # the client has exceptions of many kinds
        print(" ".join(str(error).split())[:200].rstrip(".") or type(error).__name__, flush=True)
        os._exit(1)


if __name__ == "__main__":
    _ask(int(sys.argv[1]))
