"""Times `nightcast serve` under eight clients, across a promotion and a rollback, and checks every answer.

Run `python -m benchmarks.serving [--output docs/serving.md]` in the repository, on an idle machine.
"""

import argparse
import io
import json
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import httpx
import numpy as np
import pandas as pd

from benchmarks.machine import processor
from benchmarks.pages import publish, table
from pipeline import releases
from pipeline.config.editing import editing
from pipeline.io.reading import to_frame
from pipeline.project import Project
from pipeline.scaffold import create_project
from pipeline.serving.production import latest_rows

CLIENTS = 8
HISTORY_ROWS = 500


@dataclass(frozen=True)
class Reply:
    seconds: float
    status: int
    body: bytes


def nightcast(project: Project, *arguments: str) -> str:
    command = [sys.executable, "-m", "pipeline.cli", *arguments]
    return subprocess.run(command, cwd=project.root, check=True, stdout=subprocess.PIPE, text=True).stdout


@contextmanager
def serving(project: Project, *python_options: str) -> Iterator[str]:
    """The address of a service on loopback. Its log goes to serve.log."""
    command = [sys.executable, *python_options, "-m", "pipeline.cli", "serve", "--port", "0"]
    with (
        (project.root / "serve.log").open("w") as log,
        subprocess.Popen(command, cwd=project.root, stdout=subprocess.PIPE, stderr=log, text=True) as server,
    ):
        try:
            address = re.search(r"http://127\.0\.0\.1:\d+", server.stdout.readline())
            assert address, (project.root / "serve.log").read_text()
            yield address[0]
        finally:
            server.terminate()


def under_load(project: Project, url: str, body: bytes | None, seconds: float) -> list[Reply]:
    """Each client asks again as soon as it is answered. Production moves after each third of the time."""
    end = time.monotonic() + seconds

    def ask(_: int) -> list[Reply]:
        replies, headers = [], {"Content-Type": "application/json"}
        with httpx.Client(trust_env=False, timeout=60, headers=headers) as client:
            while time.monotonic() < end:
                started = time.perf_counter()
                response = client.request("POST" if body else "GET", url, content=body)
                seconds = time.perf_counter() - started
                replies.append(
                    Reply(
                        seconds, response.status_code, bodies.setdefault(response.content, response.content)
                    )
                )
        return replies

    bodies: dict[bytes, bytes] = {}  # one copy of each
    with ThreadPoolExecutor(CLIENTS) as pool:
        clients = pool.map(ask, range(CLIENTS))
        time.sleep(seconds / 3)
        releases.promote(project, "sample", 24, model="naive", force=True)
        time.sleep(seconds / 3)
        releases.rollback(project, "sample", 24, "")
        return [reply for replies in clients for reply in replies]


def expected(project: Project, *options: str) -> list[pd.DataFrame]:
    """What `nightcast forecast` prints before and after the promotion."""
    printed = [nightcast(project, "forecast", "sample", *options)]
    releases.promote(project, "sample", 24, model="naive", force=True)
    printed.append(nightcast(project, "forecast", "sample", *options))
    releases.rollback(project, "sample", 24, "")
    return [pd.read_csv(io.StringIO(text)).drop(columns="ds") for text in printed]


def summary(name: str, replies: list[Reply], forecasts: list[pd.DataFrame]) -> list[str]:
    def which(body: bytes) -> int | None:
        rows = pd.DataFrame(json.loads(body)).drop(columns="ds")
        return next((i for i, forecast in enumerate(forecasts) if rows.equals(forecast)), None)

    matches = {body: which(body) for body in {reply.body for reply in replies if reply.status == 200}}
    found = [matches[reply.body] for reply in replies if reply.status == 200]
    median, tail = np.quantile([reply.seconds for reply in replies], [0.5, 0.99]) * 1e3
    counts = [len(replies), len(replies) - len(found), found.count(0), found.count(1), found.count(None)]
    return [name, *(f"{count:,}" for count in counts), f"{median:.0f}", f"{tail:.0f}"]


def report(project: Project, seconds: float) -> Iterator[str]:
    history = to_frame(latest_rows(project, "sample"))[-HISTORY_ROWS:].reset_index()
    history.to_parquet(project.root / "history.parquet")
    rows = history.astype(object).where(history.notna(), None).to_dict("records")
    body = json.dumps({"history": rows}, default=str).encode()
    cases = {
        "GET": (None, expected(project)),
        f"POST, {HISTORY_ROWS} rows": (body, expected(project, "--input", "history.parquet")),
    }
    with serving(project) as address:
        model = httpx.get(f"{address}/models", trust_env=False).json()[0]["model"]
        yield f"{CLIENTS} clients for {seconds:g} s a row, on the machine that serves: {processor()}."
        yield f"Each answer has {len(cases['GET'][1][0])} rows. Production goes from `{model}` to `naive` and back."
        yield ""
        header = ["request", "answers", "errors", "first version's", "second version's", "neither's"]
        yield from table(
            [*header, "median, ms", "99th percentile, ms"],
            (
                summary(name, under_load(project, f"{address}/forecast/sample", body, seconds), forecasts)
                for name, (body, forecasts) in cases.items()
            ),
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--output", type=Path)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        project = Project(Path(folder, "demo"))
        create_project(project.root, empty=False)
        with editing(project.params) as content:
            content["models"] = {"naive": {}, "ridge": {}}
            content["defaults"]["tracking"] = {"mode": "disabled"}
        nightcast(project, "run")
        publish(report(project, arguments.seconds), "serving", arguments.output)


if __name__ == "__main__":
    main()
