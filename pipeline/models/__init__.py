"""The networks, and the modules that plug into others."""

from pipeline.models.base import ClosedForm, ModelConfig, Network, Shape
from pipeline.models.baselines import Naive, Ridge, SeasonalNaive

NETWORKS: dict[str, type[Network]] = {
    "naive": Naive,
    "seasonal_naive": SeasonalNaive,
    "ridge": Ridge,
}

__all__ = ["NETWORKS", "ClosedForm", "ModelConfig", "Naive", "Network", "Ridge", "SeasonalNaive", "Shape"]
