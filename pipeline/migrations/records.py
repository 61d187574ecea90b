"""The registry's index and the issued forecasts, as earlier releases stored them."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from pipeline.errors import NightcastError
from pipeline.forecasting.manifest import read_manifest

if TYPE_CHECKING:
    import pandas as pd


def upgraded_index(content: dict[str, Any]) -> dict[str, Any]:
    """The content of an index.json.

    Format 1 does not number its events, and knows no hold. Before format 3, a version carries no verdict.
    """
    if content["format"] == 1:
        history = [{"number": number, **event} for number, event in enumerate(content["history"], 1)]
        content = content | {"format": 2, "history": history, "hold": None}
    if content["format"] == 2:
        versions = [
            {"gate": None, "first_staged": entry["version"], **entry} for entry in content["versions"]
        ]
        content = content | {"format": 3, "versions": versions}
    # An index of any format may list versions of the first release, which learned from their training rows alone.
    for entry in content["versions"]:
        if entry.get("seen_until") is None:
            entry["seen_until"] = entry["trained_until"]
    return content


def upgraded_issue(rows: "pd.DataFrame", versions: Path) -> "pd.DataFrame":
    """An issued forecast. `versions` is the registry's folder for its dataset and horizon.

    Format 1 lacks each row's scale and the MSE to expect. They are in the version's bundle, while that is kept.
    """
    if rows.attrs["format"] > 1:
        return rows
    try:
        manifest = read_manifest(versions / f"v{rows['version'].iloc[0]}")
    except NightcastError:
        scale = 1.0
        val_mse = None
    else:
        data = manifest["data"]
        scales = dict(zip(data["variables"], data["scaler"]["scale"], strict=True))
        scale = rows["unique_id"].map(scales).astype(float)
        val_mse = manifest["val_mse"]
    rows = rows.assign(scale=scale)
    rows.attrs = {"format": 2, "val_mse": val_mse}
    return rows
