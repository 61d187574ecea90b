"""The API of `pipeline`, under the name that it is installed by. Importing this loads nothing heavy."""

from typing import TYPE_CHECKING, Any

import pipeline
from pipeline import __version__ as __version__

if TYPE_CHECKING:
    from pipeline import Forecaster, Network, Prediction, Predictor, load_production, read_table

__all__ = ["Forecaster", "Network", "Prediction", "Predictor", "load_production", "read_table"]


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(pipeline, name)
    raise AttributeError(f"module 'nightcast' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
