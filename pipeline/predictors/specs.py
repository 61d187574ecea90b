"""Resolving a model's layers of settings into checked specs, one per horizon."""

from importlib import import_module
from typing import Any, get_args

from pipeline.config import catalog
from pipeline.config.base import Settings
from pipeline.config.dataset import SPLIT_LOOKBACK, Dataset, Preset, Problem
from pipeline.config.params import Params
from pipeline.config.presets import preset_settings
from pipeline.config.training import CLOSED_FORM_KEYS, RunSpec, Training
from pipeline.errors import UserError, suggestion
from pipeline.predictors.table import BASELINES, is_network, model_class

Layers = list[tuple[str, dict[str, Any]]]
"""Settings with the dotted key that they were written under, the strongest last."""

LONGEST_LOOKBACK = 720
"""The most that `lookback: auto` gives a network."""
_HARDWARE_KEYS = {"device", "threads", "shards", "memory_gb"}


def _settings_of(architecture: str, where: str) -> tuple[type[Settings], tuple[str, ...]]:
    """Its own settings, and the training settings that bear on it."""
    try:
        model = model_class(architecture)
    except UserError as error:
        raise UserError(f"{where}: {error}") from None
    if not is_network(architecture):
        return model.Config, model.training_keys
    closed_form = issubclass(model, import_module("pipeline.models").ClosedForm)
    return model.Config, CLOSED_FORM_KEYS if closed_form else tuple(Training.model_fields)


def resolve(
    params: Params, name: str, problem: Problem, model: str, where: str | None = None
) -> list[RunSpec]:
    """Rank the preset, `defaults.training`, the model's entry, the dataset's `training` and its override.

    A message names the keys of params.yaml, or else `where`.
    """
    for key, shared in (("defaults", params.training), (f"datasets.{name}", problem.training)):
        Training.parse(shared, "" if where else f"{key}.training")
    own: Layers = [
        (where or f"models.{model}", params.models[model]),
        (f"datasets.{name}.overrides.{model}", problem.overrides.get(model) or {}),
    ]
    chosen = {"architecture": model, "preset": problem.preset} | own[0][1] | own[1][1]
    architecture, preset = str(chosen["architecture"]), chosen["preset"]
    config, keys = _settings_of(architecture, own[0][0])
    if preset not in get_args(Preset):
        raise UserError(f"{own[0][0]}.preset: {preset!r} should be 'default', 'fast', 'best' or 'paper'.")
    known = ["architecture", "preset", "lookback", *config.model_fields, *keys]
    for place, layer in own:
        for key in layer:
            if key not in known:
                raise UserError(f"{place}: unknown key {key!r}. {suggestion(key, known)}")
    # What is set for all networks does not reach the ones with no gradient descent.
    weak, strong = (
        {key: value for key, value in shared.items() if key in keys and keys != CLOSED_FORM_KEYS}
        for shared in (params.training, problem.training)
    )
    entry = catalog.lookup(problem.source.path) if isinstance(problem, Dataset) else None
    specs = []
    for horizon in problem.horizons:
        settings = preset_settings(preset, architecture, entry.name if entry else None, horizon)
        settings = {key: value for key, value in settings.items() if key in known}
        settings |= weak | own[0][1] | strong | own[1][1] | {"architecture": architecture, "preset": preset}
        specs.append(_spec(model, config, settings, problem, horizon, own[bool(own[1][1])][0]))
    return specs


def _spec(
    model: str, config: type[Settings], settings: dict[str, Any], problem: Problem, horizon: int, where: str
) -> RunSpec:
    architecture, lookback = settings["architecture"], settings.get("lookback", problem.lookback)
    own = config.parse({key: value for key, value in settings.items() if key in config.model_fields}, where)
    training = Training.parse({k: v for k, v in settings.items() if k in Training.model_fields}, where)
    if lookback == "auto" and problem.split and (architecture in BASELINES or is_network(architecture)):
        lookback = SPLIT_LOOKBACK
    # Left out of other networks' specs, so that changing the groups retrains only what uses them.
    grouped = architecture.startswith("timesmr") or settings.get("grouped_rnn")
    spec = RunSpec.parse(
        {
            "model": model,
            "architecture": architecture,
            "preset": "default" if settings["preset"] == "best" else settings["preset"],
            "horizon": horizon,
            "lookback": lookback,
            "groups": problem.groups if grouped else "sqrt",
            "network": own.model_dump(mode="json"),
            "training": training,
        },
        where,
    )
    # `auto` is settled by the rows. What cannot work even with the longest is a mistake in the settings.
    longest = LONGEST_LOOKBACK if spec.lookback == "auto" else spec.lookback
    try:
        if hasattr(own, "check"):
            own.check(longest, horizon)
    except ValueError as error:
        raise UserError(f"{where}, with lookback {spec.lookback} and horizon {horizon}: {error}") from None
    return spec


def is_same_model(first: RunSpec, second: RunSpec) -> bool:
    """Whatever the hardware, and also if one was stored before some of its settings existed."""

    def essence(spec: RunSpec) -> Any:
        network = _settings_of(spec.architecture, spec.model)[0].parse(spec.settings, spec.model)
        return spec.model_dump(exclude={"network": True, "training": _HARDWARE_KEYS}), network

    return first.model == second.model and (first == second or essence(first) == essence(second))
