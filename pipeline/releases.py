"""Promoting, rolling back and holding by hand: the registry changes first, then all that is published, then W&B."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from pipeline.errors import NightcastError, UserError, suggestion
from pipeline.files import read_json, write_json, write_text
from pipeline.forecasting.manifest import read_manifest
from pipeline.notices import Notice, tell
from pipeline.project import Project
from pipeline.registry.identity import changing_identity, identity_of
from pipeline.registry.store import PRODUCTION, STAGING, ModelVersions, find_versions, served_versions
from pipeline.report.results import leaderboard
from pipeline.tracking.mirror import mirror_for

Event = dict[str, Any]


def promote(
    project: Project,
    dataset: str,
    horizon: int | None,
    *,
    version: int | str | None = None,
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
        if version is None and STAGING not in index.aliases:
            raise UserError(f"{store} has no staging version. Name a version or a model.")
        number = store.number_of(index, STAGING if version is None else version)
        folder = store.path(store.whole(index, number)["version"])
    figures = {} if force or alias == STAGING else _check_fitness(project, store, folder)
    identity_of(project)
    with store.changing() as index:
        if row:
            number = store.register(index, folder, lineage(project, project.root / row["path"]))["version"]
        gate = store.whole(index, number)["gate"]
        reason = reason or "Moved by hand."
        if alias == STAGING:
            index.aliases[STAGING] = number
            event = index.record("stage", number, reason)
        else:
            previous = index.put_in_production(number)
            event = index.record("promote", number, reason, previous=previous, figures=figures)
        if gate:  # the evidence that it was approved on
            event["verdict"] = gate["verdict"]
            event["figures"] = figures | gate["figures"]
    return _follow(project, store, event)


def rollback(project: Project, dataset: str, horizon: int | None, reason: str = "") -> Event:
    store = versions_to_move(project, dataset, horizon)
    return _follow(project, store, store.rollback(reason or "Rolled back by hand."))


def hold(project: Project, dataset: str, horizon: int | None, reason: str = "") -> Event:
    store = versions_to_move(project, dataset, horizon)
    return _follow(project, store, store.hold(reason or "Held by hand."))


def release(project: Project, dataset: str, horizon: int | None, reason: str = "") -> Event:
    store = versions_to_move(project, dataset, horizon)
    return _follow(project, store, store.release(reason or "Released by hand."))


def claim(project: Project) -> list[str]:
    """Make this the registry that releases and publishes, and give the outputs that it has taken over."""
    from pipeline.config.params import load_params
    from pipeline.serving.ownership import take_over

    datasets = load_params(project.params).datasets
    taken = []
    for name, dataset in datasets.items():
        for output in dataset.outputs:
            take_over(project, name, output)
            taken.append(str(output))
    with changing_identity(project) as identity:
        identity.role = "original"
    faults = []
    for name in datasets:
        if served_versions(project.registry, name):
            faults += _publish_again(project, name)
    _refresh_report(project)
    if faults:
        raise NightcastError(f"The outputs are this registry's now. {' '.join(faults)}")
    return list(dict.fromkeys(taken))


def require_published(event: Event) -> None:
    """Call this once the change has been shown, since it stands either way."""
    if event["unpublished"]:
        raise NightcastError(
            f"The registry has changed, but what is published has not followed. {' '.join(event['unpublished'])} "
            "The next run tries again."
        )


def _follow(project: Project, store: ModelVersions, event: Event) -> Event:
    """Bring every view into line with a change by hand. `unpublished` has what kept a forecast from going out."""
    faults = []
    if event["action"] not in ("hold", "release"):
        faults = _publish_again(project, store.dataset)
        _note_production(project, store)
    _refresh_report(project)
    announce(project, store, event)
    return {"dataset": store.dataset, "horizon": store.horizon, **event, "unpublished": faults}


def _publish_again(project: Project, dataset: str) -> list[str]:
    """Give the faults."""
    if not (project.validated(dataset).exists() and project.spec(dataset, "dataset").exists()):
        tell(
            Notice.warning(f"{dataset} has no validated data here, so its forecast follows at the next run.")
        )
        return []
    from pipeline.serving.publishing import publish, require_no_experiment

    try:
        require_no_experiment(project, dataset)
        publication = publish(project, dataset)
    except (NightcastError, OSError) as fault:
        return [str(fault)]
    faults = [str(fault) for fault in publication.faults]
    tell(*(alert for alert in publication.alerts if alert.text not in faults))
    return faults


def _note_production(project: Project, store: ModelVersions) -> None:
    """In the promote stage's output, which the forecast stage depends on."""
    with suppress(OSError, NightcastError):  # the next run writes it anew
        outcomes = read_json(project.decisions(store.dataset))
        for outcome in outcomes:
            if outcome["horizon"] == store.horizon:
                outcome["production"] = store.read().production_in_brief()
        write_json(project.decisions(store.dataset), outcomes)


def _refresh_report(project: Project) -> None:
    if project.report.exists():
        from pipeline.report.page import render

        write_text(project.report, render(project))


def versions_to_move(project: Project, dataset: str, horizon: int | None) -> ModelVersions:
    """Moving an alias needs the horizon named, unless there is only one."""
    if horizon is None and len(served_versions(project.registry, dataset)) > 1:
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


def announce(project: Project, store: ModelVersions, event: Event) -> None:
    """Tell W&B of an event. A hold moves no alias, and a clone moves none in W&B, so those go without the models."""
    from pipeline.serving.outputs import runs_production

    with_models = event["action"] not in ("hold", "release") and runs_production(project, store.dataset)
    aliases = store.read().aliases if with_models else {}
    aliased = {alias: store.path(version) for alias, version in aliases.items()}
    name = f"{event['action']}-h{store.horizon}"
    with mirror_for(project, store.dataset, "promote", name, {"horizon": store.horizon}) as mirror:
        mirror.decision(store.horizon, event, aliased)
