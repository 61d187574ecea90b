"""nightcast as a library: DataFrames in, dated forecasts out. Importing this loads nothing heavy."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pipeline.api import Forecaster, load_production, read_table

__version__ = "0.1.0"
__all__ = ["Forecaster", "load_production", "read_table"]


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(import_module("pipeline.api"), name)
    raise AttributeError(f"module 'pipeline' has no attribute {name!r}")
