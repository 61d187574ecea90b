"""nightcast as a library: DataFrames in, dated forecasts out. Importing this loads nothing heavy."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pipeline import __version__ as __version__

if TYPE_CHECKING:
    from pipeline.api import Forecaster, load_production, read_table
    from pipeline.models import Network
    from pipeline.predictors.base import Prediction, Predictor

__all__ = ["Forecaster", "Network", "Prediction", "Predictor", "load_production", "read_table"]
_MODULES = {"Network": "models", "Prediction": "predictors.base", "Predictor": "predictors.base"}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'nightcast' has no attribute {name!r}")
    module = _MODULES.get(name, "api")
    return getattr(import_module(f"pipeline.{module}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
