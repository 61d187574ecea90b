"""From an architecture's name to its class, built in or the user's own. And from stored state to predictors."""

from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import numpy as np
from safetensors.numpy import save

from pipeline.config.models import BASELINES, MODELS
from pipeline.config.own_models import installed_names, own_class, source_files
from pipeline.config.training import RunSpec
from pipeline.errors import UserError, suggestion
from pipeline.predictors.base import Predictor

Arrays = dict[str, np.ndarray]


def model_class(architecture: str) -> Any:
    """The subclass of `Predictor` or of `Network` that an architecture stands for."""
    if model := MODELS.get(architecture):
        return resolve_name(str(model.predictor or model.network))
    if ":" not in architecture and architecture not in installed_names():
        raise UserError(
            f"there is no architecture {architecture!r}. "
            f"{suggestion(architecture, [*MODELS, *installed_names()])} A variant names its "
            "architecture with the key `architecture`, and a class of your own is written package.module:Class."
        )
    kind = own_class(architecture)
    if not issubclass(kind, Predictor) and not issubclass(kind, import_module("pipeline.models").Network):
        raise UserError(f"{architecture} must be a subclass of nightcast.Predictor or of nightcast.Network.")
    return kind


def is_network(architecture: str) -> bool:
    return not issubclass(model_class(architecture), Predictor)


def predictor_class(spec: RunSpec) -> type[Predictor]:
    """A baseline with a seasonal profile or a pull towards the mean has something to learn, and is a network."""
    has_something_to_learn = spec.training.profile != "none" or spec.training.reversion > 0
    if is_network(spec.architecture) or (spec.architecture in BASELINES and has_something_to_learn):
        return resolve_name("pipeline.predictors.network:NetworkPredictor")
    return model_class(spec.architecture)


def modules_of(spec: RunSpec) -> list[str]:
    """The package's modules whose code bears on this model alone."""
    modules = (predictor_class(spec).__module__, model_class(spec.architecture).__module__)
    return [module for module in modules if module.startswith("pipeline.")]


def own_files(spec: RunSpec) -> list[Path]:
    """The user's files that define this model; none for a built-in one."""
    kind = model_class(spec.architecture)
    return [] if kind.__module__.startswith("pipeline.") else source_files(kind)


def packed(predictors: Sequence[Predictor]) -> tuple[list[dict[str, Any]], Arrays]:
    """An entry for each, and their arrays under names that start with its position."""
    entries = []
    arrays: Arrays = {}
    for position, predictor in enumerate(predictors):
        described, its_arrays = predictor.state()
        entries.append({"spec": predictor.spec.model_dump(mode="json"), "state": described})
        arrays |= {f"{position}.{name}": array for name, array in its_arrays.items()}
    return entries, arrays


def unpacked(entries: Sequence[dict[str, Any]], arrays: Arrays) -> list[Predictor]:
    predictors = []
    for position, entry in enumerate(entries):
        spec = RunSpec.model_validate(entry["spec"])
        prefix = f"{position}."
        its_arrays = {
            name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)
        }
        predictors.append(predictor_class(spec).restore(spec, (entry["state"], its_arrays)))
    return predictors


def as_bytes(arrays: Arrays) -> bytes:
    return save({name: np.array(array, order="C") for name, array in arrays.items()})
