"""nightcast as a library: DataFrames in, dated forecasts out. Importing this loads nothing heavy."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pipeline.api import Forecaster, load_production, read_table
    from pipeline.models import Network
    from pipeline.predictors.base import Prediction, Predictor

__version__ = "0.1.0"
__all__ = ["Forecaster", "Network", "Prediction", "Predictor", "load_production", "read_table"]
_HOMES = {"Network": "models", "Prediction": "predictors.base", "Predictor": "predictors.base"}


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(import_module(f"pipeline.{_HOMES.get(name, 'api')}"), name)
    raise AttributeError(f"module 'pipeline' has no attribute {name!r}")
