"""The periods that a user marks by date and by keys: events, and exclusions.

Events become a known input, in which each row has the name of its event or none. Excluded periods are neither
learned from nor scored: their values are missing at every origin. `Panel.excluded` tells them from other gaps, so
that a series stays alive through them.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pipeline.config.exclusions import Exclusion
from pipeline.data.keys import UNIQUE_ID, SeriesKeys
from pipeline.data.panel import NO_EVENT, Input, Panel, Reason
from pipeline.data.roles import Roles
from pipeline.errors import UserError, listing
from pipeline.notices import Notice

NO = ("", "0", "false", "no", "n", "f", "none")
"""The words, in lower case, that say that a flag is not set."""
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


def _length(event: Event) -> float:
    if isinstance(event["from"], int):
        return event["to"] - event["from"]
    first = pd.Timestamp(event["from"]).tz_localize(None)
    last = pd.Timestamp(event["to"]).tz_localize(None)
    return (last - first).total_seconds()


def with_exclusions(panel: Panel, roles: Roles, exclusions: list[Exclusion], flags: list[Input]) -> Panel:
    """`flags` are the columns that the exclusions name, each (S, T)."""
    excluded = np.zeros(panel.values.shape, bool)
    for column in flags:
        excluded |= _is_set(column)[panel.series]
    keys = SeriesKeys(panel, roles)
    finder = panel.row_finder("exclude")
    for period in exclusions:
        if "column" in period:
            continue
        where = _where(period)
        keys.require(list(where), "exclude")
        for variables, rows in finder.cells(keys.matching(where), period.get("from"), period.get("to")):
            excluded[variables, rows] = True
    return panel.hide(excluded & panel.is_target[:, None], Reason.EXCLUDED)


def _where(period: Exclusion) -> dict[str, list[str]]:
    ids = period.get("ids", {})
    return ids if isinstance(ids, dict) else {UNIQUE_ID: ids}


def _is_set(column: Input) -> np.ndarray:
    if column.labels is None:
        return np.nan_to_num(column.values) != 0
    return np.isin(column.values, [i for i, label in enumerate(column.labels) if label.lower() not in NO])


def unmatched_periods(panel: Panel, roles: Roles) -> list[Notice]:
    """Warnings for the exclusions and events that are for no series.

    It is no error, since a series may leave a rolling history.
    """
    excluded_keys = dict.fromkeys(
        (column, value)
        for period in panel.exclude or ()
        for column, values in _where(period).items()
        for value in values
    )
    events = [event for event in panel.events or () if event["where"]]
    if not excluded_keys and not events:
        return []
    keys = SeriesKeys(panel, roles)
    notices = []
    strangers = [
        repr(value) if column == UNIQUE_ID else f"{column} {value!r}"
        for column, value in excluded_keys
        if not len(keys.matching({column: value}))
    ]
    if strangers:
        example = keys.frame[UNIQUE_ID][panel.is_target.argmax()]
        text = f"`exclude` names {listing(strangers)}, which the data does not have."
        notices.append(Notice.warning(f"{text} Its ids are such as {example!r}."))
    lost = dict.fromkeys(
        f"{event['name']!r} for {described(event['where'])}"
        for event in events
        if not len(keys.matching(event["where"]))
    )
    if lost:
        notices.append(Notice.warning(f"These events are for no series of the data: {listing(lost)}."))
    return notices


def described(where: dict[str, str]) -> str:
    """Such as "store '5' and brand '2'"."""
    return " and ".join(f"{column} {value!r}" for column, value in where.items()) or "all series"
