"""A whole contest in one process, as the Python API holds it. The stages do the same in parts."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from pipeline.backtest.backtest import Backtest
from pipeline.backtest.bundling import Finalist
from pipeline.backtest.candidates import Candidate, fit_candidate
from pipeline.backtest.leaderboard import STAND_IN, Row, absent_row, for_bundle, select
from pipeline.config.training import RunSpec
from pipeline.data.task import Task
from pipeline.errors import NightcastError
from pipeline.forecasting.bundle import Bundle
from pipeline.notices import Notice
from pipeline.predictors.base import Job, Predictor, Unavailable, Unsuited
from pipeline.training.observer import Diverged, is_out_of_memory


class Outcome(NamedTuple):
    bundle: Bundle
    recipe: Finalist
    """The challenger, of which `bundle` is made."""
    rows: list[Row]
    """The leaderboard."""
    notices: list[Notice]
    stand_in_for: list[Row]
    """If the data suited none of the models, their rows."""
    runs: dict[str, list[Candidate]]
    """Each model's candidates as they were scored, one for each seed."""


def contest(
    task: Task,
    specs: list[RunSpec],
    with_ensemble: bool,
    progress: Callable[[int, int, str], None] = lambda *_: None,
    predecessors: Sequence[Predictor] = (),
) -> Outcome:
    """Let the models compete, choose the challenger, and refit its members.

    `progress` hears how many steps are done, of how many, and the name of the next. `predecessors` are the scored fits
    of the last contest, for `warm_start`.
    """
    backtest = Backtest.of(task)
    runs: dict[str, list[Candidate]] = {}
    absent: list[Row] = []
    failure: Exception | None = None
    unavailable = set[str]()
    for done, spec in enumerate(specs):
        progress(done, len(specs) + 1, spec.model)
        try:
            runs[spec.model] = [
                fit_candidate(backtest, seeded, Job(predecessors=predecessors)) for seeded in spec.by_seed()
            ]
        except Unsuited as reason:
            absent.append(absent_row(spec.horizon, spec.model, "skipped", str(reason)))
            unavailable |= {spec.model} if isinstance(reason, Unavailable) else set()
        except (Diverged, RuntimeError, MemoryError) as error:
            if not isinstance(error, Diverged) and not is_out_of_memory(error):
                raise
            failure = (
                error
                if isinstance(error, Diverged)
                else NightcastError(f"{spec.model} ran out of memory: {error}")
            )
            absent.append(absent_row(spec.horizon, spec.model, "failed", str(failure)))
    if failure and not runs:
        raise failure
    progress(len(specs), len(specs) + 1, "the best on all rows")
    selection = select(backtest, runs, with_ensemble)
    recipe = selection.challenger.refitted()
    notices = [
        Notice.warning(f"{row['model']} is left out: {row['reason']}")
        for row in absent
        if row["status"] == "failed" or row["model"] in unavailable or not runs
    ]
    if not runs:
        notices.append(Notice.warning(f"{STAND_IN} forecasts in their place."))
    for member in recipe.recipe.members:
        if member.fault:
            notices.append(Notice.warning(f"{member.spec.model} forecasts as it was scored: {member.fault}"))
    notices += task.notices
    bundle = replace(recipe.bundle(), leaderboard=for_bundle(selection.rows))
    return Outcome(bundle, recipe, selection.rows + absent, notices, [] if runs else absent, runs)
