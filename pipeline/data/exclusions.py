"""The part of cleaning that the user asks for: the periods that are neither learned from nor scored.

Their values are missing from the panel, at every origin. `Panel.excluded` tells them from other gaps, so that a
series stays alive through them.
"""

from collections.abc import Iterator

import numpy as np

from pipeline.config.exclusions import Exclusion
from pipeline.data.keys import UNIQUE_ID, SeriesKeys
from pipeline.data.panel import Input, Panel, Reason
from pipeline.data.roles import Roles
from pipeline.errors import listing

NO = ("", "0", "false", "no", "n", "f", "none")
"""The words, in lower case, that say that a flag is not set."""


def with_exclusions(panel: Panel, roles: Roles, exclusions: list[Exclusion], flags: list[Input]) -> Panel:
    """`flags` are the columns that the exclusions name, each (S, T)."""
    excluded = np.zeros(panel.values.shape, bool)
    for column in flags:
        excluded |= _is_set(column)[panel.series]
    keys = SeriesKeys(panel, roles)
    finder = panel.row_finder("exclude")
    for period in _periods(exclusions):
        keys.require(list(_where(period)), "exclude")
        for variables, rows in finder.cells(
            keys.matching(_where(period)), period.get("from"), period.get("to")
        ):
            excluded[variables, rows] = True
    excluded &= panel.is_target[:, None]
    return panel.hide(excluded, Reason.EXCLUDED)


def unmatched_exclusions(panel: Panel, roles: Roles, exclusions: list[Exclusion]) -> list[str]:
    """A warning for the ids that name no series. It is no error, since a series may leave a rolling history."""
    wanted = [
        (column, value)
        for one in _periods(exclusions)
        for column, values in _where(one).items()
        for value in values
    ]
    if not wanted:
        return []
    keys = SeriesKeys(panel, roles)
    strangers = [
        repr(value) if column == UNIQUE_ID else f"{column} {value!r}"
        for column, value in dict.fromkeys(wanted)
        if not len(keys.matching({column: value}))
    ]
    example = keys.frame[UNIQUE_ID][panel.is_target.argmax()]
    text = f"`exclude` names {listing(strangers)}, which the data does not have. Its ids are such as {example!r}."
    return [text] if strangers else []


def _periods(exclusions: list[Exclusion]) -> Iterator[Exclusion]:
    return (one for one in exclusions if "column" not in one)


def _where(period: Exclusion) -> dict[str, list[str]]:
    ids = period.get("ids", {})
    return ids if isinstance(ids, dict) else {UNIQUE_ID: ids}


def _is_set(column: Input) -> np.ndarray:
    if column.labels is None:
        return np.nan_to_num(column.values) != 0
    return np.isin(column.values, [i for i, label in enumerate(column.labels) if label.lower() not in NO])
