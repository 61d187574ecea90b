"""Showing a run as it goes: live bars on a terminal, and plain lines anywhere else."""

import signal
import sys
from contextlib import nullcontext
from datetime import timedelta
from functools import partial

import typer
from rich.progress import BarColumn, Progress, SpinnerColumn, TaskID, TextColumn
from rich.text import Text

from pipeline.errors import printable
from pipeline.notices import Notice, Severity, sent_to
from pipeline.progress import Step
from pipeline.project import Project
from pipeline.report.terminal import console, say
from pipeline.runner.graph import PLAN, Stage
from pipeline.runner.outcomes import Message, Outcome
from pipeline.runner.run import Request, Run
from pipeline.tracking.uploader import WHEREABOUTS


class _Display:
    def __init__(self) -> None:
        self.live = sys.stderr.isatty()
        self.bars = Progress(
            SpinnerColumn(),
            TextColumn("{task.description}", markup=False),
            BarColumn(24),
            TextColumn("{task.fields[status]}", markup=False),
            console=console(stderr=True),
            transient=True,
            disable=not self.live,
        )
        self.tasks: dict[str, TaskID] = {}
        self.notes: dict[str, list[Notice]] = {}
        self.overall = self.bars.add_task("pipeline", total=None, status="")

    def hear(self, stage: Stage, message: Message) -> None:
        """A running stage's notices wait for its end, so that those of two stages do not mix."""
        label = " ".join(filter(None, [stage.kind, stage.dataset, stage.model]))
        match message:
            case Outcome(status="running"):
                self.tasks[stage.name] = self.bars.add_task(label, total=None, status="")
            case Outcome():
                self.finish(stage, label, message)
            case Step(title, done, total, seconds_left):
                status = f"{title.split()[-1]}, {timedelta(seconds=round(seconds_left))} left"
                self.bars.update(self.tasks[stage.name], completed=done, total=total, status=status)
            case Notice(kind="epoch"):
                if not self.live:
                    self.line(f"  {stage.dataset} {message.text}")
            case Notice() if stage.name in self.tasks:
                self.notes.setdefault(stage.name, []).append(message)
            case Notice() if message.severity > Severity.NOTE:
                self.line(message.text, "yellow")
            case Notice() if message.kind == WHEREABOUTS:
                self.line(message.text, "dim")

    def finish(self, stage: Stage, label: str, outcome: Outcome) -> None:
        if stage.name in self.tasks:
            self.bars.remove_task(self.tasks.pop(stage.name))
        self.bars.advance(self.overall)
        if total := self.bars.tasks[0].total:
            self.bars.update(self.overall, status=f"{self.bars.tasks[0].completed:.0f} of {total:.0f} stages")
        notes = self.notes.pop(stage.name, [])
        is_routine = stage.kind in ("plan", "unlisted", "promote") and not notes
        if outcome.status == "failed":
            self.line(f"failed {label}", "red")
        elif outcome.status == "ran" and not is_routine:
            self.line(f"done   {label} ({outcome.seconds:.0f} s)")
        for notice in notes:
            if notice.severity == Severity.NOTE:
                self.line(f"       {notice.text}", "dim")
            else:
                self.line(f"       warning: {notice.text}", "yellow")

    def line(self, text: str, style: str = "") -> None:
        self.bars.console.print(Text(printable(text), style), soft_wrap=True)


def run_and_watch(project: Project, request: Request) -> Run:
    """Run the stages asked for. Ctrl-C ends the command, and the next run resumes."""
    display = _Display()
    run = Run(project, request, display.hear)
    bars = display.bars if display.live else nullcontext()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with bars, sent_to(partial(display.hear, PLAN)), run.exclusively():
            stages = run.plan()
            display.bars.update(display.overall, completed=0, total=len(stages))
            run.execute_all(stages)
    except KeyboardInterrupt:
        say("Interrupted. Run the same command to go on from the last finished epoch.", stderr=True)
        raise typer.Exit(130) from None
    return run


def exit_on_failure(run: Run) -> None:
    """Each cause once, last on the screen."""
    failures = run.failures().values()
    for dataset in run.project.planned_datasets():
        if run.failures(dataset) and run.is_up_to_date("forecast", dataset):
            folder = run.project.forecasts(dataset).relative_to(run.project.root)
            say(f"{dataset} has its forecast all the same, in {folder}.", stderr=True)
    for message in dict.fromkeys(outcome.message for outcome in failures):
        say(f"error: {message}", "red", stderr=True)
    if failures:
        raise typer.Exit(min(outcome.exit_code for outcome in failures))
