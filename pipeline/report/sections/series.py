"""The picker, with which any series is found and drawn; and what the inputs make of the forecast."""

import json
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup

from pipeline.data.future import newcomers_of
from pipeline.data.newcomers import Newcomer, with_newcomers
from pipeline.data.panel import Panel
from pipeline.forecasting.explained import ADJUSTMENT, BASELINE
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
    explanation = if_readable(lambda: _explanation(outputs, horizon))
    explained = {} if explanation is None else explanation.groupby("unique_id", sort=False).indices
    columns = (
        {}
        if explanation is None
        else {name: cells.to_numpy() for name, cells in explanation.iloc[:, 1:].items()}
    )
    table, room = views.table.reset_index(names="name"), _BYTES_PER_PAGE // _count_pickers(outputs)
    order = _largest_and_worst(table)
    # The list of all series comes first, since it is what the search goes through; but it gets no more than half.
    lines = [[name, *map(_short, figures)] for name, *figures in table.to_numpy()[order].tolist()]
    sizes = np.cumsum([len(_as_json(line)) + 1 for line in lines])
    lines = lines[: max(int(sizes.searchsorted(room // 2)), 1)]
    held, clocks, room = list[View](), dict[str, Any](), room - sizes[len(lines) - 1]
    for position in order[: min(_MOST_HELD, len(lines))]:
        own = explained.get(views.names[position])
        view = views.view(
            position, None if own is None else {name: cells[own] for name, cells in columns.items()}
        )
        new = {} if view["clock"] in clocks else {view["clock"]: views.clock(view["clock"])}
        if (room := room - len(_as_json([view, new]))) < 0 and held:
            break
        held.append(view)
        clocks |= new
    content = {"dataset": outputs.name, "horizon": horizon, "dated": outputs.panel.frequency is not None}
    content |= {
        "total": len(table),
        "hasInputs": explanation is not None,
        "lines": lines,
        "views": held,
        "clocks": clocks,
    }
    return {"data": Markup(_as_json(content)), "total": len(table), "held": len(held)}


def inputs(outputs: Outputs, horizon: int) -> dict[str, Any]:
    if not outputs.project.explanation(outputs.name, horizon).exists():
        if outputs.panel.known or outputs.panel.holidays:
            raise Absent("The forecast has not been explained yet. The next run does that.")
        raise Absent("The dataset has no inputs over the horizon. Name them under known, holidays or events.")
    rows = _explanation(outputs, horizon)
    parts = rows.drop(columns=["unique_id", BASELINE])
    # Shares of each series' own size, so that series in different units can stand in one table.
    sizes = rows[BASELINE].abs().groupby(rows["unique_id"]).transform("mean")
    effects = []
    for name, part in parts.items():
        shares, row = (part / sizes.where(sizes > 0)).fillna(0), int(part.abs().argmax())
        effects.append(
            {
                "name": "your adjustments" if name == ADJUSTMENT else name,
                "up": part[part > 0].sum(),
                "down": part[part < 0].sum(),
                "weight": part.abs().sum(),
                "largest": (rows["unique_id"][row], row % horizon + 1, part[row], shares[row]),
            }
        )
    return {
        "effects": sorted((one for one in effects if one["weight"]), key=lambda one: -one["weight"]),
        "idle": [one["name"] for one in effects if not one["weight"] and one["name"] != "your adjustments"],
        "baseline": rows[BASELINE].sum(),
        "explained": len(rows) // horizon,
        "total": if_readable(
            lambda: outputs.forecast(horizon)["unique_id"].isin(outputs.panel.by_unique_id()).sum() // horizon
        )
        or 0,
    }


def _with_launches(outputs: Outputs, horizon: int) -> Panel:
    """The panel, with an empty history for each series that is forecast without one."""
    panel, like = outputs.panel.shortened(horizon), outputs.settings.get("like", {})
    names = dict.fromkeys([*(one["id"] for one in newcomers_of(outputs.table, outputs.roles)), *like])
    known = {*panel.ids, *panel.names}
    new: list[Newcomer] = [
        {"id": name, "ticks": None, "known": {}, "static": {}} for name in names if name not in known
    ]
    return with_newcomers(panel, outputs.roles, new, like)[0] if new else panel


def _explanation(outputs: Outputs, horizon: int) -> pd.DataFrame:
    return pd.read_parquet(outputs.project.explanation(outputs.name, horizon))


def _count_pickers(outputs: Outputs) -> int:
    return max(
        sum(len(Outputs(outputs.project, name).horizons) for name in outputs.project.planned_datasets()), 1
    )


def _largest_and_worst(table: pd.DataFrame) -> list[int]:
    """All positions: the first by volume, by error and by WAPE, then the second of each, and so on."""
    rankings = [
        np.argsort(-table[name].abs().to_numpy(), kind="stable") for name in ("volume", "mae", "wape")
    ]
    return list(dict.fromkeys(chain.from_iterable(np.stack(rankings, 1).tolist())))


def _short(value: float) -> float | None:
    return float(f"{value:.5g}") if np.isfinite(value) else None


def _as_json(content: Any) -> str:
    """In ASCII, and with nothing that could end the element that holds it."""
    return json.dumps(content, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
