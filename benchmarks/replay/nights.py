"""Living through a story's nights, and noting how each ended."""

import os
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd

from benchmarks.replay.faults import IN_THE_RUN, damage_registry, write_source
from benchmarks.replay.mishaps import Mishaps
from benchmarks.replay.story import HORIZON, LEVELS, Story
from pipeline.config.params import read_yaml
from pipeline.errors import NightcastError
from pipeline.files import read_json, write_json
from pipeline.monitoring.record import RunRecord
from pipeline.notices import sent_to
from pipeline.project import Project
from pipeline.registry.store import PRODUCTION, ModelVersions
from pipeline.report import results
from pipeline.runner.run import Request, Run
from pipeline.scaffold import create_project
from pipeline.stages import evaluate, forecast, ingest, plan, prepare, promote, train, validate
from pipeline.stages.entry import ACCEPT_DATA

_LATEST = "select unique_id, ds, forecast from forecasts where origin = (select max(origin) from forecasts)"
_MOST_OFF = 1.25


@dataclass(frozen=True)
class Night:
    number: int
    fault: str | None
    error: str | None
    """Of the night's last run. A run that was killed is started again."""
    version: int
    model: str
    alerts: list[str]
    """Their kinds."""
    said: list[str]
    """Their texts."""
    lag: int
    """By how many days the forecast starts before tomorrow."""
    whole: bool
    """Whether it has finite numbers for all steps of every shop that reported on the day before its first."""
    far_off: list[str]
    """The shops whose forecast for the week is over 1.25 times the truth, or under 0.8 times."""
    mse: float
    naive_mse: float
    """Of repeating the last week, on the same values. Both are in units of each shop's level."""
    size: int

    @property
    def is_wrong(self) -> bool:
        """Whether the forecast that the manual's query finds in the database is outdated, partial or far off."""
        return bool(self.lag or not self.whole or self.far_off)

    @property
    def is_told(self) -> bool:
        """The reminder of a hold says nothing of tonight."""
        return bool(self.error or set(self.alerts) - {"hold"})


def through_runner(project: Project) -> None:
    run = Run(project, Request(jobs=1), lambda stage, message: None)
    with run.exclusively():
        run.execute_all(run.plan())
    if failures := run.failures():
        raise NightcastError(" ".join(f"{name}: {one.message}" for name, one in failures.items()))


def through_flow(project: Project) -> None:
    from flows import retrain

    with patch("flows.tasks.RETRY_SECONDS", [0.1]):
        retrain(jobs=1, project=str(project.root))


def in_this_process(project: Project) -> None:
    """The same stages without DVC, the forks, the report and the Data Docs, which are most of a small night's time."""
    with (
        sent_to(lambda message: None),
        patch("pipeline.stages.validate.write_data_docs"),
        patch("pipeline.validation.judging._as_results", return_value=[]),
    ):
        record = RunRecord(project, "sales")
        plan.run(project)
        for name, stage in (("ingest", ingest), ("validate", validate)):
            try:
                stage.run(project, "sales")
            except NightcastError as error:  # as under the runner, the last good rows forecast
                record.add_failure(name, str(error))
                forecast.run(project, "sales")
                raise
        prepare.run(project, "sales")
        for model in read_json(project.spec("sales", "contest"))["runs"]:
            train.run(project, "sales", model)
        for stage in (evaluate, promote, forecast):
            stage.run(project, "sales")


def replay(
    folder: Path,
    story: Story,
    seed: int,
    run: Callable[[Project], None] = through_runner,
    tracked: Callable[[int], bool] = lambda night: True,
    quick: bool = False,
) -> Iterator[Night]:
    """Make a project in the folder, and run it on each night's file. If `quick`, few nights take `run`."""
    create_project(folder, empty=True)
    project, random = Project(folder.resolve()), np.random.default_rng(seed)
    store, template = ModelVersions(project.registry, "sales", HORIZON), read_yaml(project.params)
    with (
        closing(Mishaps(project.root, random)) as mishaps,
        patch("pipeline.runner.run.Processes", return_value=mishaps),
    ):
        for night in range(1, story.nights + 1):
            if story.is_missed(night):
                continue
            write_json(project.params, story.params(night, template, tracked(night)))
            fault = story.faults.get(night)
            write_source(project.root, story.sales(night), story.plan(night), fault, random)
            if night == story.hold.start:
                store.rollback("A trial.")
            elif night == story.hold.stop:
                store.release("The trial is over.")
            damage_registry(store.folder, fault, random)
            mishaps.arm(fault)
            is_plain = story.is_accepted(night) or (quick and fault not in IN_THE_RUN)
            with patch.dict(os.environ, {ACCEPT_DATA: "1"} if story.is_accepted(night) else {}):
                error = _error_of(in_this_process if is_plain else run, project)
            if mishaps.dead:
                mishaps.arm(None)
                error = _error_of(run, project)
            served = store.read().aliased(PRODUCTION) or {}
            alerts = results.alerts(project)
            yield Night(
                night,
                fault,
                error,
                served["version"],
                served["model"],
                [alert["kind"] for alert in alerts],
                [alert["text"] for alert in alerts],
                *_judge(story.in_first_terms(_published(project), night), story, night),
                sum(file.stat().st_size for file in project.root.rglob("*") if file.is_file()),
            )


def _error_of(run: Callable[[Project], None], project: Project) -> str | None:
    try:
        run(project)
    except NightcastError as error:
        return str(error)
    return None


def _published(project: Project) -> pd.DataFrame:
    with closing(sqlite3.connect(project.root / "shop.db")) as database:
        return pd.read_sql(_LATEST, database, parse_dates=["ds"])


def _judge(rows: pd.DataFrame, story: Story, night: int) -> tuple[int, bool, list[str], float, float]:
    table, truth = rows.pivot(index="ds", columns="unique_id", values="forecast"), story.truth
    last = table.index.max() - pd.Timedelta(days=HORIZON)
    due = table.reindex(columns=truth.reindex([last]).dropna(axis=1).columns)
    whole = len(table) == HORIZON and bool(np.isfinite(due.to_numpy()).all())
    actual, levels = truth.reindex(table.index), pd.Series(LEVELS)
    predicted = table.reindex_like(actual)
    ratios = predicted.where(actual.notna()).mean() / actual.where(predicted.notna()).mean()
    ratios = ratios.drop(story.unforeseeable(night)).dropna()
    ours, naive = (((one.reindex_like(actual) - actual) / levels) ** 2 for one in (predicted, truth.shift(7)))
    both = (ours + naive).notna().to_numpy()
    return (
        (story.today(night) - last).days,
        whole,
        ratios.index[~ratios.between(1 / _MOST_OFF, _MOST_OFF)].tolist(),
        *(float(one.to_numpy()[both].mean()) for one in (ours, naive)),
    )
