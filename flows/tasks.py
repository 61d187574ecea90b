"""DVC's stages as Prefect tasks. A task begins when its stage can, so that its bar is its work and no wait."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from contextvars import copy_context
from functools import partial
from typing import Any

from prefect import State, allow_failure, task
from prefect.cache_policies import NO_CACHE
from prefect.states import Completed

from pipeline.errors import NightcastError, UserError
from pipeline.runner.graph import Stage
from pipeline.runner.outcomes import Outcome
from pipeline.runner.run import RECORD, Run

RETRY_SECONDS = [20.0, 60.0, 300.0]
_STATE_NAMES = {"ran": "Completed", "fresh": "UpToDate", "blocked": "Skipped"}


def execute_as_tasks(run: Run) -> dict[str, Exception]:
    """Give the fault of each stage that failed. Whether a failure blocks a later stage is the run's to say."""
    planned = _plan(run, return_state=True)
    stages = planned.result()
    turns = threading.Semaphore(run.slots.count)
    futures: dict[str, Future[State | None]] = {}
    with ThreadPoolExecutor(max(len(stages), 1)) as pool:
        try:
            for stage, names in zip(stages, _direct_upstream(stages), strict=True):
                upstream = [futures[name] for name in names]
                futures[stage.name] = pool.submit(
                    copy_context().run, _in_turn, run, stage, upstream, planned, turns
                )
            states = {name: future.result() for name, future in futures.items()}
        except BaseException:
            run.stop()
            raise
    recorded = _record(run, return_state=True)
    faults: dict[str, Exception] = {name: outcome.error() for name, outcome in run.failures().items()}
    if recorded.is_failed():
        faults.setdefault(RECORD.name, NightcastError(recorded.message))
    for name, state in states.items():
        if state and name not in run.outcomes:
            faults[name] = NightcastError(state.message or "its task did not run.")
    return faults


def _direct_upstream(stages: list[Stage]) -> list[set[str]]:
    """For each stage, those that it waits for and that no other of them does. More edges only tangle the graph."""
    ancestors: dict[str, set[str]] = {}
    direct = []
    for stage in stages:
        upstream = set(stage.upstream) & set(ancestors)
        indirect = set[str]().union(*(ancestors[name] for name in upstream))
        ancestors[stage.name] = upstream | indirect
        direct.append(upstream - indirect)
    return direct


def _task_name(stage: Stage) -> str:
    """Such as "Validate sales", or "Train ridge on sales"."""
    subject = f"{stage.model} on {stage.dataset}" if stage.model else stage.dataset or ""
    return f"{stage.kind.capitalize()} {subject}".strip()


def _in_turn(
    run: Run, stage: Stage, upstream: list[Future[State | None]], planned: State, turns: threading.Semaphore
) -> State | None:
    """Wait for the stages before this one and for a free slot, and only then start its task."""
    states = [future.result() for future in upstream]
    if run.stopping:
        return None
    step = _execute.with_options(name=stage.kind, task_run_name=_task_name(stage))
    if stage.kind == "ingest":
        step = step.with_options(
            retries=len(RETRY_SECONDS), retry_delay_seconds=RETRY_SECONDS, retry_condition_fn=_may_pass
        )
    with ExitStack() as turn:
        if not run.trains_elsewhere(stage):
            turn.enter_context(turns)
        if stage.kind == "unlisted":  # only DVC's bookkeeping for the models that do not train
            run.execute(stage)
            return None
        # These have ended. They are named for the edges in Prefect's graph.
        before: list[Any] = [allow_failure(state) for state in states if state]
        return step(partial(run.execute, stage), turn, return_state=True, wait_for=before or [planned])


@task(name="plan", task_run_name="Plan", cache_policy=NO_CACHE)
def _plan(run: Run) -> list[Stage]:
    return run.plan()


@task(cache_policy=NO_CACHE)
def _execute(work: Callable[[], Outcome], turn: ExitStack) -> State:
    with turn:  # given up after the first try, so that a host that is down holds up no other dataset
        outcome = work()
    if outcome.status == "failed":
        raise outcome.error()
    return Completed(name=_STATE_NAMES[outcome.status])


@task(name="record", task_run_name="Record in DVC and W&B", cache_policy=NO_CACHE)
def _record(run: Run) -> None:
    run.conclude()
    if failure := run.failures().get(RECORD.name):
        raise failure.error()


def _may_pass(task: Any, task_run: Any, state: State) -> bool:
    """A host may come back. A file that cannot be understood stays so."""
    return not isinstance(state.data, UserError)
