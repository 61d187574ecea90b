"""train: a model's folds and refit at each horizon and seed, for those that the spec or the data have made stale."""

import os
import uuid
from pathlib import Path

from pipeline.backtest.run_records import UNFINISHED, Run, model_plan, runs_of
from pipeline.backtest.run_records import pending_runs as pending_runs
from pipeline.files import remove, write_json, write_text
from pipeline.notices import Notice, has_runner, tell
from pipeline.project import Project

FORCE = "NIGHTCAST_FORCE"


def run(project: Project, dataset: str, model: str) -> None:
    """The ensemble's stage has no runs of its own. It trains its guests: the models with no entry under `models`."""
    output = project.trained(dataset, model)
    plan = model_plan(project, dataset, model)
    guests = list(plan.get("guests", ()))
    for guest in guests:
        run(project, dataset, guest)
    if pending := pending_runs(project, dataset, model, force=FORCE in os.environ):
        from pipeline.stages.training_runs import train_runs

        try:
            train_runs(project, dataset, model, list(pending.values()), FORCE in os.environ)
        except Exception as error:
            if has_runner() and "host" not in plan:
                raise
            # A stage that fails stops DVC, or the other guests. The other models and the forecast have to go on.
            reason = str(error) or type(error).__name__
            tell(Notice.warning(f"{model} failed, and the other models go on: {reason}"))
            write_text(output / UNFINISHED, f"{uuid.uuid4().hex}\n{reason}")
            return
    # DVC cannot push or pull an empty folder, which is all that a model the dataset does not list would leave.
    write_json(output / "runs.json", list(plan["runs"]))
    for path in output.iterdir():
        if path.name not in (*plan["runs"], *guests, "runs.json"):
            remove(path)
    _remove_checkpoints(project.checkpoints / dataset / model, runs_of(project, dataset, model))


def _remove_checkpoints(folder: Path, runs: list[Run]) -> None:
    """All but the newest of each run that could go on, if `epochs` were raised."""
    kept = []
    for run in runs:
        checkpoints = sorted(folder.glob(f"{run.checkpoint_name}-*"), key=os.path.getmtime)
        kept += checkpoints[-1:] if run.can_go_on else []
    for path in set(folder.glob("*")) - set(kept) if kept else [folder]:
        remove(path)
