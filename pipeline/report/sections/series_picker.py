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
from pipeline.serving.series_views import Parts, SeriesViews, View

_BYTES_PER_PAGE = 7_000_000
"""All the pickers of a page share this much, which leaves it under 10 MB."""
_MOST_HELD = 2_000
_MOST_NUMBERS = 100


def picker(outputs: Outputs, horizon: int) -> dict[str, Any]:
    record = TrackRecord(outputs.store(horizon), _with_launches(outputs, horizon), outputs.roles)
    views = SeriesViews(outputs.project, record, outputs.forecast(horizon))
    if not views.n_series:
        raise Absent(OTHER_COLUMNS)
    order = _largest_and_worst(views.table)
    room = _BYTES_PER_PAGE // _count_pickers(outputs)

    # The list of all series comes first, since it is what the search goes through; but it gets no more than half.
    statics = _searched_statics(views)
    figures = views.table.to_numpy().tolist()
    values = statics.to_numpy().tolist()
    names = views.names.tolist()
    lines = [[names[position], *map(_short, figures[position]), *values[position]] for position in order]
    sizes = np.cumsum([len(_as_json(line)) + 1 for line in lines])
    lines = lines[: max(int(sizes.searchsorted(room // 2)), 1)]
    room -= sizes[len(lines) - 1]

    explanation = if_readable(lambda: outputs.explanation(horizon))
    held, clocks = _views_that_fit(views, order[: min(_MOST_HELD, len(lines))], explanation, room)
    content = {
        "dataset": outputs.name,
        "dated": outputs.panel.clock.is_dated,
        "total": len(order),
        "hasInputs": explanation is not None,
        "statics": list(statics.columns),
        "lines": lines,
        "views": held,
        "clocks": clocks,
    }
    return {
        "horizon": horizon,
        "version": views.version,
        "data": Markup(_as_json(content)),
        "total": len(order),
        "sums": np.count_nonzero(views.table["members"]),
        "held": len(held),
    }


def _searched_statics(views: SeriesViews) -> pd.DataFrame:
    """By position: the static values, which a sum lacks. A measure such as floor space is not searched by."""
    panel = views.panel
    keys = views.keys.frame
    columns = [
        column.name
        for column in panel.static
        if column.name in keys
        and column.name not in panel.id_columns
        and (column.labels is not None or keys[column.name].nunique() <= _MOST_NUMBERS)
    ]
    return keys[columns].reindex(views.variables, fill_value="")


def _views_that_fit(
    views: SeriesViews, positions: list[int], explanation: pd.DataFrame | None, room: int
) -> tuple[list[View], dict[str, Any]]:
    """As many of these series' charts as `room` bytes hold, but at least one, and the clocks that they share."""
    if explanation is None:
        explanation = pd.DataFrame({"unique_id": []})
    rows_by_id = explanation.groupby("unique_id", sort=False).indices
    parts = {name: cells.to_numpy() for name, cells in explanation.iloc[:, 1:].items()}
    ids = views.keys.frame["unique_id"].to_numpy()

    def explain(variables: np.ndarray) -> Parts | None:
        if not all(name in rows_by_id for name in ids[variables]):
            return None
        rows = np.stack([rows_by_id[name] for name in ids[variables]])
        return {name: cells[rows].sum(0) for name, cells in parts.items()}

    held: list[View] = []
    clocks: dict[str, Any] = {}
    for view in views.views(positions, explain):
        key = view.get("clock")
        new_clock = {key: views.clock(key)} if key and key not in clocks else {}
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
    if not np.isfinite(value):
        return None
    return int(value) if value.is_integer() else float(f"{value:.5g}")


def _as_json(content: Any) -> str:
    """In ASCII, and with nothing that could end the element that holds it."""
    return json.dumps(content, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
