"""Running DVC's stages side by side, where one dataset's failure stops no other, and none stops a forecast."""

from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from filelock import FileLock, Timeout

from pipeline.config.editing import quote_dates
from pipeline.config.params import load_params
from pipeline.errors import NightcastError, UserError
from pipeline.files import remove, sweep
from pipeline.monitoring.record import RunRecord, mark_unfinished
from pipeline.notices import Notice, tell
from pipeline.project import Project
from pipeline.runner.graph import PLAN, Stage, stages_of
from pipeline.runner.ledger import Ledger, snapshot
from pipeline.runner.outcomes import Message, Outcome, Transcript
from pipeline.runner.processes import Processes, Slots
from pipeline.runner.repository import PROGRAM
from pipeline.stages import plan, promote, train
from pipeline.stages.entry import ACCEPT_DATA
from pipeline.tracking.mirror import QUEUE

Listener = Callable[[Stage, Message], None]

RECORD = Stage("record", "record", ())
"""Telling DVC of the results. It has an outcome only if it fails."""
UPKEEP = Stage("upkeep", "upkeep", ())
"""Offline W&B runs and retention, whose failures are only warnings."""


@dataclass(frozen=True)
class Request:
    """What one run is to do. None of it is written to params.yaml."""

    datasets: Sequence[str] = ()
    jobs: int | None = None
    force: Collection[str] = ()
    """Kinds of stage to run even if they are up to date."""
    only: Collection[str] = ()
    """Kinds of stage to run; by default all."""
    promote: str | None = None
    accept_data: bool = False
    """Take the rows as they are, without the nightly check."""


