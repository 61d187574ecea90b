"""A task as the `prepare` stage leaves it, and as every training reads it. docs/formats.md describes the files."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.clock import Clock
from pipeline.data.card import DataCard
from pipeline.data.folds import Fold
from pipeline.data.panel import Input, Panel, WindowSet
from pipeline.data.scaling import Scaler
from pipeline.data.splits import FixedSplit
from pipeline.data.task import Task
from pipeline.errors import UserError
from pipeline.files import read_json, replacing, write_json

FORMAT = 3
DESCRIPTION = "prepared.json"
_SETTINGS = ("name", "refit", "last_step_only", "mape", "budget")
_PANEL_FIELDS = ("ids", "horizon", "season", "shared_clock", "id_columns", "integer_ids", "numbered")
_INPUT_ROLES = ("known", "static", "holidays")
_EDGES = ["train_start", "validation_start", "test_start", "test_stop"]


def save_task(task: Task, horizons: list[int], folder: Path) -> None:
    description = {key: getattr(task, key) for key in _SETTINGS} | {
        "format": FORMAT,
        "key": task.key(),
        "fingerprint": task.card.fingerprint,
        "shape": task.shape,
        "card": task.card.to_json(),
    }
    with replacing(folder) as draft:
        draft.mkdir()
        description["panel"] = _save_panel(task.panel, draft)
        if task.split:
            description |= {"lookback": task.split.lookback, "split_rows": task.split.rows_by_part}
            _save_split(task.split, task.panel, draft)
        description["cutoffs"] = _save_folds(task, horizons, draft)
        write_json(draft / DESCRIPTION, description)


def load_task(folder: Path) -> Task:
    description = read_json(folder / DESCRIPTION)
    if description.get("format") != FORMAT:
        name = description.get("name", folder.name)
        raise UserError(f"{name} was prepared by another release. Start with `nightcast run {name}`.")
    panel = _load_panel(description["panel"], folder)
    return Task(
        panel=panel,
        card=DataCard.from_json(description["card"]),
        split=_load_split(panel, description["lookback"], folder) if "lookback" in description else None,
        given_folds=_load_folds(description["cutoffs"], folder),
        **{key: description[key] for key in _SETTINGS},
    )


def _save_panel(panel: Panel, folder: Path) -> dict[str, Any]:
    """Write the arrays, and give the rest as JSON holds it."""
    _write(folder / "panel.parquet", {"value": panel.values})
    _write(folder / "timelines.parquet", {"ds": panel.joined_timelines()})
    variables = {
        "name": panel.names,
        "column": panel.columns,
        "series": panel.series,
        "is_target": panel.is_target,
        "offset": panel.offsets,
        "start": panel.spans[:, 0],
        "stop": panel.spans[:, 1],
    }
    _write(folder / "variables.parquet", variables)
    description = {key: getattr(panel, key) for key in _PANEL_FIELDS} | {
        "clock": [panel.clock.frequency, panel.clock.zone, panel.clock.stride],
        "timeline_of": panel.timeline_of.tolist(),
        "keys": panel.keys.to_dict("list"),
    }
    for role in _INPUT_ROLES:
        inputs = getattr(panel, role)
        description[role] = [[column.name, column.labels, column.values.shape] for column in inputs]
        if inputs:
            _write(folder / f"{role}.parquet", {f"c{i}": column.values for i, column in enumerate(inputs)})
    return description


def _load_panel(description: dict[str, Any], folder: Path) -> Panel:
    variables = _read(folder / "variables.parquet")
    values = _read(folder / "panel.parquet")["value"].reshape(len(variables["name"]), -1)
    times = pd.Index(pd.read_parquet(folder / "timelines.parquet")["ds"]).rename(None)
    length = values.shape[1] + description["horizon"]
    fields = {key: description[key] for key in _PANEL_FIELDS}
    for role in _INPUT_ROLES:
        arrays = _read(folder / f"{role}.parquet").values() if description[role] else []
        fields[role] = [
            Input(name, cells.reshape(shape), labels)
            for cells, (name, labels, shape) in zip(arrays, description[role], strict=True)
        ]
    return Panel(
        names=variables["name"].tolist(),
        values=values,
        is_target=variables["is_target"],
        series=variables["series"],
        columns=variables["column"].tolist(),
        clock=Clock.parse(*description["clock"]),
        timelines=[times[start : start + length] for start in range(0, len(times), length)],
        timeline_of=np.array(description["timeline_of"]),
        offsets=variables["offset"],
        keys=pd.DataFrame(description["keys"], range(len(description["ids"])), dtype=object),
        source_rows=np.column_stack([variables["start"], variables["stop"]]),
        **fields,
    )


def _save_split(split: FixedSplit, panel: Panel, folder: Path) -> None:
    columns = {
        "name": panel.names,
        "mean": split.scaler.mean,
        "scale": split.scaler.scale,
        "seasonal_error": split.seasonal_errors,
        "source_position": np.argsort(split.order),
    }
    _write(folder / "split.parquet", columns | dict(zip(_EDGES, split.edges.T, strict=True)))


def _load_split(panel: Panel, lookback: int, folder: Path) -> FixedSplit:
    columns = _read(folder / "split.parquet")
    return FixedSplit(
        edges=np.column_stack([columns[name] for name in _EDGES]),
        order=np.argsort(columns["source_position"]),
        together=panel.shared_clock,
        lookback=lookback,
        scaler=Scaler(columns["mean"], columns["scale"]),
        seasonal_errors=columns["seasonal_error"],
    )


def _save_folds(task: Task, horizons: list[int], folder: Path) -> dict[int, list[int]]:
    """Write the index of windows, and give each horizon's cutoffs, since a fold may have no window."""
    folds = {horizon: task.at(horizon).folds for horizon in horizons}
    parts = [
        pd.DataFrame(
            {
                "horizon": horizon,
                "fold": number,
                "cutoff": fold.cutoff,
                "variable": fold.windows.variables,
                "origin": fold.windows.origins,
                "scale": fold.scale,
            }
        )
        for horizon in horizons
        for number, fold in enumerate(folds[horizon])
    ]
    pd.concat(parts).to_parquet(folder / "windows.parquet", index=False)
    return {horizon: [int(fold.cutoff) for fold in folds[horizon]] for horizon in horizons}


def _load_folds(cutoffs: dict[str, list[int]], folder: Path) -> dict[int, list[Fold]]:
    index = _read(folder / "windows.parquet")
    windows = WindowSet(index["variable"], index["origin"])

    def fold(horizon: int, number: int, cutoff: int) -> Fold:
        chosen = (index["horizon"] == horizon) & (index["fold"] == number)
        return Fold(cutoff, windows.take(chosen), index["scale"][chosen])

    return {
        int(horizon): [fold(int(horizon), number, cutoff) for number, cutoff in enumerate(cutoffs[horizon])]
        for horizon in cutoffs
    }


def _write(file: Path, columns: dict[str, Any]) -> None:
    """An array of several axes becomes one column, row after row."""
    flat = {
        name: cells.ravel() if isinstance(cells, np.ndarray) else cells for name, cells in columns.items()
    }
    pq.write_table(pa.table(flat), file, use_dictionary=False, write_statistics=False, compression="lz4")


def _read(file: Path) -> dict[str, np.ndarray]:
    table = pq.read_table(file, use_threads=False)
    return {name: table[name].to_numpy() for name in table.column_names}
