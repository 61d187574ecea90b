"""Putting a challenger through the gate."""

import subprocess
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

from pipeline.backtest import run_files
from pipeline.backtest.backtest import Backtest
from pipeline.backtest.candidates import Candidate, fit_candidate
from pipeline.backtest.run_records import BUNDLE, RECORD, Run, planned_runs
from pipeline.config.policies import Promotion
from pipeline.config.training import RunSpec
from pipeline.data.task_files import load_task
from pipeline.files import fingerprint, read_json, remove, replacing
from pipeline.fingerprints import model_fingerprint
from pipeline.forecasting.manifest import read_manifest
from pipeline.migrations.bundles import load_bundle
from pipeline.notices import Notice, tell
from pipeline.predictors.base import Job, Unsuited
from pipeline.predictors.specs import is_same_model
from pipeline.predictors.table import modules_of, predictor_class
from pipeline.project import Project
from pipeline.registry.evidence import GateOutcome, hold_same_recipe, judge
from pipeline.registry.store import PRODUCTION, STAGING, Index, ModelVersions
from pipeline.training.observer import Diverged, is_out_of_memory

Event = dict[str, Any]


def judge_challenger(
    project: Project, store: ModelVersions, folder: Path, settings: dict[str, Any], case: str
) -> Event:
    """Register the trained model in `folder` as staging, and let the gate say what is in production.

    The scoring happens outside the registry's lock, so that a rollback never waits for it. If one came
    meanwhile, the gate decides again.
    """
    policy = Promotion.model_validate(settings)
    while True:
        before = store.read()
        obstacle = _obstacle(store, before, policy)
        outcome = _outcome(project, store, before, folder, _judging_only(policy) if obstacle else policy)
        with store.changing() as index:
            if (index.aliases.get(PRODUCTION), index.hold) != (before.aliases.get(PRODUCTION), before.hold):
                continue
            first_event = len(index.history)
            version = _stage(project, store, index, folder, outcome)
            if obstacle:
                event = index.record("stage", version, f"{outcome.reason} {obstacle}", **outcome.findings())
            else:
                event = _release(project, store, index, version, outcome)
            for recorded in index.history[first_event:]:
                recorded["case"] = case
            index.prune(policy.keep)
        return event


def compare_challenger(
    project: Project, store: ModelVersions, folder: Path, settings: dict[str, Any]
) -> GateOutcome:
    """Judge the trained model in `folder` as the gate would, and leave the registry as it is."""
    return _outcome(project, store, store.read(), folder, _judging_only(Promotion.model_validate(settings)))


def _judging_only(policy: Promotion) -> Promotion:
    return policy.model_copy(update={"mode": "never"})


def _obstacle(store: ModelVersions, index: Index, policy: Promotion) -> str | None:
    """Why the gate may not move production, whatever it finds."""
    if policy.mode == "staging":
        return "Promotion is set to staging only."
    champion = index.aliased(PRODUCTION)
    if champion and index.hold and not store.damage(champion):
        return "Production is held, so the challenger waits for `nightcast registry release`."
    return None


def _stage(project: Project, store: ModelVersions, index: Index, folder: Path, outcome: GateOutcome) -> int:
    """Register the challenger with its verdict, point `staging` at it, and give its version."""
    staged_before = index.aliased(STAGING)
    entry = store.register(index, folder / BUNDLE, lineage(project, folder))
    version = entry["version"]
    if version != index.aliases.get(PRODUCTION):
        entry["gate"] = {
            "against": index.aliases.get(PRODUCTION),
            "reason": outcome.reason,
            **outcome.findings(),
        }
    # A staged recipe is refitted every night, and its record as a shadow runs through all of those versions.
    if staged_before and hold_same_recipe(store.path(staged_before["version"]), store.path(version)):
        entry["first_staged"] = min(staged_before["first_staged"], version)
    index.aliases[STAGING] = version
    return version


