"""The one table of models: built-in, pretrained and the user's own."""

from importlib import import_module
from pathlib import Path
from typing import Any

from pipeline.config.own_models import installed_names, own_class, source_files
from pipeline.config.training import RunSpec
from pipeline.errors import UserError, suggestion
from pipeline.predictors.base import Predictor

# Named, not imported: a forecast that needs neither torch nor LightGBM loads neither.
PREDICTORS = {
    "naive": "statistical.local.LastValue",
    "seasonal_naive": "statistical.local.LastSeason",
    "drift": "statistical.local.Drift",
    "croston": "statistical.local.Croston",
    "ets": "statistical.smoothing.ETS",
    "theta": "statistical.smoothing.Theta",
    "lightgbm": "steps.trees.Trees",
    "step_mlp": "steps.mlp.StepNetwork",
    "chronos": "pretrained.chronos.Chronos",
}
"""The other built-in architectures are those of `pipeline.models.NETWORKS`."""
BASELINES = ("naive", "seasonal_naive")
_NETWORK = "network.NetworkPredictor"


def _load(name: str) -> type[Predictor]:
    module, _, attribute = name.rpartition(".")
    return getattr(import_module(f"pipeline.predictors.{module}"), attribute)


def model_class(architecture: str) -> Any:
    """The subclass of `Predictor` or of `Network` that an architecture stands for."""
    if architecture in PREDICTORS:
        return _load(PREDICTORS[architecture])
    if ":" not in architecture:
        networks = import_module("pipeline.models").NETWORKS
        if architecture in networks:
            return networks[architecture]
        if architecture not in installed_names():
            raise UserError(
                f"there is no architecture {architecture!r}. "
                f"{suggestion(architecture, [*PREDICTORS, *networks, *installed_names()])} A variant names its "
                "architecture with the key `architecture`, and a class of your own is written package.module:Class."
            )
    own = own_class(architecture)
    if not issubclass(own, Predictor) and not issubclass(own, import_module("pipeline.models").Network):
        raise UserError(f"{architecture} must be a subclass of nightcast.Predictor or of nightcast.Network.")
    return own


def is_network(architecture: str) -> bool:
    return not issubclass(model_class(architecture), Predictor)


def predictor_class(spec: RunSpec) -> type[Predictor]:
    """A baseline with a seasonal profile or a pull towards the mean has something to learn, and is a network."""
    learning = spec.architecture in BASELINES and (spec.training.profile != "none" or spec.training.reversion)
    return _load(_NETWORK) if learning or is_network(spec.architecture) else model_class(spec.architecture)


def modules_of(spec: RunSpec) -> list[str]:
    """The package's modules whose code bears on this model alone."""
    modules = (predictor_class(spec).__module__, model_class(spec.architecture).__module__)
    return [module for module in modules if module.startswith("pipeline.")]


def own_files(spec: RunSpec) -> list[Path]:
    """The user's files that define this model; none for a built-in one."""
    own = model_class(spec.architecture)
    return [] if own.__module__.startswith("pipeline.") else source_files(own)
