"""From a user's source or DataFrame to a `Table` on a regular grid."""

from pathlib import Path

import numpy as np
import pandas as pd

from pipeline.config.catalog import lookup
from pipeline.config.source import ReadOptions, Source
from pipeline.data.fetch import local_files
from pipeline.data.table import Table

__all__ = ["read_frame", "read_source", "to_frame"]


def read_source(source: Source, root: Path, cache: Path) -> Table:
    file, entry = local_files(source, root, cache)[0], lookup(source.path)
    if file.suffix == ".parquet":
        return read_frame(pd.read_parquet(file), source)
    frame = pd.read_csv(file, header=None if entry and entry.options.get("header") == 0 else 0)
    if entry and entry.layout == "steps":
        frame["date"] = pd.date_range(frame["date"][0], periods=len(frame), freq=entry.options["frequency"])
    return read_frame(frame, source)


def read_frame(frame: pd.DataFrame, options: ReadOptions) -> Table:
    frame = frame.reset_index() if isinstance(frame.index, pd.DatetimeIndex) else frame
    labels = list(frame.select_dtypes(exclude="number"))
    time = next((name for name in labels if str(frame[name].iloc[0])[:4].isdigit()), None)
    times = None
    if time is not None:
        frame = frame.assign(**{time: pd.to_datetime(frame[time])}).set_index(time)
        for name in [name for name in labels if name != time][:1]:
            frame = (
                frame.pivot(columns=name).swaplevel(axis=1).sort_index(axis=1, level=0, sort_remaining=False)
            )
            frame.columns = ["/".join(pair) for pair in frame.columns]
        frame = frame.sort_index()
        frame = frame.asfreq(pd.infer_freq(frame.index[:5]))
        times = frame.index.rename(None)
    names, bounds = [str(name) for name in frame], np.array([0, len(frame)])
    return Table(
        "aligned", names, frame.to_numpy(float), bounds, times, None if times is None else times.freqstr
    )


def to_frame(table: Table) -> pd.DataFrame:
    return pd.DataFrame(table.values, index=table.times, columns=table.names)
