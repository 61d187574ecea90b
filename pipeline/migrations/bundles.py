"""Opening a bundle of any format. Each step changes the manifest and the arrays in place."""

from pathlib import Path
from typing import Any

import numpy as np
from safetensors.numpy import load_file

from pipeline.forecasting.bundle import Bundle
from pipeline.forecasting.manifest import FORMAT, WEIGHTS, read_manifest
from pipeline.migrations.step_features import name_features
from pipeline.predictors.base import LEVELS, NORMAL
from pipeline.predictors.statistical.terms import MonthDay

Manifest = dict[str, Any]
Arrays = dict[str, np.ndarray]


def load_bundle(folder: Path) -> Bundle:
    return Bundle.restore(*upgraded(folder))


def upgraded(folder: Path) -> tuple[Manifest, Arrays]:
    """A whole bundle's manifest and arrays as today's release would hold them. Its `id` stays the stored one."""
    manifest = read_manifest(folder)
    arrays = load_file(folder / WEIGHTS)
    steps = {1: _from_format_1, 2: _from_format_2, 3: _from_format_3}
    for version in range(manifest["format"], FORMAT):
        steps[version](manifest, arrays)
    return manifest | {"format": FORMAT}, arrays


def _from_format_1(manifest: Manifest, arrays: Arrays) -> None:
    """Format 1 holds networks alone. They share one scaler, and its columns have no roles."""
    data = manifest["data"]
    mean = np.array(data["scaler"]["mean"], float)
    scale = np.array(data["scaler"]["scale"], float)
    for position, member in enumerate(manifest["members"]):
        shape = member.pop("shape")
        member["state"] = {
            "names": data["variables"],
            "together": data["kind"] == "aligned",
            "steps": 0,
            "lookback": member["spec"]["lookback"],
            "shape": shape,
            "calendar": member.pop("calendar"),
        }
        arrays[f"{position}.mean"] = mean
        arrays[f"{position}.scale"] = scale

    manifest["data"] = _data_card(data, shape["season"])
    # Its errors were measured on standardised values, and say nothing in the unit that monitoring uses today.
    manifest["backtest"] = {"mse": None, "baselines": {}, "windows": 0}
    manifest["weighted"] = []
    arrays["weights"] = np.zeros((0, len(manifest["members"])))

    deviations, tail_factor = _deviations(arrays.pop("widths"), manifest["val_mse"])
    manifest["calibrated"] = []
    manifest["with_deviations"] = data["variables"]
    arrays["deviations"] = deviations * scale[:, None]
    arrays["by_variable"] = np.zeros((0, 1))
    arrays["by_step"] = np.ones(manifest["horizon"])
    arrays["by_level"] = np.ones(len(LEVELS))
    arrays["by_level"][[0, -1]] = tail_factor


def _data_card(data: dict[str, Any], season: int) -> dict[str, Any]:
    """Format 1 knows a variable by its whole name, such as `north/units`, and not by its series and column.

    So aligned variables become the columns of a wide table, and independent ones each a series.
    """
    is_aligned = data["kind"] == "aligned"
    forecasts_all = set(data["targets"]) == set(data["variables"])
    roles = {
        "measured": data["variables"] if is_aligned else ["y"],
        "targets": None if forecasts_all else data["targets"],
        "known": [],
        "static": [],
        "holidays": None,
        "holiday_column": None,
        "id_columns": [],
        "integer_ids": False,
        "long": not is_aligned,
        "bare_names": not is_aligned,
        "bare_ids": not is_aligned,
        "season": season,
        "shared_clock": is_aligned,
        "as_read": True,
    }
    ranges = {
        name: {"min": low, "max": high, "action": "mask"} for name, (low, high) in data["limits"].items()
    }
    return {
        "roles": roles,
        "frequency": data["frequency"],
        "timezone": data["timezone"],
        "read_options": {"kind": data["kind"]},
        "words": {},
        "targets": data["targets"],
        "signed": [],
        "ranges": ranges,
        "quantiles": [],
        "fingerprint": data["fingerprint"],
        "trained_until": [max(data["trained_until"])],
        "seen_until": [max(data["seen_until"])],
    }


def _deviations(widths: np.ndarray, val_mse: float) -> tuple[np.ndarray, float]:
    """Standardised deviations (C, H), and how much further than a normal one the 95% band reaches.

    `widths` (2, H, C) are the half-widths of the 80% and 95% bands, in units of a window's spread. No spread was
    stored, so the usual one is taken: that at which the deviations add up to the validation error.
    """
    inner = widths[0].T.astype(float) / NORMAL[-2]
    outer = widths[1].T.astype(float) / NORMAL[-1]
    if not (inner > 0).any():
        return inner, 1.0
    usual_spread = np.sqrt(val_mse / np.nanmean(inner**2))
    return inner * usual_spread, float(np.nansum(outer) / np.nansum(inner))


def _from_format_2(manifest: Manifest, arrays: Arrays) -> None:
    """Format 2 has no record of its contest or of how its errors go together, and fewer settings of the data."""
    manifest |= {"competitors": [], "dependence": None, "reconciliation": None}
    manifest["data"] |= {"exclude": [], "events": None, "id_columns": False, "hierarchy": [], "like": {}}


def _from_format_3(manifest: Manifest, arrays: Arrays) -> None:
    """Format 3 knows its features and its holiday inputs by their order, and not by name."""
    _name_holiday_inputs(manifest)
    for position, member in enumerate(manifest["members"]):
        if member["spec"]["architecture"] in ("ets", "theta"):
            arrays.setdefault(f"{position}.factors", np.zeros(0))
            member["state"] = {"shared": _shared_month_days(member["state"])}
        if member["spec"]["architecture"] in ("lightgbm", "step_mlp"):
            name_features(member["state"]["layout"])
        if member["spec"]["architecture"] == "chronos":
            # Its weight and its bands were set on forecasts of one series at a time.
            member["state"] |= {"cross_learning": False, "most_tokens": 100_000}
    manifest["data"].pop("kind", None)
    manifest.setdefault("leaderboard", [])
    manifest.setdefault("with_deviations", [])
    arrays.setdefault("deviations", np.zeros((0, manifest["horizon"])))


def _shared_month_days(state: dict[str, Any]) -> dict[str, float]:
    """A smoother stored which days of the month stand out, and not by how much. The regression finds a series' own
    days again, and needs less evidence for those that it is told the panel shares."""
    _, shared = state.get("month_days", ({}, []))
    return {MonthDay(*day).name: 0.0 for day in shared}


def _name_holiday_inputs(manifest: Manifest) -> None:
    """Before `holiday_version` 2, labels were as the calendar spells them, and moving holidays had no inputs."""
    roles = manifest["data"]["roles"]
    names = ["holiday", "holiday name", "holiday in", "holiday since", "holiday nearby"]
    if roles.pop("holiday_version", 1) == 2:
        roles["holiday_inputs"] = [*names, "moving holiday", "moving holiday in"]
        return
    renamed = {"holiday name": "full holiday name", "holiday nearby": "full holiday nearby"}
    roles["holiday_inputs"] = [renamed.get(name, name) for name in names]
    for member in manifest["members"]:
        state = member["state"]
        codings = state["layout"]["inputs"] if "layout" in state else state.get("codings", {})
        for coding in codings.get("holidays", ()):
            coding["name"] = renamed.get(coding["name"], coding["name"])
