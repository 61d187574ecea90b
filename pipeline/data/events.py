"""A user's list of events as a known input: each row has the name of its event, or none."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pipeline.data.keys import SeriesKeys
from pipeline.data.panel import Input, Panel
from pipeline.data.roles import Roles
from pipeline.data.table import NO_EVENT
from pipeline.errors import UserError, listing

EVENTS = "events"
Event = dict[str, Any]
"""A `name`, the moments `from` and `to`, and in `where` the id or static values of the series that it is for."""


def with_events(panel: Panel, roles: Roles, events: list[Event]) -> Panel:
    """Where events overlap, a row gets the shortest; and of equally long ones, the last in the list."""
    if EVENTS in roles.known:
        raise UserError(f"events: a known column is called {EVENTS!r} too. Rename that column.")
    labels = sorted({NO_EVENT, *(event["name"] for event in events)})
    codes = {label: code for code, label in enumerate(labels)}
    values = np.zeros((len(panel.ids), panel.rows + panel.horizon), np.float32)
    keys = SeriesKeys(panel, roles)
    finder = panel.row_finder(EVENTS)
    for event in sorted(events, key=_length, reverse=True):
        for variables, rows in finder.cells(keys.matching(event["where"]), event["from"], event["to"]):
            values[panel.series[variables], rows] = codes[event["name"]]
    known = sorted([*panel.known, Input(EVENTS, values, labels)], key=lambda column: column.name)
    return replace(panel, known=known)


def unmatched_events(panel: Panel, roles: Roles, events: list[Event]) -> list[str]:
    """A warning for the events that are for no series."""
    if not any(event["where"] for event in events):
        return []
    keys = SeriesKeys(panel, roles)
    strangers = dict.fromkeys(
        f"{event['name']!r} for {described(event['where'])}"
        for event in events
        if not len(keys.matching(event["where"]))
    )
    return [f"These events are for no series of the data: {listing(strangers)}."] if strangers else []


def described(where: dict[str, str]) -> str:
    """Such as "store '5' and brand '2'"."""
    return " and ".join(f"{column} {value!r}" for column, value in where.items()) or "all series"


def _length(event: Event) -> float:
    first, last = event["from"], event["to"]
    if isinstance(first, int):
        return last - first
    return (pd.Timestamp(last).tz_localize(None) - pd.Timestamp(first).tz_localize(None)).total_seconds()
