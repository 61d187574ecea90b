"""A task as the `prepare` stage leaves it: Parquet files, and prepared.json to describe them."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.clock import Clock
from pipeline.data.card import DataCard
from pipeline.data.panel import Input, Panel
from pipeline.data.prepared import Prepared
from pipeline.data.task import FixedSplit, Task
from pipeline.files import read_json, replacing, write_json

DESCRIPTION = "prepared.json"
_SETTINGS = ("name", "refit", "last_step_only", "mape")
_PLAIN = (
    "names",
    "columns",
    "ids",
    "horizon",
    "season",
    "shared_clock",
    "id_columns",
    "integer_ids",
    "numbered",
)
_ARRAYS = ("is_target", "series", "timeline_of", "offsets")
_INPUTS = ("known", "static", "holidays")


def save_task(task: Task, horizons: list[int], folder: Path) -> None:
    panel = task.panel
    layout = {key: getattr(panel, key) for key in _PLAIN} | {
        key: getattr(panel, key).tolist() for key in _ARRAYS
    }
    layout["clock"] = [panel.clock.frequency, panel.clock.zone, panel.clock.stride]
    layout["keys"] = panel.keys.to_dict("list")
    description: dict[str, Any] = {
        "key": task.key(),
        "fingerprint": task.card.fingerprint,
        "shape": task.shape,
    }
    with replacing(folder) as draft:
        draft.mkdir()
        _write(draft / "panel.parquet", [panel.values])
        _write(draft / "clocks.parquet", [panel.timelines[0].append(panel.timelines[1:])])
        for role in _INPUTS:
            columns = getattr(panel, role)
            layout[role] = [[one.name, one.labels, one.values.shape] for one in columns]
            if columns:
                _write(draft / f"{role}.parquet", [one.values for one in columns])
        if task.split:
            description |= task.split.prepared.save(draft)
            description |= {"variables": task.split.variables.tolist(), "shifts": task.split.shifts.tolist()}
        else:
            _window_index(task, horizons).to_parquet(draft / "windows.parquet", index=False)
        description |= {key: getattr(task, key) for key in _SETTINGS}
        write_json(draft / DESCRIPTION, description | {"card": task.card.to_json(), "panel": layout})


def load_task(folder: Path) -> Task:
    description = read_json(folder / DESCRIPTION)
    layout = description["panel"]
    times = pd.Index(pq.read_table(folder / "clocks.parquet").column(0).to_pandas()).rename(None)
    values = _read(folder / "panel.parquet", 0).reshape(len(layout["names"]), -1)
    length = values.shape[1] + layout["horizon"]
    fields: dict[str, Any] = {key: layout[key] for key in _PLAIN} | {
        key: np.array(layout[key]) for key in _ARRAYS
    }
    for role in _INPUTS:
        fields[role] = [
            Input(name, _read(folder / f"{role}.parquet", i).reshape(shape), labels)
            for i, (name, labels, shape) in enumerate(layout[role])
        ]
    fields["keys"] = pd.DataFrame(layout["keys"], range(len(layout["ids"])), dtype=object)
    fields["clock"] = Clock.parse(*layout["clock"])
    panel = Panel(
        values=values, timelines=[times[i : i + length] for i in range(0, len(times), length)], **fields
    )
    split = None
    if "edges" in description:
        placed = (np.array(description[key]) for key in ("variables", "shifts"))
        split = FixedSplit(Prepared.load(folder, description), *placed)
    settings = {key: description[key] for key in _SETTINGS}
    return Task(panel=panel, card=DataCard.from_json(description["card"]), split=split, **settings)


def _window_index(task: Task, horizons: list[int]) -> pd.DataFrame:
    """The scored windows, for a user to look at. The stages work them out again from the panel."""
    parts = [
        pd.DataFrame({"horizon": horizon, "cutoff": fold.cutoff, "variable": variables, "origin": origins})
        for horizon in horizons
        for fold in task.at(horizon).folds
        for variables, origins in [fold.windows]
    ]
    return pd.concat(parts, ignore_index=True)


def _write(file: Path, arrays: list[Any]) -> None:
    content = pa.table({f"c{i}": pa.array(cells.ravel()) for i, cells in enumerate(arrays)})
    pq.write_table(content, file, use_dictionary=False, write_statistics=False, compression="lz4")


def _read(file: Path, column: int) -> np.ndarray:
    return pq.read_table(file, columns=[f"c{column}"], use_threads=False).column(0).to_numpy()
