"""Sending forecasts to an output, labelled so that a reader can tell them apart."""

import os
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from pipeline.config.outputs import LABELS, PLACEHOLDER, Output
from pipeline.io.forecast_files import upload_forecast, write_forecast


def labelled(forecast: pd.DataFrame, dataset: str, horizon: int, origin: Any) -> pd.DataFrame:
    """`origin` is the forecast's first step, which a sum's period may have begun before."""
    rows = forecast.assign(dataset=dataset, horizon=horizon, origin=origin)
    return rows[[*LABELS, *(name for name in forecast.columns if name not in LABELS)]]


def deliver(forecasts: Sequence[pd.DataFrame], output: Output, root: Path, moved_back: bool = False) -> None:
    """Write labelled forecasts. Those that go to one table, or to one file's name, are written as one."""
    if not (forecasts := [rows for rows in forecasts if len(rows)]):  # sums with no whole period
        return
    if output.table is not None:
        from pipeline.io.forecast_tables import write_table

        write_table(pd.concat(forecasts, ignore_index=True), output, root, moved_back)
        return
    by_address = defaultdict(list)
    for forecast in forecasts:
        by_address[_filled(output.path, forecast.iloc[0])].append(forecast)
    for address, parts in by_address.items():
        _write_file(pd.concat(parts, ignore_index=True), address, root)


def hand_over(forecast: pd.DataFrame, dataset: str, horizon: int, output: Output, origin: Any) -> None:
    """Write one forecast on request, from the working folder. A file gets the columns that are printed."""
    if output.table is None:
        _write_file(forecast, output.path, Path.cwd())
    else:
        deliver([labelled(forecast, dataset, horizon, origin)], output, Path.cwd())


def _write_file(rows: pd.DataFrame, address: str, root: Path) -> None:
    if (file := local_path(address, root)) is None:
        upload_forecast(rows, address)
    else:
        write_forecast(rows, file)


def local_path(address: str, root: Path) -> Path | None:
    address = address.removeprefix("file://")
    return None if "://" in address else Path(os.path.normpath(root / Path(address).expanduser()))


def _filled(address: str, labels: pd.Series) -> str:
    def spelled(label: Any) -> str:
        # Names sort by time, and hold no colon. Times with a zone are in UTC, where no hour comes twice.
        return pd.Timestamp(label.asm8).strftime("%Y%m%dT%H%M%S") if hasattr(label, "asm8") else str(label)

    return PLACEHOLDER.sub(lambda match: spelled(labels[match[1]]), address)
