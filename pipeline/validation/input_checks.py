"""The rules for inputs: a static column keeps one value, and a known one reaches over the horizon."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pipeline.config.rules import Action
from pipeline.data.extent import named
from pipeline.data.table import Table
from pipeline.validation.checks import Check


def static_check(table: Table, static: Sequence[str], action: Action) -> Check:
    """The measure is how many of a variable's values differ from its latest."""
    finite = np.isfinite(table.values) & table.expand(named(table, static))
    finite &= (table.values != 0) | ~table.expand(
        named(table, [name for name in static if table.words.get(name)])
    )
    last = table.last_rows(finite)
    latest = table.values[last, np.arange(len(last)) if table.kind == "aligned" else 0]
    outdated = finite & (table.values != table.expand(latest))

    def explain(position: int) -> str:
        row = table.label(int(table.last_rows(outdated)[position]))
        return f"is static, but changes after {row}; a column that changes belongs under `known`"

    return Check("static", action, table.count(outdated), explain, lambda _: outdated, most=0)


def known_check(
    table: Table, inputs: Sequence[str], known: Sequence[str], horizon: int, action: Action
) -> Check:
    """The measure is how many of the horizon's steps have no value. A series that has stopped needs none."""
    finite = np.isfinite(table.values)
    steps = pd.factorize(table.index(), sort=True)[0]
    last = table.last_rows(finite & table.expand(~named(table, inputs)))
    series = pd.factorize(pd.Index([table.parts.get(name, ("", name))[0] for name in table.names]))[0]
    ends = np.full(series.max() + 1, -1)
    np.maximum.at(ends, series, np.where(last >= 0, steps[last], -1))
    live = ends[series] > ends.max() - horizon
    # Variables on one grid share a present. Independent series each go on from their own last value.
    origins = np.full(len(series), ends.max()) if table.kind == "aligned" else ends[series]
    lacking = np.zeros(len(series), int)
    for position in np.flatnonzero(named(table, known) & live).tolist():
        first = np.searchsorted(steps[table.rows_of(position)], origins[position], side="right")
        lacking[position] = horizon - np.isfinite(table.series(position)[first : first + horizon]).sum()
    # One that has neither a value in the newest row nor any plan has been delisted.
    lacking[(lacking == horizon) & (ends[series] < ends.max()) & (table.kind == "aligned")] = 0
    fault = f"values over the horizon of {horizon:,}"
    return Check(
        "known",
        action,
        lacking,
        lambda i: f"lacks {lacking[i]:,} of its {fault}",
        table.expand,
        most=0,
        alike=lambda i: f"no {fault}" if lacking[i] == horizon else None,
    )
