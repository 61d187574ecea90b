"""What a user is told beside a forecast: which series are left out, and what was set aside or is in doubt."""

from collections.abc import Sequence

import numpy as np

from pipeline.data.cleaning import Marks, Reason
from pipeline.data.future import withdrawn
from pipeline.data.lifetimes import ended
from pipeline.data.panel import Panel, WindowSet
from pipeline.data.zero_runs import implausible_zero_runs
from pipeline.errors import listing
from pipeline.forecasting.bundle import Bundle
from pipeline.forecasting.input_doubts import input_doubt

_MARKS = {
    Reason.SPIKE: "A spike is not carried into the forecast",
    Reason.NEWEST_SPIKE: "The newest value lies far outside the others, and may be a spike or a new level. The "
    "forecast leaves it out, and the 95% band allows for both",
    Reason.UNFINISHED: "The newest value is far below the usual, and may be unfinished. The forecast leaves it out, "
    "and the 95% band allows for a real fall",
    Reason.NEW_LEVEL: "The newest values lie far outside the others, and may be a spike or a new level",
    Reason.STALE: "One value was repeated for too long to be real, and its copies are left out",
}


def what_to_forecast(
    panel: Panel, names: np.ndarray, new: Sequence[str] = ()
) -> tuple[np.ndarray, list[str]]:
    """The variables to forecast, and a note on each other target but those of the ids that are `new`."""
    notes, empty = [], panel.is_target & (panel.last < 0)
    over = panel.is_target & ~empty & ended(panel)
    if unknown := [
        names[i] for i in np.flatnonzero(empty) if not {names[i], panel.ids[panel.series[i]]} & set(new)
    ]:
        notes.append(f"Not forecast, for want of any value: {listing(unknown, len(names))}.")
    if over.any():
        gone = (
            f"{names[i]} (last on {_date(panel, i, panel.last[i])})" for i in np.flatnonzero(over).tolist()
        )
        notes.append(f"Not forecast, since they have ended: {listing(gone, len(names))}.")
    unplanned = panel.is_target & ~empty & ~over & withdrawn(panel)[panel.series]
    if unplanned.any():
        notes.append(
            "Not forecast, since they have neither a value in the newest row nor the known inputs over the "
            f"horizon: {listing(names[unplanned], len(names))}."
        )
    return np.flatnonzero(panel.is_target & ~empty & ~over & ~unplanned), notes


def on_marks(panel: Panel, marks: Marks, names: np.ndarray) -> list[str]:
    """A note for each reason that the cleaning step had."""
    notes = []
    for reason, text in _MARKS.items():
        own = marks.take(marks.reasons == reason)
        if reason == Reason.STALE:
            own = own.take(np.unique(own.variables, return_index=True)[1])
        cells = [
            f"{names[i]} ({panel.values[i, row] - panel.offsets[i]:g} on {_date(panel, i, row)})"
            for i, row in zip(own.variables[:5].tolist(), own.rows.tolist(), strict=False)
        ]
        if cells:
            notes.append(f"{text}: {listing([*cells, *own.rows[5:]])}.")
    return notes


def on_zero_runs(panel: Panel, variables: np.ndarray, names: np.ndarray) -> list[str]:
    runs = implausible_zero_runs(panel, variables)
    cells = [
        f"{names[i]} ({_date(panel, i, first)} to {_date(panel, i, last)})" for i, first, last in runs[:5]
    ]
    text = (
        "A run of zeros is unlike the rest of its series, and pulls the forecast down: "
        f"{listing([*cells, *runs[5:]])}. If it was a stock-out or a closure, name it under `exclude`."
    )
    return [text] if runs else []


def on_unseen_inputs(panel: Panel, windows: WindowSet, names: np.ndarray) -> tuple[list[str], list[str]]:
    """A warning for each known input with a label, or a number well beyond the range, that a series has never had.

    First those that need action. Then those on a label or a flag that other series have had, such as a new store's
    first promotion.
    """
    alerts: list[str] = []
    routine: list[str] = []
    for column in panel.known if windows.size else ():
        is_unseen = input_doubt(panel, windows, column).is_unseen
        variables, steps = windows.variables[is_unseen.any(1)], is_unseen[is_unseen.any(1)].argmax(1)
        cells = []
        for variable, step in zip(variables[:5].tolist(), steps.tolist(), strict=False):
            value = column.values[panel.series[variable], panel.rows + step]
            shown = f"{value:g}" if column.labels is None else repr(column.labels[int(value)])
            cells.append(f"{names[variable]} ({shown} on {_date(panel, variable, panel.rows + step)})")
        if cells:
            what = (
                "lies outside the range" if column.labels is None else "has a label that is not among those"
            )
            planned = column.values[panel.series[windows.variables], panel.rows :][is_unseen]
            seen = np.unique(column.values[:, : panel.rows])
            is_choice = column.labels is not None or np.isin(seen[np.isfinite(seen)], (0, 1)).all()
            (routine if is_choice and np.isin(planned, seen).all() else alerts).append(
                f"The known input {column.name!r} {what} seen so far, so its effect is a guess and the bands are "
                f"wider: {listing([*cells, *variables[5:]])}."
            )
    return alerts, routine


def on_members(bundle: Bundle, panel: Panel, windows: WindowSet, names: np.ndarray) -> list[str]:
    names, notes = names[windows.variables], []
    if (restarted := panel.offsets[windows.variables] != 0).any():
        notes.append(f"Forecast as a counter that has restarted: {listing(names[restarted])}.")
    for member, weight in zip(bundle.members, bundle.weights.common, strict=True):
        if weight > 0.5 and (declined := member.declines(panel, windows)).any():
            notes.append(
                f"{member.spec.model} has nothing to go by for {listing(names[declined])}, so ets stands in."
            )
    return notes


def _date(panel: Panel, variable: int, row: int) -> str:
    return str(panel.timeline(variable)[[row]].astype(str)[0])
