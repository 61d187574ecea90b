"""The searches of `nightcast tune`, model after model: each trial is a line on the screen and a run in W&B."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial

from pipeline.backtest.tuning import (
    Best,
    Choice,
    Search,
    SpecFor,
    TrialObserver,
    default_space,
    unscored_part,
)
from pipeline.config.dataset import Dataset
from pipeline.data.task_files import load_task
from pipeline.errors import UserError, count
from pipeline.files import fingerprint
from pipeline.notices import Notice, tell
from pipeline.project import Project
from pipeline.report.formats import plain_label
from pipeline.tracking.mirror import Mirror, mirrors_for
from pipeline.training.observer import Epoch


def search_models(
    project: Project,
    dataset: str,
    settings: Dataset,
    specs_for: Mapping[str, SpecFor],
    trials: int,
    seconds: float,
) -> dict[str, Choice]:
    """The best choice of each model that has one better than its present settings. The models share the time."""
    task = unscored_part(load_task(project.prepared(dataset)), settings.horizons)
    searches = {}
    for model, spec_for in specs_for.items():
        present = spec_for({})
        at_horizon = task.at(present.horizon)
        space = settings.tuning.get(model) or default_space(present, at_horizon)
        searches[model] = Search(at_horizon, spec_for, space)
    if task.split:
        print("Tuning on the split's validation rows.")
    else:
        end = plain_label(task.panel.label(task.panel.rows - 1))
        print(f"Tuning on {count(task.panel.rows, 'rows')} up to {end}. The leaderboard scores later ones.")
    # A search that is resumed joins its earlier trials.
    group = f"{dataset}-tune-{fingerprint([search.key() for search in searches.values()])[:6]}"
    deadline = time.monotonic() + seconds
    results: dict[str, Best] = {}
    faults = []
    with mirrors_for(project, dataset) as start_run:
        for done, (model, search) in enumerate(searches.items()):
            share = max(deadline - time.monotonic(), 0) / (len(searches) - done)
            watch = partial(_watched, partial(start_run, group=group), search)
            try:
                results[model] = search.run(project.scratch / "tuning", trials, share, watch)
            except UserError as fault:
                faults.append(str(fault))
    if not results:
        raise UserError(" ".join(faults))
    tell(*map(Notice.warning, faults))
    for model, best in results.items():
        comparison = f", from {best.present_val_mse:.4f}" if best.choice and best.present_val_mse else ""
        print(f"Best for {model}: {_text(best.choice)}. Validation MSE {best.val_mse:.4f}{comparison}.")
    return {model: best.choice for model, best in results.items() if best.choice}


@contextmanager
def _watched(
    start_run: Callable[..., AbstractContextManager[Mirror]], search: Search, number: int, choice: Choice
) -> Iterator[TrialObserver]:
    spec = search.spec_for({})
    with suppress(UserError):  # the trial itself will say what is wrong with its choice
        spec = search.spec_for(choice)
    config = spec.model_dump(mode="json") | {"trial": number, "choice": choice}
    with start_run("tune", f"{spec.model}-h{spec.horizon}-trial{number}", config) as mirror:
        yield _Reporter(f"{spec.model}, trial {number}", choice, mirror)


class _Reporter(TrialObserver):
    def __init__(self, label: str, choice: Choice, mirror: Mirror) -> None:
        self.label = label
        self.choice = choice
        self.mirror = mirror

    def epoch(self, record: Epoch) -> None:
        self.mirror.epoch(record)

    def scored(self, val_mse: float) -> None:
        self.mirror.summary({"val_mse": val_mse})
        print(f"{self.label}: {val_mse:.4f} with {_text(self.choice)}", flush=True)

    def stopped(self, reason: str) -> None:
        self.mirror.summary({"stopped": reason})
        print(f"{self.label}: stopped with {_text(self.choice)}, since {reason}", flush=True)


def _text(choice: Choice) -> str:
    return ", ".join(f"{key} {value}" for key, value in choice.items()) or "the present settings"
