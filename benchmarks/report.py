"""Opens the report of many series in chromium: `python -m benchmarks.report [--series N] [--page docs/report.md]`."""

import argparse
import json
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.pages import publish, table
from pipeline.project import Project
from pipeline.stages import report
from tests.browser import chromium
from tests.making import days, run_stages, week

DAYS, HORIZON = 140, 28


def project_of(root: Path, series: int) -> Project:
    """Its one model is cheap, since only the page is timed."""
    random, times = np.random.default_rng(0), days(DAYS)
    names = [f"store {i // 300}/item {i % 300}" for i in range(series)]
    sales = random.poisson(week(times)[:, None] * random.lognormal(3, 1, series))
    rows = pd.DataFrame({"unique_id": pd.Categorical(names).take(np.tile(np.arange(series), DAYS))})
    rows.assign(ds=times.repeat(series), y=sales.ravel()).to_parquet(root / "sales.parquet")
    dataset = {"source": "sales.parquet", "horizons": [HORIZON], "tracking": {"mode": "disabled"}}
    project = Project(root)
    params = {"defaults": {}, "models": {"seasonal_naive": {}}, "datasets": {"sales": dataset}}
    project.params.write_text(json.dumps(params))
    run_stages(project, "sales")
    return project


def opened(file: Path) -> tuple[float, float]:
    """The main thread's processor seconds until the first chart stands, and then for a search."""
    with chromium() as browser:
        tab = browser.new_context(offline=True).new_page()
        session = tab.context.new_cdp_session(tab)
        session.send("Performance.enable", {"timeDomain": "threadTicks"})

        def seconds() -> float:
            tab.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")
            metrics = session.send("Performance.getMetrics")["metrics"]
            return next(one["value"] for one in metrics if one["name"] == "ThreadTime")

        tab.goto(file.as_uri(), timeout=120_000)
        tab.wait_for_selector(".chosen canvas")
        first = seconds()
        tab.fill(".picker input", "item 29")
        return first, seconds() - first


def lines(series: int, root: Path) -> Iterator[str]:
    project, started = project_of(root, series), time.process_time()
    report.run(project)
    writing = time.process_time() - started
    opening, searching = np.max([opened(project.report) for _ in range(3)], 0)
    size = project.report.stat().st_size / 1e6
    row = [f"{series:,}", f"{size:.1f} MB", f"{writing:.0f} s", f"{opening:.2f} s", f"{searching:.2f} s"]
    return table(["series", "file", "to write", "to open", "to search"], [row])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=30_000)
    parser.add_argument("--folder", type=Path, help="An empty folder to keep the project in.")
    parser.add_argument("--page", type=Path, help="The manual's page to write the table into.")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        publish(lines(given.series, (given.folder or Path(temporary)).absolute()), "report", given.page)
