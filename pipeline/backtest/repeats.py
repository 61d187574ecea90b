"""Repeating the whole choice at earlier cutoffs, to see what would have been served then."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pipeline.backtest.backtest import Backtest
from pipeline.backtest.bundling import backtest_rows
from pipeline.backtest.candidates import Candidate
from pipeline.backtest.contest import Outcome, contest
from pipeline.backtest.leaderboard import Row, leaderboard_rows, scores_of
from pipeline.backtest.recipes import Recipe
from pipeline.config.dataset import Problem, Split
from pipeline.config.training import RunSpec
from pipeline.data.folds import Fold, windows_between
from pipeline.data.panel import Panel, WindowSet
from pipeline.data.splits import FixedSplit
from pipeline.data.stretches import END, TEST, TRAIN
from pipeline.data.task import Task
from pipeline.errors import UserError

_MEASURES = ("mse", "mae", "mae_units", "rmse_units", "smape", "mase", "mape", "skill", "seasonal_skill")


class Repeat(NamedTuple):
    """One fold."""

    summary: dict[str, Any]
    rows: pd.DataFrame
    """As `backtest_rows` gives them."""


def repeat_choice(
    source: Panel,
    problem: Problem,
    specs: list[RunSpec],
    with_ensemble: bool,
    folds: int,
    name: str,
    separate: bool,
    one_origin: bool,
) -> Iterator[Repeat]:
    """The earliest fold first. Before each, the models compete and are refitted on the rows up to its cutoff."""
    if not isinstance(folds, int | np.integer) or folds < 1:
        raise UserError(f"folds: {folds!r} should be a whole number of 1 or more.")
    problem = problem.model_copy(update={"horizons": [specs[0].horizon]})

    def held(task: Task, fold: int) -> Outcome:
        outcome = contest(task, specs, with_ensemble)
        if skipped := outcome.stand_in_for:
            raise UserError(f"{skipped[0]['model']} cannot be fitted for fold {fold}: {skipped[0]['reason']}")
        return outcome

    if problem.split:
        whole = replace(Task.of(source, problem, name), refit=False)
        for fold, task in enumerate(_split_tasks(whole, folds), 1):
            assert task.split
            outcome = held(task, fold)
            stretches = task.split.stretches
            first = task.split.origins(TEST, task.panel.horizon)[0]
            first_series = task.panel.select(stretches.variables[stretches.owner[first], :1])
            start = first_series.label(stretches.rows[first])
            backtest = outcome.recipe.backtest
            rows = backtest_rows(backtest.only(backtest.newest), outcome.recipe.served)
            yield Repeat(_summary(fold, start, next(row for row in outcome.rows if row["selected"])), rows)
        return
    whole = Task.of(source, problem, name, separate=separate)
    for fold, own in enumerate(_folds(whole, folds, one_origin), 1):
        bundle = held(whole.until(own.cutoff), fold).bundle
        backtest = Backtest.of(whole.with_folds([own]))
        if not backtest.windows.size:
            continue
        served = bundle.predict(whole.panel, backtest.windows)
        served = bundle.reconcile(served, whole.panel, backtest.windows) if one_origin else served
        recipe = Recipe.of(backtest, bundle.model, [Candidate([], served)])
        row = leaderboard_rows(backtest, {bundle.model: recipe}, {bundle.model: scores_of(recipe)})[
            bundle.model
        ]
        yield Repeat(_summary(fold, whole.panel.label(own.cutoff), row), backtest_rows(backtest, served))


def _summary(fold: int, start: str | int, row: Row) -> dict[str, Any]:
    return {"fold": fold, "start": start, "windows": row["windows"]} | {
        key: row[key] for key in _MEASURES if key in row
    }


def _folds(task: Task, folds: int, one_origin: bool) -> Iterator[Fold]:
    """Cutoffs a horizon apart, each with every series at `one_origin`; or else equal stretches of the rows after the
    leaderboard's cutoff, each with several origins."""
    panel = task.panel
    rows = task.panel.rows
    horizon = task.panel.horizon
    length = horizon if one_origin else max((rows - task.folds[-1].cutoff) // folds, horizon)
    if folds * length > 2 * rows // 3:
        most = max(2 * rows // 3 // horizon, 1)
        raise UserError(
            f"{task.name} has {rows:,} rows, too few for {folds} folds at horizon {horizon}. Use {most} or fewer."
        )
    for cutoff in range(rows - folds * length, rows, length):
        if one_origin:
            living = panel.is_target & (panel.first < cutoff) & (panel.last >= cutoff)
            yield Fold.rolling(panel, cutoff, WindowSet.grid(np.flatnonzero(living), np.array([cutoff])))
        else:
            yield Fold.rolling(panel, cutoff, windows_between(panel, cutoff, cutoff + length - horizon + 1))


def _split_tasks(task: Task, folds: int) -> Iterator[Task]:
    """The test rows in equal parts."""
    split = task.split
    assert split
    horizon = task.panel.horizon
    _, validation, test = np.median(np.diff(split.edges), 0).astype(int).tolist()
    length = max(test // folds, horizon)
    if len(split.stretches.edges) == 1 and test // folds < horizon:
        raise UserError(
            f"{task.name} has {test:,} test rows, too few for {folds} folds at horizon {horizon}. "
            f"Use {max(test // horizon, 1)} or fewer."
        )
    lengths = Split(validation=max(validation, horizon), test=length)
    for later_folds in reversed(range(folds)):
        stops = split.edges[:, END] - later_folds * length
        earlier = task.until(max(int(stops.max()), 1))
        panel = replace(earlier.panel, source_rows=np.column_stack([split.edges[:, TRAIN], stops]))
        moved = FixedSplit.of(panel, lengths, split.order, split.lookback, task.name)
        yield replace(earlier, split=moved)
