"""Small data, settings and projects for the tests."""

import os
import subprocess
import sys
from importlib import import_module

import numpy as np
import pandas as pd
from ruamel.yaml import YAML

from pipeline.backtest.backtest import Backtest
from pipeline.backtest.candidates import fit_candidate
from pipeline.backtest.contest import contest
from pipeline.clock import Clock
from pipeline.config.dataset import Problem
from pipeline.config.params import Params
from pipeline.data.panel import Panel
from pipeline.data.task import Task
from pipeline.data.timelines import EndToEnd, panel_as_read, positions_within
from pipeline.files import read_json
from pipeline.predictors.base import Job
from pipeline.predictors.specs import resolve
from pipeline.project import Project
from pipeline.scaffold import create_project

BRIEF = {"epochs": 2, "steps_per_epoch": 4, "precision": "float32"}
SPLIT = {"validation": 0.1, "test": 0.2}
WEEK = np.array([1, 1, 1, 1, 1.2, 1.5, 0.5])


def waves(rows=600, variables=3, seed=0, noise=0.3):
    """Hourly daily cycles with noise, each variable on its own scale."""
    hours, columns = np.arange(rows)[:, None], np.arange(variables)
    shake = noise * np.random.default_rng(seed).normal(size=(rows, variables))
    values = (np.sin(2 * np.pi * hours / 24 + columns) + shake + 5) * 10.0 ** (columns % 3)
    times = pd.date_range("2024-01-01", periods=rows, freq="h", name="time")
    return pd.DataFrame(values, times, [chr(ord("a") + i) for i in columns])


def days(count, end="2024-08-23"):
    return pd.date_range(end=end, periods=count, name="ds")


def week(times):
    """A shop's weekly shape at these dates."""
    return WEEK[pd.DatetimeIndex(times).day_of_week]


def shop(rows=400, level=100.0, seed=0, end="2024-08-23"):
    """Daily sales `y` at dates `ds`: the level times the week, with 3% noise. The default end is a Friday."""
    times, noise = days(rows, end), np.random.default_rng(seed).normal(1, 0.03, rows)
    return pd.DataFrame({"ds": times, "y": level * week(times) * noise})


def shops(rows=400, **levels):
    """Long data of a shop for each name."""
    parts = [shop(rows, level, i).assign(unique_id=name) for i, (name, level) in enumerate(levels.items())]
    return pd.concat(parts, ignore_index=True)


def table_of(frame, clock=None):
    """The panel as read of a wide frame, whose index is a range of dates or says nothing."""
    if isinstance(frame.index, pd.DatetimeIndex):
        times = frame.index
        clock = clock or Clock.parse(times.freqstr, times.tz)
    else:
        times = pd.Index(np.arange(len(frame)))
        clock = Clock()
    values = frame.to_numpy(float).T.copy()
    return panel_as_read(list(frame), [("", name) for name in frame], (values, times), clock)


def separate(*series):
    """The panel as read of series with no dates, each of its own length."""
    bounds = np.cumsum([0, *map(len, series)])
    names = [f"s{i}" for i in range(len(series))]
    rows = EndToEnd(np.concatenate(series).astype(float), positions_within(bounds), bounds)
    return panel_as_read(names, [(name, "y") for name in names], rows, Clock())


def problem(**settings):
    return Problem.parse({"horizons": [6], "lookback": 24, **settings}, "")


def spec_of(architecture, horizon=6, lookback=24, **settings):
    params = Params({}, {architecture: settings}, {})
    return resolve(params, "data", problem(horizons=[horizon], lookback=lookback), architecture)[0]


def task_of(data, **settings):
    return Task.of(data if isinstance(data, Panel) else table_of(data), problem(**settings), "data")


def windows_of(data, lookback=24, horizon=6, **settings):
    """The standardised windows under a split, with no calendar or profile."""
    from pipeline.training.windows import Windows, WindowSpec

    task = task_of(data, **{"split": SPLIT, "lookback": lookback, "horizons": [horizon], **settings})
    scaler = task.split.scaler.take(task.split.order)
    return Windows(task.panel, task.split.stretches, scaler, WindowSpec(lookback, horizon, [], None))


def candidate_of(data, spec, job=None, **settings):
    """A model as it is scored: at rolling origins, or under a `split`."""
    return fit_candidate(Backtest.of(task_of(data, **settings)), spec, job or Job())


def bundle_of(data, architecture="ridge", **settings):
    """A model as it is served."""
    return contest(task_of(data, **settings), [spec_of(architecture)], False).bundle


def predict(bundle, table, future=None):
    """The rows that a bundle forecasts."""
    return bundle.forecast(table, future).rows


def make_project(folder, frame, models, /, **dataset):
    """A project with one dataset, `waves`, read from waves.csv."""
    create_project(folder, empty=True)
    frame.to_csv(folder / "waves.csv")
    entry = {"source": {"path": "waves.csv"}, "horizons": [6], **dataset}
    defaults = {"lookback": 24, "tracking": {"mode": "disabled"}, "training": BRIEF}
    YAML().dump(
        {"defaults": defaults, "models": models, "datasets": {"waves": entry}}, folder / "params.yaml"
    )
    return Project(folder)


def run_stages(project, dataset="waves"):
    """The stages in this process, which spares a test DVC's and the imports' seconds."""

    def stage(name, *arguments):
        import_module(f"pipeline.stages.{name}").run(project, *arguments)

    stage("plan")
    for name in ("ingest", "validate", "prepare"):
        stage(name, dataset)
    for model in read_json(project.spec(dataset, "contest"))["runs"]:
        stage("train", dataset, model)
    for name in ("evaluate", "promote", "forecast"):
        stage(name, dataset)


def shell(folder, *command, code=0, active=True):
    """Run one of the environment's commands in a folder, and check its exit code."""
    programs = os.path.dirname(sys.executable)  # noqa: PTH120
    others = [entry for entry in os.environ["PATH"].split(os.pathsep) if entry != programs]
    environment = {**os.environ, "PATH": os.pathsep.join([programs] * active + others)}
    program = command[0] if command[0] == "git" else f"{programs}/{command[0]}"
    arguments = [program, *map(str, command[1:])]
    result = subprocess.run(arguments, cwd=folder, env=environment, capture_output=True, text=True)
    assert result.returncode == code, result.stdout + result.stderr
    return result
