"""One series as the report draws it: history, past forecasts, the forecast with its bands, and its explanation.

The report holds as many of these views as it has room for, and the service gives any other on request.
"""

from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pipeline.config.sums import SERIES
from pipeline.data.keys import names_of
from pipeline.forecasting.adjustments import MODEL_FORECAST, REASON
from pipeline.forecasting.plot import first_row_shown, one_after_another
from pipeline.monitoring.issued import issued_by_end
from pipeline.monitoring.track_record import TrackRecord, rows_in
from pipeline.project import Project

View = dict[str, Any]
_PAST = ["variable", "row", "step", "y", "forecast", "lo_80", "hi_80"]
_AHEAD = ("forecast", "lo_80", "hi_80", "lo_95", "hi_95")
_MOST_ISSUED_ROWS = 2_000_000
_MOST_ISSUED = 120
_DIGITS = 4


class SeriesViews:
    """Of one dataset at one horizon."""

    def __init__(self, project: Project, record: TrackRecord, forecast: pd.DataFrame) -> None:
        """The record's panel is at the forecast's horizon."""
        self.project = project
        self.record = record
        self.panel = record.panel
        self.horizon = record.store.horizon
        rows = forecast[forecast["level"] == SERIES] if "level" in forecast else forecast
        ids = rows["unique_id"].iloc[:: self.horizon].astype(str)
        variables = ids.map(self.panel.by_unique_id()).to_numpy(float)
        self.rows = rows[np.isfinite(variables).repeat(self.horizon)]
        self.variables = variables[np.isfinite(variables)].astype(int)
        self.names = pd.Index(names_of(self.panel, record.roles)[self.variables], dtype=object)
        self._ahead = {
            name: self.rows[name].to_numpy().reshape(-1, self.horizon)
            for name in (*_AHEAD, MODEL_FORECAST, REASON)
            if name in rows
        }
        self._times = pd.Index(self.rows["ds"])
        self._clocks: dict[str, tuple[int, dict[str, list[Any]]]] = {}

    @cached_property
    def table(self) -> pd.DataFrame:
        """By series: the forecast's `volume` per step, and the `mae` and `wape` of its past forecasts."""
        past = self._past
        terms = {"error": (past["forecast"] - past["y"]).abs(), "size": past["y"].abs()}
        means = pd.DataFrame(terms).groupby(past["variable"]).mean().reindex(self.variables)
        wape = means["error"] / means["size"].where(means["size"] > 0)
        columns = {"volume": self._ahead["forecast"].mean(1), "mae": means["error"], "wape": wape}
        return pd.DataFrame({name: np.asarray(cells, float) for name, cells in columns.items()}, self.names)

    def view(self, position: int, parts: Mapping[str, np.ndarray] | None = None) -> View:
        """Of the series at this position in `names`. Its history and its `past` forecasts end where `clock` has the
        horizon left. `parts` is the explanation, each (H,)."""
        panel = self.panel
        variable = int(self.variables[position])
        key, stop = self._clock_of(position)
        start = min(first_row_shown(panel, variable), stop)
        actual = panel.values[variable, start:stop] - panel.offsets[variable]
        ahead = {name: cells[position] for name, cells in self._ahead.items()}
        decimals = _decimals(np.r_[actual, ahead.get(MODEL_FORECAST, ahead["forecast"])].astype(float))

        def listed(values: np.ndarray) -> list[float | None]:
            return rounded(values, decimals)

        view: View = {
            "name": self.names[position],
            "clock": key,
            "decimals": decimals,
            "actual": listed(actual),
        }
        view |= {name: listed(ahead[name]) for name in _AHEAD}
        first, last = self._past_cells[:, 0].searchsorted([variable, variable + 1])
        past = self._past_cells[first:last]
        past = past[(past[:, 1] >= start) & (past[:, 1] < stop)]
        if len(past):
            rows = past[:, 1].astype(int)
            cells = np.full((stop - rows[0], past.shape[1]), np.nan)
            cells[rows - rows[0]] = past
            columns = dict(zip(self._past.columns, cells.T, strict=True))
            view["past"] = {name: listed(columns[name]) for name in ("forecast", "lo_80", "hi_80")}
            view["past"] |= {name: rounded(columns[name], 0) for name in ("step", "issued")}
        if panel.excluded is not None and (excluded := panel.excluded[variable, start:stop]).any():
            view["excluded"] = np.flatnonzero(excluded).tolist()
        if MODEL_FORECAST in ahead and (ahead[MODEL_FORECAST] != ahead["forecast"]).any():
            view |= {"model": listed(ahead[MODEL_FORECAST]), "reasons": ahead[REASON].tolist()}
        if parts:
            view["parts"] = [
                [name, listed(part)] for name, part in parts.items() if part.round(decimals).any()
            ]
        return view

    def clock(self, key: str) -> dict[str, list[Any]]:
        """For a view's `clock`: each step's place on the axis, `x`, and its label."""
        return self._clocks[key][1]

    def _clock_of(self, position: int) -> tuple[str, int]:
        """The key, and the panel's row at which the forecast starts. Rows may have come since it was made."""
        panel = self.panel
        variable = self.variables[position]
        first = position * self.horizon
        key = f"{panel.timeline_of[panel.series[variable]]} {self._times[first]}"
        if key not in self._clocks:
            ahead = self._times[first : first + self.horizon]
            clock = panel.timeline(variable)[: panel.rows]
            stop = int(clock.searchsorted(ahead[0]))
            times = clock[min(first_row_shown(panel), stop) : stop].append(ahead)
            self._clocks[key] = stop, _axis(times)
        return key, self._clocks[key][0]

    @cached_property
    def _past_cells(self) -> np.ndarray:
        return np.asfortranarray(self._past.to_numpy(float))

    @cached_property
    def _past(self) -> pd.DataFrame:
        """What was issued; and for the rows that no issued forecast reaches, the backtest."""
        store = self.record.store
        parts = [pd.DataFrame(columns=[*_PAST, "issued"], dtype=float)]
        # The forecast needs no evaluation, nor one of its own age.
        with suppress(OSError, ValueError, TypeError):
            file = self.project.evaluation(store.dataset) / f"h{store.horizon}/backtest.parquet"
            parts.append(one_after_another(pd.read_parquet(file), self.panel)[_PAST].assign(issued=0))
        ends = issued_by_end(store)
        files = []
        reach = np.inf
        # From the latest back, each as early as leaves no gap before the one after it.
        order = list(ends)[::-1]
        for file, earlier in zip(order, [*order[1:], None], strict=False):
            if earlier is None or ends[earlier] < reach - 0.5:
                files.append(file)
                reach = ends[file] - self.horizon
        most = min(max(_MOST_ISSUED_ROWS // rows_in(files), 2), _MOST_ISSUED)
        parts += [rows[_PAST].assign(issued=1) for rows in self.record.placed(files[:most][::-1])]
        rows = pd.concat(parts).drop_duplicates(["variable", "row"], keep="last")
        return rows[rows["row"] >= first_row_shown(self.panel)].sort_values(
            ["variable", "row"], ignore_index=True
        )


def rounded(values: np.ndarray, decimals: int) -> list[Any]:
    """For JSON, with None for NaN."""
    cells = np.round(np.asarray(values, float), decimals).tolist()
    return [None if cell != cell else int(cell) if cell.is_integer() else cell for cell in cells]


def _decimals(values: np.ndarray) -> int:
    """As many as show a series' movements to about four digits."""
    extent = np.nanmax(values) - np.nanmin(values) or abs(np.nanmax(values)) or 1
    return int(np.clip(_DIGITS - 2 - np.floor(np.log10(extent)), 0, 20))


def _axis(times: pd.Index) -> dict[str, list[Any]]:
    """Dates are placed by their wall clock, in seconds, which the page reads as UTC."""
    if not isinstance(times, pd.DatetimeIndex):
        return {"x": times.tolist(), "labels": [f"step {step}" for step in times]}
    wall = times.tz_localize(None)
    pattern = "%a %Y-%m-%d"
    if (wall != wall.normalize()).any():
        pattern += " %H:%M:%S" if wall.second.any() else " %H:%M"
    if times.tz:
        pattern += " %Z"
    seconds = np.maximum.accumulate(wall.as_unit("ms").asi8) / 1000
    return {"x": rounded(seconds, 3), "labels": times.strftime(pattern).tolist()}
