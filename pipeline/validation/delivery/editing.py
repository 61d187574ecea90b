"""Changing a delivery: leaving cells out, and putting a series' last good rows back."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pipeline.data.ranges import blanked
from pipeline.data.table import Table
from pipeline.validation.delivery.series import Key, SeriesView


def without(view: SeriesView, cells: np.ndarray) -> SeriesView:
    """These cells are missing, and any rows at the end that this leaves empty are gone."""
    if not cells.any():
        return view
    table = blanked(view.table, cells)
    rows, starts = np.arange(len(table.values)), table.bounds[:-1]
    last_filled = np.maximum.reduceat(np.where(np.isfinite(table.values).any(1), rows, -1), starts)
    was_edited = np.logical_or.reduceat(cells.any(1), starts)
    stops = np.where(was_edited, np.maximum(last_filled, starts) + 1, table.bounds[1:])
    kept = rows < np.repeat(stops, np.diff(table.bounds))
    return replace(view, table=table.take(kept, np.r_[0, np.cumsum(stops - starts)]))


def restored(now: SeriesView, before: SeriesView, damaged: dict[Key, bool]) -> SeriesView:
    """The delivery with the last good rows of the damaged series, and the inputs that it lacks for them.

    `damaged` says for each whether its newer rows can be trusted.
    """
    if now.table.categories:
        now, before = _with_labels(now, before.table), _with_labels(before, now.table)
    ids, measured = {series for series, _ in damaged if series}, set(before.measured.tolist())
    inputs = [key for i, key in enumerate(before.keys) if key[0] in ids and i not in measured]
    columns: dict[Key, pd.Series] = {}
    for key in [*damaged, *inputs]:
        old = _column(before, key)
        new = _column(now, key) if key in now.position else old[:0]
        if key not in damaged:
            columns[key] = new.combine_first(old)
        else:
            newer = new[new.index > old.last_valid_index()]
            columns[key] = old.combine_first(newer) if damaged[key] else old
    return replace(now, table=_with_columns(now, before, columns))


def _column(view: SeriesView, key: Key) -> pd.Series:
    ticks, values = view.own(view.position[key])
    return pd.Series(values, ticks)


def _with_labels(view: SeriesView, other: Table) -> SeriesView:
    """The view with each column of words coded by the labels of both tables."""
    table, values = view.table, view.table.values.copy(order="K")
    labels = {name: sorted({*own, *other.categories.get(name, [])}) for name, own in table.categories.items()}
    recoded = replace(table, values=values, categories=labels)
    for position, (_, column) in enumerate(view.keys):
        if column in labels:
            cells, codes = (
                recoded.series(position),
                pd.Index(labels[column]).get_indexer(table.categories[column]),
            )
            cells[np.isfinite(cells)] = codes[cells[np.isfinite(cells)].astype(int)]
    return replace(view, table=recoded)


def _with_columns(now: SeriesView, before: SeriesView, columns: dict[Key, pd.Series]) -> Table:
    table, added = now.table, [key for key in columns if key not in now.position]
    is_bare = all(name == series for name, (series, _) in zip(table.names, now.keys, strict=True))
    names = [series if is_bare else f"{series}/{column}" if series else column for series, column in added]
    table = replace(
        table,
        names=[*table.names, *names],
        parts=table.parts | {name: key for name, key in zip(names, added, strict=True) if key[0]},
        id_values=table.id_values | {one: before.table.id_values[one] for one, _ in added if table.id_values},
    )
    if table.kind == "aligned":
        values = np.full((len(table.values), len(table.names)), np.nan, table.values.dtype, order="F")
        values[:, : len(now.keys)] = table.values
        for position, key in enumerate([*now.keys, *added]):
            if key in columns:
                values[:, position] = columns[key].reindex(now.ticks).to_numpy()
        return replace(table, values=values)
    stretches = [columns[key] if key in columns else _column(now, key) for key in [*now.keys, *added]]
    ticks = np.concatenate([stretch.index.to_numpy("int64") for stretch in stretches])
    return replace(
        table,
        values=np.concatenate([stretch.to_numpy(table.values.dtype) for stretch in stretches])[:, None],
        bounds=np.cumsum([0, *map(len, stretches)]),
        times=None if table.times is None else now.times(ticks),
        steps=None if table.steps is None else ticks,
    )
