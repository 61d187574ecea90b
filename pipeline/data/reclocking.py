"""A table on other opening hours: those that a model was trained on."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pipeline.clock.steps import between, opening_of, same_frequency
from pipeline.data.table import Table
from pipeline.errors import UserError


def on_model_clock(table: Table, frequency: str | None, timezone: str | None) -> Table:
    """The table in a model's zone and on its opening hours. Another step is refused."""
    if frequency is None:
        return table
    if table.times is None or table.frequency is None:
        raise UserError("the data has no time column, and the model was trained with one.")
    if not same_frequency(table.frequency, frequency):
        raise UserError(
            f"the data has a row every {table.frequency!r}, and the model was trained on {frequency!r}."
        )
    if timezone is not None and str(table.times.tz) != timezone:
        if table.times.tz is None:
            raise UserError(f"the data's times have no zone, and the model's are in {timezone}.")
        table = replace(table, times=table.times.tz_convert(timezone))
    return on_clock(table, frequency)


def on_clock(table: Table, frequency: str | None) -> Table:
    """The table with the open steps of `frequency`, if that has the same step and other opening hours.

    Steps that the table lacks are missing values. Rows at closed times are left out, with a warning.
    """
    if table.times is None or table.frequency is None or frequency is None:
        return table
    if not same_frequency(table.frequency, frequency) or opening_of(table.frequency) == opening_of(frequency):
        return table
    ends = list(zip(table.times[table.bounds[:-1]], table.times[table.bounds[1:] - 1], strict=True))
    clocks = {pair: between(*pair, frequency) for pair in set(ends)}
    # A series with no open step keeps its last row, since a table holds no empty series.
    parts = [clocks[pair] if len(clocks[pair]) else pd.DatetimeIndex([pair[1]]) for pair in ends]
    bounds = np.r_[0, np.cumsum([len(part) for part in parts])]
    values = np.full((bounds[-1], table.values.shape[1]), np.nan, table.values.dtype, order="F")
    lost = np.zeros(len(table.values), bool)
    for i, part in enumerate(parts):
        rows = slice(table.bounds[i], table.bounds[i + 1])
        places = part.get_indexer(table.times[rows])
        values[bounds[i] + places[places >= 0]] = table.values[rows][places >= 0]
        lost[rows] = (places < 0) & ~np.isnan(table.values[rows]).all(axis=1)
    warnings = list(table.warnings)
    if lost.any():
        warnings.append(
            f"{lost.sum():,} row(s), first {table.times[lost.argmax()]}, lie outside the opening hours that the "
            f"model was trained on ({frequency}), and were left out. Train again to forecast those times."
        )
    times = parts[0].append(parts[1:])
    return replace(table, values=values, bounds=bounds, times=times, frequency=frequency, warnings=warnings)
