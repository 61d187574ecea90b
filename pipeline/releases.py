"""Promoting, rolling back and holding by hand: the registry changes first, and W&B follows."""

from pathlib import Path
from typing import Any

from pipeline.errors import NightcastError, UserError, suggestion
from pipeline.forecasting.manifest import read_manifest
from pipeline.project import Project
from pipeline.registry.store import PRODUCTION, STAGING, ModelVersions, all_versions, find_versions
from pipeline.report.results import leaderboard
from pipeline.tracking.mirror import mirror_for

Event = dict[str, Any]


def promote(
    project: Project,
    dataset: str,
    horizon: int | None,
    *,
    version: int | None = None,
    model: str | None = None,
    alias: str = PRODUCTION,
    force: bool = False,
    reason: str = "",
) -> Event:
    """Point an alias at a version, at a model of the leaderboard, or else at what `staging` marks.

    Unless forced, nothing enters production that is not finite or trailed the last value when it was
    scored. It need not beat the champion: that is the user's call.
    """
    if version is not None and model is not None:
        raise UserError("give a version or a model, not both.")
    if alias not in (PRODUCTION, STAGING):
        raise UserError(f"the alias is {PRODUCTION} or {STAGING}, not {alias!r}.")
    row = _leaderboard_row(project, dataset, horizon, model) if model else None
    store = (
        ModelVersions(project.registry, dataset, row["horizon"])
        if row
        else versions_to_move(project, dataset, horizon)
    )
    if row:
        from pipeline.backtest.run_files import served_bundle
        from pipeline.registry.promotion import lineage

        folder = served_bundle(project, row)
    else:
        index = store.read()
        version = index.aliases.get(STAGING) if version is None else version
        if version is None:
            raise UserError(f"{store} has no staging version. Name a version or a model.")
        folder = store.path(store.whole(index, version)["version"])
    figures = {} if force or alias == STAGING else _check_fitness(project, store, folder)
    with store.changing() as index:
        if row:
            version = store.register(index, folder, lineage(project, project.root / row["path"]))["version"]
        assert version is not None
        store.whole(index, version)
        reason = reason or "Moved by hand."
        if alias == STAGING:
            index.aliases[STAGING] = version
            event = index.record("stage", version, reason)
        else:
            event = index.record(
                "promote", version, reason, previous=index.put_in_production(version), figures=figures
            )
    return announce(project, store, event)


def rollback(project: Project, dataset: str, horizon: int | None, reason: str = "") -> Event:
    store = versions_to_move(project, dataset, horizon)
    return announce(project, store, store.rollback(reason or "Rolled back by hand."))


def hold(project: Project, dataset: str, horizon: int | None, reason: str = "") -> Event:
    store = versions_to_move(project, dataset, horizon)
    return announce(project, store, store.hold(reason or "Held by hand."), with_models=False)


def release(project: Project, dataset: str, horizon: int | None, reason: str = "") -> Event:
    store = versions_to_move(project, dataset, horizon)
    return announce(project, store, store.release(reason or "Released by hand."), with_models=False)


def versions_to_move(project: Project, dataset: str, horizon: int | None) -> ModelVersions:
    """Moving an alias needs the horizon named, unless there is only one."""
    if horizon is None and len(all_versions(project.registry, dataset)) > 1:
        raise UserError(f"{dataset} has models at several horizons. Name one.")
    return find_versions(project.registry, dataset, horizon)


def _check_fitness(project: Project, store: ModelVersions, folder: Path) -> dict[str, Any]:
    """It must forecast the latest rows, and must not have trailed the last value when it was scored."""
    from pipeline.migrations.bundles import load_bundle
    from pipeline.registry.gate import TRAILING
    from pipeline.serving.production import latest_rows

    manifest = read_manifest(folder)
    source = latest_rows(project, store.dataset)
    index = store.read()
    version = (index.find(id=manifest["id"]) or {}).get("version")
    figures: dict[str, Any] = next(
        (e["figures"] for e in index.history[::-1] if e["version"] == version and e.get("figures")), {}
    )
    if backtest := manifest.get("backtest"):
        ours = backtest["mse"]
        naive = backtest["baselines"]["naive"]
        figures = {"windows": backtest["windows"], "challenger_mse": ours, "naive_mse": naive}
        figures["gain_over_naive"] = 1 - ours / naive if naive else 0.0 - bool(ours)
    try:
        load_bundle(folder).forecast(source)
        if (figures.get("gain_over_naive") or 0) < 1 - TRAILING:
            ours = figures["challenger_mse"]
            naive = figures["naive_mse"]
            raise NightcastError(f"It is worse than the last value (MSE {ours:.4g} against {naive:.4g}).")
    except NightcastError as error:
        which = f"version {version}" if version else manifest["model"]
        raise NightcastError(
            f"{which} of {store} is not promoted. {error} Use force to overrule this."
        ) from None
    return figures


def _leaderboard_row(project: Project, dataset: str, horizon: int | None, model: str) -> dict[str, Any]:
    rows = [
        row for row in leaderboard(project, dataset) if horizon in (None, row["horizon"]) and "path" in row
    ]
    matches = [row for row in rows if row["model"] == model]
    if len(matches) > 1:
        raise UserError(f"{dataset} has {model} at several horizons. Name one.")
    if not matches:
        known = dict.fromkeys(row["model"] for row in rows)
        raise UserError(
            f"the leaderboard of {dataset} has no trained {model!r} there. {suggestion(model, known)}"
        )
    return matches[0]


def announce(project: Project, store: ModelVersions, event: Event, with_models: bool = True) -> Event:
    """Tell W&B of an event. A hold moves no alias, so it goes without the models."""
    aliases = store.read().aliases if with_models else {}
    aliased = {alias: store.path(version) for alias, version in aliases.items()}
    with mirror_for(project, store.dataset, "promote", f"{event['action']}-h{store.horizon}") as mirror:
        mirror.decision(store.horizon, event, aliased)
    return {"dataset": store.dataset, "horizon": store.horizon, **event}
