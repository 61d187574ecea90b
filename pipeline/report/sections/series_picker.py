"""The picker, with which any series is found and drawn."""

import json
from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup

from pipeline.data.future import newcomers_of
from pipeline.data.newcomers import unplanned, with_newcomers
from pipeline.data.panel import Panel
from pipeline.monitoring.track_record import TrackRecord
from pipeline.report.outputs import OTHER_COLUMNS, Absent, Outputs, if_readable
from pipeline.serving.series_views import SeriesViews, View

_BYTES_PER_PAGE = 7_000_000
"""All the pickers of a page share this much, which leaves it under 10 MB."""
_MOST_HELD = 2_000


def picker(outputs: Outputs, horizon: int) -> dict[str, Any]:
    record = TrackRecord(outputs.store(horizon), _with_launches(outputs, horizon), outputs.roles)
    views = SeriesViews(outputs.project, record, outputs.forecast(horizon))
    if not len(views.names):
        raise Absent(OTHER_COLUMNS)
    table = views.table.reset_index(names="name")
    order = _largest_and_worst(table)
    room = _BYTES_PER_PAGE // _count_pickers(outputs)

    # The list of all series comes first, since it is what the search goes through; but it gets no more than half.
    lines = [[name, *map(_short, figures)] for name, *figures in table.to_numpy()[order].tolist()]
    sizes = np.cumsum([len(_as_json(line)) + 1 for line in lines])
    lines = lines[: max(int(sizes.searchsorted(room // 2)), 1)]
    room -= sizes[len(lines) - 1]

    explanation = if_readable(lambda: outputs.explanation(horizon))
    held, clocks = _views_that_fit(views, order[: min(_MOST_HELD, len(lines))], explanation, room)
    content = {
        "dataset": outputs.name,
        "horizon": horizon,
        "dated": outputs.panel.clock.is_dated,
        "total": len(table),
        "hasInputs": explanation is not None,
        "lines": lines,
        "views": held,
        "clocks": clocks,
    }
    return {"data": Markup(_as_json(content)), "total": len(table), "held": len(held)}


def _views_that_fit(
    views: SeriesViews, positions: list[int], explanation: pd.DataFrame | None, room: int
) -> tuple[list[View], dict[str, Any]]:
    """As many of these series' charts as `room` bytes hold, but at least one, and the clocks that they share."""
    if explanation is None:
        explanation = pd.DataFrame({"unique_id": []})
    rows_by_id = explanation.groupby("unique_id", sort=False).indices
    parts = {name: cells.to_numpy() for name, cells in explanation.iloc[:, 1:].items()}
    held: list[View] = []
    clocks: dict[str, Any] = {}
    for position in positions:
        rows = rows_by_id.get(views.names[position])
        view = views.view(position, None if rows is None else {name: parts[name][rows] for name in parts})
        new_clock = {} if view["clock"] in clocks else {view["clock"]: views.clock(view["clock"])}
        room -= len(_as_json([view, new_clock]))
        if room < 0 and held:
            break
        held.append(view)
        clocks |= new_clock
    return held, clocks


def _with_launches(outputs: Outputs, horizon: int) -> Panel:
    """The panel, with an empty history for each series that is forecast without one."""
    panel = outputs.panel.shortened(horizon)
    like = outputs.settings.get("like", {})
    names = dict.fromkeys(
        [*(newcomer["id"] for newcomer in newcomers_of(outputs.source, outputs.roles)), *like]
    )
    known = {*panel.ids, *panel.names}
    new = [unplanned(name) for name in names if name not in known]
    return with_newcomers(panel, outputs.roles, new, like)[0] if new else panel


def _count_pickers(outputs: Outputs) -> int:
    return (
        sum(len(Outputs(outputs.project, name).horizons) for name in outputs.project.planned_datasets()) or 1
    )


def _largest_and_worst(table: pd.DataFrame) -> list[int]:
    """All positions: the first by volume, by error and by WAPE, then the second of each, and so on."""
    rankings = [
        np.argsort(-table[name].abs().to_numpy(), kind="stable") for name in ("volume", "mae", "wape")
    ]
    return pd.unique(np.column_stack(rankings).ravel()).tolist()


def _short(value: float) -> float | None:
    return float(f"{value:.5g}") if np.isfinite(value) else None


def _as_json(content: Any) -> str:
    """In ASCII, and with nothing that could end the element that holds it."""
    return json.dumps(content, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
