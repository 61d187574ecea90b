"""The settings that a preset gives each architecture."""

from functools import cache
from pathlib import Path
from typing import Any

from pipeline.config.params import read_yaml

# What the published runs share, where it differs from the default recipe.
_PUBLISHED = {
    "loss": "mse",
    "spectral": 0.0,
    "averaging": 0.0,
    "profile": "none",
    "reversion": 0.0,
    "calendar_features": "all",
    "steps_per_epoch": None,
}


@cache
def _table(preset: str) -> dict[str, Any]:
    return read_yaml(Path(__file__).with_name(f"{preset}.yaml"))


def preset_settings(preset: str, architecture: str, catalog_name: str | None, horizon: int) -> dict[str, Any]:
    """Network and training settings in one mapping, the most specific last."""
    settings = dict(_PUBLISHED) if preset == "paper" else {}
    entries = _table("paper" if preset == "paper" else "default").get(architecture, {})
    layers = [entries.get("all", {}), entries.get(catalog_name, {})]
    if preset == "fast":
        layers.append(_table("fast").get(architecture, _table("fast")["networks"]))
    for layer in layers:
        settings |= layer | layer.get("by_horizon", {}).get(horizon, {})
    settings.pop("by_horizon", None)
    return settings
