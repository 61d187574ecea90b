"""Resolving a model's layers of settings into checked specs, one per horizon."""

from typing import Any, get_args

from pipeline.config import catalog
from pipeline.config.dataset import Dataset, Preset, Problem
from pipeline.config.params import Params
from pipeline.config.presets import preset_settings
from pipeline.config.training import RunSpec, Training
from pipeline.errors import UserError, suggestion
from pipeline.models import NETWORKS, ClosedForm

Layers = list[tuple[str, dict[str, Any]]]
"""Settings with the dotted key that they were written under, the strongest last."""

# The only training settings that bear on a network with no gradient descent.
_CLOSED_FORM_KEYS = ("profile", "reversion", "threads")


def resolve(params: Params, name: str, problem: Problem, model: str) -> list[RunSpec]:
    """Rank the preset, `defaults.training`, the model's entry, the dataset's `training` and its override."""
    for where, shared in (("defaults", params.training), (f"datasets.{name}", problem.training)):
        Training.parse(shared, f"{where}.training")
    own: Layers = [
        (f"models.{model}", params.models[model]),
        (f"datasets.{name}.overrides.{model}", problem.overrides.get(model) or {}),
    ]
    chosen = {"architecture": model, "preset": problem.preset} | own[0][1] | own[1][1]
    architecture, preset = str(chosen["architecture"]), chosen["preset"]
    if architecture not in NETWORKS:
        raise UserError(
            f"models.{model}: there is no architecture {architecture!r}. {suggestion(architecture, NETWORKS)} "
            "A variant names its architecture with the key `architecture`."
        )
    if preset not in get_args(Preset):
        raise UserError(f"models.{model}.preset: {preset!r} should be 'default' or 'paper'.")
    _refuse_unknown_keys(own, architecture)
    layers = [own[0], own[1]]
    if not issubclass(NETWORKS[architecture], ClosedForm):
        layers = [("", params.training), own[0], ("", problem.training), own[1]]
    entry = catalog.lookup(problem.source.path) if isinstance(problem, Dataset) else None
    specs = []
    for horizon in problem.horizons:
        settings = preset_settings(preset, architecture, entry.name if entry else None, horizon)
        for _, layer in layers:
            settings |= layer
        settings |= {"architecture": architecture, "preset": preset}
        where = own[1][0] if own[1][1] else own[0][0]
        specs.append(_spec(model, settings, problem, horizon, where))
    return specs


def _refuse_unknown_keys(layers: Layers, architecture: str) -> None:
    network = NETWORKS[architecture]
    training = _CLOSED_FORM_KEYS if issubclass(network, ClosedForm) else Training.model_fields
    known = ["architecture", "preset", "lookback", *network.Config.model_fields, *training]
    for where, layer in layers:
        for key in layer:
            if key not in known:
                raise UserError(f"{where}: unknown key {key!r}. {suggestion(key, known)}")


def _spec(model: str, settings: dict[str, Any], problem: Problem, horizon: int, where: str) -> RunSpec:
    fields = NETWORKS[settings["architecture"]].Config.model_fields
    network = NETWORKS[settings["architecture"]].Config.parse(
        {key: value for key, value in settings.items() if key in fields}, where
    )
    training = Training.parse({k: v for k, v in settings.items() if k in Training.model_fields}, where)
    # Left out of other networks' specs, so that changing the groups retrains only what uses them.
    grouped = settings["architecture"].startswith("timesmr") or settings.get("grouped_rnn")
    spec = RunSpec.parse(
        {
            "model": model,
            "architecture": settings["architecture"],
            "preset": settings["preset"],
            "horizon": horizon,
            "lookback": settings.get("lookback", problem.lookback),
            "groups": problem.groups if grouped else "sqrt",
            "network": network.model_dump(mode="json"),
            "training": training,
        },
        where,
    )
    try:
        network.check(spec.lookback, horizon)
    except ValueError as error:
        raise UserError(f"{where}, with lookback {spec.lookback} and horizon {horizon}: {error}") from None
    return spec