class Run:
    """One pass over the pipeline. `execute` may be called from many threads."""

    def __init__(self, project: Project, request: Request, listener: Listener) -> None:
        self.project = project
        self.request = request
        self.listener = listener
        self.slots = Slots(request.jobs)
        self.processes = Processes(project.root, self.slots.count)
        self.outcomes: dict[str, Outcome] = {}
        self.stopping = False
        self.trainer: Callable[[Stage, bool], None] | None = None
        """Does a train stage's work elsewhere, forced or not, so that the stage itself finds it finished."""
        self._stages: dict[str, Stage] = {PLAN.name: PLAN, RECORD.name: RECORD}
        self._ledger = Ledger({"nodes": []})

    @contextmanager
    def exclusively(self) -> Iterator[None]:
        """Wait for any other run in this project, and stop the stages if this one is interrupted."""
        with sole_run(self.project):
            try:
                sweep(self.project.written_folders)
                yield
            finally:
                self.stop()

    def plan(self) -> list[Stage]:
        """Run `plan`, and give the stages asked for, each after those it depends on."""
        # DVC puts names into shell commands and gives its own errors on bad YAML, so the file is checked first.
        try:
            params = load_params(self.project.params)
        except NightcastError as error:
            mark_unfinished(self.project, str(error))
            raise
        if any(dataset.exclude for dataset in params.datasets.values()) and quote_dates(self.project.params):
            text = "The dates in params.yaml have been put in quotes, without which DVC cannot read them."
            tell(Notice.warning(text))
        inputs = {str(self.project.params): snapshot(self.project.params)}
        for name in self.request.datasets:
            params.dataset(name)
        if not params.datasets:
            raise UserError("params.yaml has no dataset. Add one with `nightcast add FILE`.")
        mark_unfinished(self.project)
        # Also before the stages: a stopped run's W&B records name files that they replace, and the disk may be full.
        self._do(UPKEEP, "upkeep")
        outcome = self._end(PLAN, self._in_a_slot(PLAN, forced=False))
        if outcome.status == "ran":
            outcome, survey = self._do(RECORD, "survey")
        if outcome.status != "ran":
            mark_unfinished(self.project, outcome.message)
            raise outcome.error()
        self._ledger = Ledger(survey)
        self._ledger.finish(PLAN, inputs)
        stages = [
            stage
            for stage in stages_of(self.project, survey["nodes"])
            if stage.dataset in (None, *(self.request.datasets or params.datasets))
            and (not self.request.only or stage.kind in self.request.only)
        ]
        self._stages |= {stage.name: stage for stage in stages}
        return stages

    def execute(self, stage: Stage) -> Outcome:
        """Bring a stage up to date, once those before it have their outcomes. It may be tried again."""
        troubled = [self._stages[name] for name in stage.upstream if not self._went_well(name)]
        forced = stage.kind in self.request.force or (stage.kind == "validate" and self.request.accept_data)
        if self.stopping or not self._goes_on_after(stage, troubled):
            outcome = Outcome("blocked")
        elif self._ledger.is_frozen(stage) or not (forced or troubled or self._ledger.is_stale(stage)):
            outcome = Outcome("fresh")
        else:
            outcome = self._attempt(stage, forced)
        return self._end(stage, outcome)

    def execute_all(self, stages: list[Stage]) -> None:
        waiting = list(stages)
        names = {stage.name for stage in stages}
        running: set[Future[Outcome]] = set()
        with ThreadPoolExecutor(self.slots.count) as pool:
            try:
                while waiting or running:
                    ready = [stage for stage in waiting if stage.upstream & names <= set(self.outcomes)]
                    for stage in ready[: self.slots.count - len(running)]:
                        waiting.remove(stage)
                        running.add(pool.submit(self.execute, stage))
                    done, running = wait(running, return_when=FIRST_COMPLETED)
                    for future in done:
                        future.result()
            except BaseException:
                self.stop()
                raise
        self.conclude()

    def failures(self, dataset: str | None = None) -> dict[str, Outcome]:
        return {
            name: outcome
            for name, outcome in list(self.outcomes.items())
            if outcome.status == "failed" and dataset in (None, self._stages[name].dataset)
        }

    def is_up_to_date(self, kind: str, dataset: str) -> bool:
        """Whether this run got through that stage of the dataset."""
        name = f"{kind}@{dataset}"
        return name in self.outcomes and self._went_well(name)

    def stop(self) -> None:
        """Interrupt the running stages. Each keeps its last checkpoint."""
        self.stopping = True
        self.processes.stop()

    def _went_well(self, name: str) -> bool:
        return name not in self.outcomes or self.outcomes[name].status in ("ran", "fresh")

    def _goes_on_after(self, stage: Stage, troubled: list[Stage]) -> bool:
        """The other models compete without one that failed, and the champion forecasts whatever failed."""
        if not troubled or stage.dataset is None:
            return True
        if stage.kind == "forecast":
            needed = self.project.validated(stage.dataset), self.project.decisions(stage.dataset)
            return all(path.exists() for path in needed)
        if stage.kind != "evaluate" or any(before.kind not in ("train", "unlisted") for before in troubled):
            return False
        trainings = (name for name in stage.upstream if self._stages.get(name, PLAN).kind == "train")
        return any(map(self._went_well, trainings))

    def _attempt(self, stage: Stage, forced: bool) -> Outcome:
        try:
            if stage.kind == "forecast" and not self.project.decisions(str(stage.dataset)).exists():
                raise UserError(
                    f"{stage.dataset} has not been trained here. Use `nightcast run` or `dvc pull`."
                )
            inputs = self._ledger.begin(stage)
            if self.trainer and self.trains_elsewhere(stage):
                self.trainer(stage, forced)
                forced = False
            outcome = self._in_a_slot(stage, forced)
            if outcome.status == "ran":
                self._ledger.finish(stage, inputs)
            return outcome
        except (NightcastError, OSError) as error:
            return Outcome("failed", message=str(error), exit_code=getattr(error, "exit_code", 1))

    def trains_elsewhere(self, stage: Stage) -> bool:
        """A pretrained model stays here. It will forecast here, so these weights and this device must be the ones
        that it is scored with."""
        return bool(self.trainer) and stage.kind == "train" and not stage.is_pretrained

    def _in_a_slot(self, stage: Stage, forced: bool) -> Outcome:
        with self.slots.take(stage.gpu, stage.kind == "train") as slot:
            self.listener(stage, Outcome("running"))
            return self._reproduce(stage, forced, slot)

    def _reproduce(self, stage: Stage, forced: bool, slot: dict[str, str]) -> Outcome:
        wanted = {
            QUEUE: "1",
            train.FORCE: "1" if forced else None,
            promote.MODE: self.request.promote,
            plan.DATASETS: " ".join(self.request.datasets),
            plan.STAGES: " ".join(self.request.only),
            ACCEPT_DATA: "1" if self.request.accept_data else None,
        }
        commands = [f"{PROGRAM} plan"] if stage is PLAN else self._ledger.commands(stage)
        variables = slot | {name: value for name, value in wanted.items() if value}
        return self._do(stage, "stages", commands, variables=variables)[0]

    def _do(
        self, stage: Stage, job: str, *arguments: Any, variables: dict[str, str] | None = None
    ) -> tuple[Outcome, Any]:
        """A job's outcome and its result."""
        transcript = Transcript(partial(self.listener, stage))
        code = self.processes.do(job, list(arguments), variables or {}, transcript.hear)
        outcome = transcript.close(
            code, stage.name, self.project.logs / f"{stage.name}.log", self.project.root
        )
        if code and self.stopping:
            outcome = Outcome("blocked")
        return outcome, transcript.result

    def _end(self, stage: Stage, outcome: Outcome) -> Outcome:
        earlier = self.outcomes.get(stage.name)
        if stage.dataset and outcome.status == "failed":
            RunRecord(self.project, stage.dataset).add_failure(stage.kind, outcome.message, stage.model)
        elif stage.dataset and earlier and earlier.status == "failed":
            RunRecord(self.project, stage.dataset).drop_failure(stage.kind, stage.model)
        self.outcomes[stage.name] = outcome
        self.listener(stage, outcome)
        return outcome

    def conclude(self) -> None:
        """When the last stage has ended: record the results in DVC, and see to the upkeep."""
        if self.stopping:
            return
        if targets := self._ledger.to_commit():
            outcome, _ = self._do(RECORD, "commit", targets)
            if outcome.status == "failed":
                self._end(RECORD, outcome)
        # A failure that belongs to no dataset has no other place to be found in.
        shared = [
            failure.message for name, failure in self.failures().items() if not self._stages[name].dataset
        ]
        if shared:
            mark_unfinished(self.project, shared[0])
        else:
            remove(self.project.unfinished_run)
        outcome, _ = self._do(UPKEEP, "upkeep")
        if outcome.status == "failed":
            tell(Notice.warning(outcome.message))


def sole_run(project: Project) -> AbstractContextManager[Any]:
    """Take the lock that lets one run work in a project at a time."""
    project.scratch.mkdir(exist_ok=True)
    lock = FileLock(project.run_lock)
    try:
        return lock.acquire(timeout=0)
    except Timeout:
        tell(Notice.warning("Waiting for another run in this project to end."))
    return lock.acquire()
