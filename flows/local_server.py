"""The Prefect server of `nightcast schedule`."""

import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from datetime import timedelta
from pathlib import Path

import httpx
import psutil
from filelock import FileLock, Timeout

from pipeline.config.base import parse_duration
from pipeline.config.params import load_params
from pipeline.errors import NightcastError, UserError
from pipeline.files import read_json, write_json
from pipeline.project import Project

_HOST = "127.0.0.1"
_START_SECONDS = 300
_STOP_SECONDS = 30


@contextmanager
def local_server(project: Project, port: int) -> Iterator[str]:
    """Yield its address. Each project has its own database, since deployments have the same names in all of them."""
    url = f"http://{_HOST}:{port}"
    home = project.scratch / "prefect"
    home.mkdir(parents=True, exist_ok=True)
    record = home / "server.json"
    log = home / "server.log"
    with _sole_owner(home):
        _stop_recorded(record)
        with socket.socket() as probe:
            if probe.connect_ex((_HOST, port)) == 0:
                raise UserError(f"port {port} is in use. Choose another with --port.")
        # However this process is asked to end, it has to get to the `finally` below.
        for name in ("SIGTERM", "SIGHUP"):
            if hasattr(signal, name):
                signal.signal(getattr(signal, name), signal.default_int_handler)
        with log.open("w") as output:
            process = psutil.Popen(
                [sys.executable, "-m", "prefect", "server", "start", "--host", _HOST, "--port", str(port)],
                env={
                    **retention_settings(project),
                    **os.environ,
                    "PREFECT_HOME": str(home),
                    "PREFECT_API_URL": f"{url}/api",
                },
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.STDOUT,
                # Out of Ctrl-C's reach: the server has to outlive the runs, to record how they ended.
                start_new_session=True,
            )
        try:
            write_json(record, {"pid": process.pid})
            deadline = time.monotonic() + _START_SECONDS
            while not _answers(url):
                if process.poll() is not None or time.monotonic() > deadline:
                    raise NightcastError(f"the Prefect server did not start. See {log}.")
                time.sleep(0.5)
            yield url
        finally:
            _stop(process)
            record.unlink(missing_ok=True)


def retention_settings(project: Project) -> dict[str, str]:
    """With retention on, the server deletes old flow runs with their logs and artifacts."""
    try:
        retention = load_params(project.params).retention
    except NightcastError:  # for the runs to report
        retention = None
    if retention is None:
        return {}
    seconds = max(parse_duration(retention.keep), timedelta(days=1)).total_seconds()
    return {
        "PREFECT_SERVER_SERVICES_DB_VACUUM_ENABLED": "events,flow_runs",
        "PREFECT_SERVER_SERVICES_DB_VACUUM_RETENTION_PERIOD": f"{seconds:.0f}",
    }


def _sole_owner(home: Path) -> AbstractContextManager[object]:
    try:
        return FileLock(home / "schedule.lock").acquire(timeout=0)
    except Timeout:
        raise UserError(
            "`nightcast schedule` is already running in this project. Stop that one first."
        ) from None


def _stop_recorded(record: Path) -> None:
    """A schedule that was killed leaves its server on the port. After a reboot, its id may be anyone's."""
    with suppress(FileNotFoundError, NightcastError, psutil.Error):
        process = psutil.Process(read_json(record)["pid"])
        is_server = process.cmdline()[1:5] == ["-m", "prefect", "server", "start"]
        if is_server and process.environ().get("PREFECT_HOME") == str(record.parent):
            _stop(process)


def _stop(process: psutil.Process) -> None:
    with suppress(psutil.NoSuchProcess):
        for end in (process.terminate, process.kill):
            end()
            with suppress(psutil.TimeoutExpired):
                process.wait(_STOP_SECONDS)
                return


def _answers(url: str) -> bool:
    try:
        return httpx.get(f"{url}/api/health", trust_env=False).is_success
    except httpx.TransportError:
        return False
