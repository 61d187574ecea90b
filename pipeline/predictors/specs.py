"""Resolving a model's layers of settings into checked specs, one per horizon."""

from collections.abc import Container
from importlib import import_module
from typing import Any, get_args

from pipeline.config import catalog
from pipeline.config.base import Settings
from pipeline.config.dataset import SPLIT_LOOKBACK, Dataset, Preset, Problem
from pipeline.config.models import facts_of
from pipeline.config.params import Params
from pipeline.config.presets import preset_settings
from pipeline.config.training import CLOSED_FORM_KEYS, RunSpec, Training
from pipeline.errors import UserError, suggestion
from pipeline.predictors.table import is_network, model_class

LONGEST_LOOKBACK = 720
"""The most that `lookback: auto` gives a network."""
_HARDWARE_KEYS = {"device", "threads", "shards", "memory_gb"}


def resolve(
    params: Params, name: str, problem: Problem, model: str, where: str | None = None
) -> list[RunSpec]:
    """Rank the preset, `defaults.training`, the model's entry, the dataset's `training` and its override.

    A message names the keys of params.yaml, or else `where`.
    """
    Training.parse(params.training, "" if where else "defaults.training")
    Training.parse(problem.training, "" if where else f"datasets.{name}.training")
    entry = params.models[model]
    entry_key = where or f"models.{model}"
    override = problem.overrides.get(model) or {}
    override_key = f"datasets.{name}.overrides.{model}"

    chosen = {"architecture": model, "preset": problem.preset} | entry | override
    architecture = str(chosen["architecture"])
    preset = chosen["preset"]
    config, training_keys = _settings_of(architecture, entry_key)
    if preset not in get_args(Preset):
        raise UserError(f"{entry_key}.preset: {preset!r} should be 'default', 'fast', 'best' or 'paper'.")
    known = ["architecture", "preset", "lookback", *config.model_fields, *training_keys]
    for place, layer in ((entry_key, entry), (override_key, override)):
        for key in layer:
            if key not in known:
                raise UserError(f"{place}: unknown key {key!r}. {suggestion(key, known)}")

    # What is set for all networks does not reach the ones with no gradient descent.
    shared_keys = () if training_keys == CLOSED_FORM_KEYS else training_keys
    written = _only(params.training, shared_keys) | entry | _only(problem.training, shared_keys) | override
    written |= {"architecture": architecture, "preset": preset}
    listed = catalog.lookup(problem.source.path) if isinstance(problem, Dataset) else None
    specs = []
    for horizon in problem.horizons:
        defaults = preset_settings(preset, architecture, listed.name if listed else None, horizon)
        settings = _only(defaults, known) | written
        specs.append(
            _spec(model, config, settings, problem, horizon, override_key if override else entry_key)
        )
    return specs


def _only(settings: dict[str, Any], keys: Container[str]) -> dict[str, Any]:
    return {key: value for key, value in settings.items() if key in keys}


def _settings_of(architecture: str, where: str) -> tuple[type[Settings], tuple[str, ...]]:
    """The class of its own settings, and the training settings that bear on it."""
    try:
        kind = model_class(architecture)
    except UserError as error:
        raise UserError(f"{where}: {error}") from None
    if not is_network(architecture):
        return kind.Config, kind.training_keys
    if issubclass(kind, import_module("pipeline.models").ClosedForm):
        return kind.Config, CLOSED_FORM_KEYS
    return kind.Config, tuple(Training.model_fields)


def _spec(
    model: str, config: type[Settings], settings: dict[str, Any], problem: Problem, horizon: int, where: str
) -> RunSpec:
    architecture = settings["architecture"]
    facts = facts_of(architecture)
    model_settings = config.parse(_only(settings, config.model_fields), where)
    lookback = settings.get("lookback", problem.lookback)
    if lookback == "auto" and problem.split and (facts.is_baseline or is_network(architecture)):
        lookback = SPLIT_LOOKBACK
    # Left out of other networks' specs, so that changing the groups retrains only what uses them.
    reads_groups = facts.reads_groups or settings.get("grouped_rnn")
    spec = RunSpec.parse(
        {
            "model": model,
            "architecture": architecture,
            "preset": "default" if settings["preset"] == "best" else settings["preset"],
            "horizon": horizon,
            "lookback": lookback,
            "groups": problem.groups if reads_groups else "sqrt",
            "network": model_settings.model_dump(mode="json"),
            "training": Training.parse(_only(settings, Training.model_fields), where),
        },
        where,
    )
    # `auto` is settled by the rows. What cannot work even with the longest is a mistake in the settings.
    longest = LONGEST_LOOKBACK if spec.lookback == "auto" else spec.lookback
    try:
        if hasattr(model_settings, "check"):
            model_settings.check(longest, horizon)
    except ValueError as error:
        raise UserError(f"{where}, with lookback {spec.lookback} and horizon {horizon}: {error}") from None
    return spec


def is_same_model(first: RunSpec, second: RunSpec) -> bool:
    """Whatever the hardware, and also if one was stored before some of its settings existed."""

    def with_defaults(spec: RunSpec) -> tuple[dict[str, Any], Settings]:
        config, _ = _settings_of(spec.architecture, spec.model)
        rest = spec.model_dump(exclude={"network": True, "training": _HARDWARE_KEYS})
        return rest, config.parse(spec.settings, spec.model)

    return first.model == second.model and (first == second or with_defaults(first) == with_defaults(second))
