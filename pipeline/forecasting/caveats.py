"""What a user is told beside a forecast: which series are left out, and what was set aside or is uncertain."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from pipeline.data.future import withdrawn
from pipeline.data.judge import Marks
from pipeline.data.lifetimes import ended
from pipeline.data.panel import Panel, Reason, WindowSet
from pipeline.errors import listing
from pipeline.forecasting.bands import input_uncertainty
from pipeline.notices import Notice
from pipeline.predictors.base import Predictor

_SHOWN = 5
"""`listing` shows so many items, and counts the rest."""
_MARKS = {
    Reason.SPIKE: "A spike is not carried into the forecast",
    Reason.NEWEST_SPIKE: "The newest value lies far outside the others, and may be a spike or a new level. The "
    "forecast leaves it out, and the 95% band allows for both",
    Reason.UNFINISHED: "The newest value is far below the usual, and may be unfinished. The forecast leaves it out, "
    "and the 95% band allows for a real fall",
    Reason.NEW_LEVEL: "The newest values lie far outside the others, and may be a spike or a new level",
    Reason.SET_ASIDE: "These values cannot be real, and are left out",
    Reason.OUTAGE: "A run of zeros is unlike the rest of its series, and is left out as a stock-out or an outage",
    Reason.STALE: "One value was repeated for too long to be real, and its copies are left out",
}
_CLOSED = (
    "A run of zeros has not ended, and pulls the forecast down, unless you name it under `exclude` as a stock-out "
    "or a closure"
)


def what_to_forecast(
    panel: Panel, names: np.ndarray, new_ids: Collection[str]
) -> tuple[np.ndarray, list[Notice]]:
    """The variables to forecast, and a notice of each other target but those of series that are to be launched."""
    is_empty = panel.is_target & (panel.last < 0)
    has_ended = panel.is_target & ~is_empty & ended(panel)
    is_unplanned = panel.is_target & ~is_empty & ~has_ended & withdrawn(panel)[panel.series]
    notices = []
    unknown = [
        names[variable]
        for variable in np.flatnonzero(is_empty)
        if names[variable] not in new_ids and panel.ids[panel.series[variable]] not in new_ids
    ]
    if unknown:
        text = f"Not forecast, for want of any value: {listing(unknown, len(names))}."
        notices.append(Notice.warning(text, unknown))
    if has_ended.any():
        endings = [
            f"{names[i]} (last on {_date(panel, i, panel.last[i])})"
            for i in np.flatnonzero(has_ended).tolist()
        ]
        text = f"Not forecast, since they have ended: {listing(endings, len(names))}."
        notices.append(Notice.warning(text, names[has_ended]))
    if is_unplanned.any():
        text = (
            "Not forecast, since they have neither a value in the newest row nor the known inputs over the "
            f"horizon: {listing(names[is_unplanned], len(names))}."
        )
        notices.append(Notice.warning(text, names[is_unplanned]))
    return np.flatnonzero(panel.is_target & ~is_empty & ~has_ended & ~is_unplanned), notices


def on_marks(panel: Panel, marks: Marks, names: np.ndarray) -> list[Notice]:
    """A notice for each reason that the judge had."""
    is_closed = (marks.reasons == Reason.NEW_LEVEL) & (panel.values[marks.variables, marks.rows] == 0)
    kinds = [((marks.reasons == reason) & ~is_closed, text) for reason, text in _MARKS.items()]
    notices = []
    for is_of_kind, text in [*kinds, (is_closed, _CLOSED)]:
        marked = marks.take(is_of_kind)
        variables = pd.unique(marked.variables)
        cells = [
            f"{names[i]} ({_values(panel, i, marked.rows[marked.variables == i])})"
            for i in variables[:_SHOWN]
        ]
        if cells:
            notices.append(
                Notice.warning(f"{text}: {listing([*cells, *variables[_SHOWN:]])}.", names[variables])
            )
    return notices


def _values(panel: Panel, variable: int, rows: np.ndarray) -> str:
    first = _date(panel, variable, rows[0])
    if len(rows) > 1:
        return f"{first} to {_date(panel, variable, rows[-1])}"
    return f"{panel.values[variable, rows[0]] - panel.offsets[variable]:g} on {first}"


def on_unseen_inputs(panel: Panel, windows: WindowSet, names: np.ndarray) -> list[Notice]:
    """A notice for each known input with a label, or a number well beyond the range, that a series has never had.

    It is no alert if it is a label or a flag that other series have had, such as a new store's first promotion.
    """
    notices = []
    for column in panel.known if windows.size else ():
        is_unseen = input_uncertainty(panel, windows, column).is_unseen
        if not is_unseen.any():
            continue
        variables = windows.variables[is_unseen.any(1)]
        rows = panel.rows + is_unseen[is_unseen.any(1)].argmax(1)
        cells = []
        for variable, row in zip(variables[:_SHOWN], rows, strict=False):
            value = column.values[panel.series[variable], row]
            shown = f"{value:g}" if column.labels is None else repr(column.labels[int(value)])
            cells.append(f"{names[variable]} ({shown} on {_date(panel, variable, row)})")
        what = "lies outside the range" if column.labels is None else "has a label that is not among those"
        text = (
            f"The known input {column.name!r} {what} seen so far, so its effect is a guess and the bands are "
            f"wider: {listing([*cells, *variables[_SHOWN:]])}."
        )
        planned = column.values[panel.series[windows.variables], panel.rows :][is_unseen]
        seen = np.unique(column.values[:, : panel.rows])
        is_choice = column.labels is not None or np.isin(seen[np.isfinite(seen)], (0, 1)).all()
        if is_choice and np.isin(planned, seen).all():
            notices.append(Notice.warning(text, names[variables]))
        else:
            notices.append(
                Notice.alert("unseen", f"{text} Check these values in the plan.", names[variables])
            )
    return notices


def on_members(
    members: list[Predictor], weights: np.ndarray, panel: Panel, windows: WindowSet, names: np.ndarray
) -> list[Notice]:
    names = names[windows.variables]
    notices = []
    if len(restarted := names[panel.offsets[windows.variables] != 0]):
        text = f"Forecast as a counter that has restarted: {listing(restarted)}."
        notices.append(Notice.warning(text, restarted))
    for member, weight in zip(members, weights, strict=True):
        if weight > 0.5 and len(declined := names[member.declines(panel, windows)]):
            text = f"{member.spec.model} has nothing to go by for {listing(declined)}, so ets stands in."
            notices.append(Notice.warning(text, declined))
    return notices


def _date(panel: Panel, variable: int, row: int) -> str:
    return str(panel.timeline(variable)[[row]].astype(str)[0])