def _release(
    project: Project, store: ModelVersions, index: Index, version: int, outcome: GateOutcome
) -> Event:
    """Put in production what the gate has chosen. `version` is the challenger's."""
    event = None
    if outcome.substitute:
        with tempfile.TemporaryDirectory() as temporary:
            outcome.substitute.save(Path(temporary) / BUNDLE)
            origin = lineage(project, Path(temporary)) | {"recipe_since": outcome.since}
            substitute = store.register(index, Path(temporary) / BUNDLE, origin)["version"]
        event = _carry_out(store, index, substitute, outcome)
    elif outcome.promotes:
        event = _carry_out(store, index, version, outcome)
    if outcome.awaits_approval:
        command = f"nightcast registry promote {store.dataset} --horizon {store.horizon}"
        reason = f"{outcome.reason} The new recipe waits for approval: `{command}`."
        refit = None
        if event and event["action"] == "promote":
            event["reason"] = (
                f"The champion's recipe is fitted to the new rows, while version {version} waits."
            )
            refit = {key: event[key] for key in ("version", "previous")}
        return index.record("stage", version, reason, refit=refit, **outcome.findings())
    return event or index.record("keep", version, outcome.reason, **outcome.findings())


def _outcome(
    project: Project, store: ModelVersions, index: Index, folder: Path, policy: Promotion
) -> GateOutcome:
    champion = index.aliased(PRODUCTION)
    if champion and champion["id"] == read_manifest(folder / BUNDLE)["id"] and not store.damage(champion):
        return GateOutcome("same", "The challenger is already in production.", {"gain": 0.0})
    backtest = Backtest.of(load_task(project.prepared(store.dataset)).at(store.horizon))
    kept = project.scratch / "champions" / store.dataset / f"h{store.horizon}"
    used: set[Path] = set()
    candidates = partial(_candidate, backtest, planned_runs(project, store.dataset), kept, used)
    outcome = judge(
        store,
        champion,
        load_bundle(folder / BUNDLE),
        run_files.window_losses(folder),
        backtest,
        candidates,
        policy,
    )
    for stale in set(kept.glob("*")) - used:
        remove(stale)
    return outcome


def _candidate(
    backtest: Backtest,
    runs: list[Run],
    kept: Path,
    used: set[Path],
    spec: RunSpec,
    is_served: bool,
) -> Candidate:
    """Tonight's run of a champion's member. One that is no longer listed is fitted here, and kept for tomorrow."""
    for run in runs:
        if is_same_model(run.spec, spec):
            return _tonights(run)
    if not is_served:
        raise Unsuited("it is no longer listed, and had no weight.")
    if not predictor_class(spec).learns:
        return fit_candidate(backtest, spec, Job())
    tell(Notice.note(f"h{spec.horizon}: fitting the champion's {spec.model}, which tonight's run lacks"))
    folder = kept / fingerprint(spec.model_dump(mode="json"), model_fingerprint(modules_of(spec)))
    try:
        candidate = fit_candidate(backtest, spec, Job(), run_files.earlier_fits(folder))
    except (RuntimeError, MemoryError) as error:
        if not is_out_of_memory(error):
            raise
        raise Diverged("it ran out of memory.") from None
    with replacing(folder) as draft:
        run_files.save_candidate(candidate, draft)
    used.add(folder)
    return candidate


def _tonights(run: Run) -> Candidate:
    """A training that crashed is not tried again here, where it would take the gate down with it."""
    if not run.is_done():
        raise Diverged("its training did not finish.")
    if absence := run.absence():
        status, reason = absence
        raise Unsuited(reason) if status == "skipped" else Diverged(reason)
    return run_files.load_candidate(run.folder)


def _carry_out(store: ModelVersions, index: Index, version: int, outcome: GateOutcome) -> Event:
    champion = index.aliased(PRODUCTION)
    if champion and not store.damage(champion):
        if version == champion["version"]:
            return index.record("keep", index.aliases[STAGING], outcome.reason, **outcome.findings())
        if any(past.get("previous") == version and "case" not in past for past in index.history):
            return index.record("keep", version, "This version was taken out of production, and stays out.")
    return index.record(
        "promote", version, outcome.reason, previous=index.put_in_production(version), **outcome.findings()
    )


def lineage(project: Project, folder: Path) -> dict[str, Any]:
    """Where a bundle came from. Its settings and its data's fingerprint are in the bundle itself."""
    record = folder / RECORD
    try:
        git = subprocess.run(["git", "rev-parse", "HEAD"], cwd=project.root, capture_output=True, text=True)
        commit = git.stdout.strip() if git.returncode == 0 else None
    except FileNotFoundError:
        commit = None
    return {"git_commit": commit, "wandb_run": read_json(record)["wandb_run"] if record.exists() else None}
