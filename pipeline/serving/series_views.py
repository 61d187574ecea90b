"""One series or sum as the report draws it: history, past forecasts, the forecast with its bands, and its explanation.

The report holds as many of these views as it has room for, and the service gives any other on request.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pipeline.config.sums import SERIES
from pipeline.data.keys import SeriesKeys, names_of, places_of
from pipeline.errors import NightcastError, listing
from pipeline.forecasting.adjustments import MODEL_FORECAST, REASON
from pipeline.forecasting.plot import first_row_shown, one_after_another
from pipeline.monitoring.anomalies import anomalies
from pipeline.monitoring.issued import issued_by_end
from pipeline.monitoring.track_record import TrackRecord, rows_in
from pipeline.project import Project
from pipeline.serving.production import shadow_forecast
from pipeline.serving.sum_history import SumHistory

View = dict[str, Any]
Parts = dict[str, np.ndarray]
"""An explanation: each part is (H,)."""
_PAST = ["variable", "row", "step", "y", "forecast", "lo_80", "hi_80"]
_AHEAD = ("forecast", "lo_80", "hi_80", "lo_95", "hi_95")
_MOST_ISSUED_ROWS = 2_000_000
_MOST_ISSUED = 120
_DIGITS = 4


class SeriesViews:
    """Of one dataset at one horizon. `names` has the series that are forecast, the sums, and then the other series.

    Each has a number in `variables`: a series its variable in the panel, and a sum one of those that follow the last.
    """

    def __init__(self, project: Project, record: TrackRecord, forecast: pd.DataFrame) -> None:
        """The record's panel is at the forecast's horizon."""
        self.project = project
        self.record = record
        self.panel = record.panel
        self.horizon = record.store.horizon
        self.keys = SeriesKeys(self.panel, record.roles)
        self.version = int(forecast["version"].iloc[0])

        ids = forecast["unique_id"].astype(str)
        is_first = (ids != ids.shift()).to_numpy()
        starts = np.flatnonzero(is_first)
        stops = np.r_[starts[1:], len(ids)]
        ids = ids[is_first]
        is_sum = np.zeros(len(ids), bool)
        if "level" in forecast:
            is_sum = (forecast["level"][is_first] != SERIES).to_numpy()
        variables = ids.map(self.panel.by_unique_id()).to_numpy(float)
        is_series = ~is_sum & np.isfinite(variables)
        series = variables[is_series].astype(int)
        sum_names = ids[is_sum].tolist()
        others = np.setdiff1d(np.flatnonzero(self.panel.is_target), series)

        names = names_of(self.panel, record.roles)
        self.n_series = len(series)
        self.names = pd.Index([*names[series], *sum_names, *names[others]], dtype=object)
        self.variables = np.r_[series, len(names) + np.arange(len(sum_names)), others].astype(int)
        self._sums = SumHistory(record.real_panel, self.keys, sum_names) if sum_names else None
        order = np.r_[np.flatnonzero(is_series), np.flatnonzero(is_sum)]
        self._starts = starts[order]
        self._stops = stops[order]
        # In a file, the bands of a sum may be blank.
        self._ahead = {
            name: pd.to_numeric(forecast[name], errors="coerce").to_numpy(float)
            for name in (*_AHEAD, MODEL_FORECAST)
            if name in forecast
        }
        self._reasons = forecast[REASON].to_numpy() if REASON in forecast else None
        self._times = pd.Index(forecast["ds"])
        self._clocks: dict[str, tuple[int, dict[str, list[Any]]]] = {}

    @cached_property
    def table(self) -> pd.DataFrame:
        """By name: the forecast's `volume` per step, its past forecasts' `mae` and `wape`, and a sum's `members`."""
        past = self._past
        terms = {"error": (past["forecast"] - past["y"]).abs(), "size": past["y"].abs()}
        means = pd.DataFrame(terms).groupby(past["variable"]).mean().reindex(self.variables)
        volume = np.full(len(self.names), np.nan)
        forecasts = self._ahead["forecast"]
        volume[: len(self._starts)] = [
            forecasts[rows].mean() for rows in map(slice, self._starts, self._stops)
        ]
        members = np.zeros(len(self.names))
        if self._sums:
            members[self.n_series : len(self._starts)] = list(map(len, self._sums.members))
        columns = {
            "volume": volume,
            "mae": means["error"],
            "wape": means["error"] / means["size"].where(means["size"] > 0),
            "members": members,
        }
        return pd.DataFrame({name: np.asarray(cells, float) for name, cells in columns.items()}, self.names)

    def views(
        self, positions: Sequence[int], explain: Callable[[np.ndarray], Parts | None]
    ) -> Iterator[View]:
        """Of these positions in `names`. `explain` gives the parts of some variables' forecasts, added up."""
        odd_values = self._anomalies([position for position in positions if position < self.n_series])
        for position in positions:
            if position >= len(self._starts):
                yield {"name": self.names[position], "absence": self._absence(self.variables[position])}
            else:
                yield self._view(position, explain, odd_values[self.variables[position]])

    def clock(self, key: str) -> dict[str, list[Any]]:
        """For a view's `clock`: each step's place on the axis, `x`, and its label."""
        return self._clocks[key][1]

    def _view(
        self, position: int, explain: Callable[[np.ndarray], Parts | None], odd_values: list[Any]
    ) -> View:
        """Its history and its `past` forecasts end where its `clock` has only the forecast's steps left."""
        panel = self.record.real_panel
        variable = int(self.variables[position])
        rows = slice(self._starts[position], self._stops[position])
        ahead = {name: cells[rows] for name, cells in self._ahead.items()}
        view: View = {"name": self.names[position], "version": self.version}
        if self._sums and position >= self.n_series:
            place = position - self.n_series
            view["clock"], stop = self._clock_of(self._sums.timeline, rows)
            start = min(self._sums.start, stop)
            actual = self._sums.actual[place, : stop - start]
            members = self._sums.members[place]
            if (lacking := self._sums.lacking[place, : stop - start]).any():
                view["lacking"] = rounded(lacking, 0)
        else:
            view["clock"], stop = self._clock_of(panel.timeline_of[panel.series[variable]], rows)
            start = min(first_row_shown(panel, variable), stop)
            actual = panel.values[variable, start:stop] - panel.offsets[variable]
            members = np.array([variable])
            if panel.excluded is not None and (excluded := panel.excluded[variable, start:stop]).any():
                view["excluded"] = np.flatnonzero(excluded).tolist()
        decimals = _decimals(np.r_[actual, ahead.get(MODEL_FORECAST, ahead["forecast"])].astype(float))

        view["decimals"] = decimals
        view["actual"] = rounded(actual, decimals)
        view |= {name: rounded(ahead[name], decimals) for name in _AHEAD}
        if past := self._past_of(variable, start, stop, decimals):
            view["past"] = past
        if drawn := [odd for odd in odd_values if start <= odd.row < stop]:
            view["anomalies"] = [
                [
                    odd.row - start,
                    *rounded(np.array([odd.y, odd.expected]), decimals),
                    odd.reason,
                    odd.set_aside,
                ]
                for odd in drawn
            ]
        if (shadow := self._shadow_of(position, rows)) is not None:
            view["shadow"] = rounded(shadow, decimals)
        positions = self._position_of[members]
        positions = positions[positions < self.n_series]
        if MODEL_FORECAST in ahead and not np.allclose(ahead[MODEL_FORECAST], ahead["forecast"], 1e-9, 0):
            view["model"] = rounded(ahead[MODEL_FORECAST], decimals)
            view["reasons"] = self._reasons_of(positions, rows)
        # The parts of series whose horizons cover different dates cannot be added up by step.
        is_in_step = (
            len(ahead["forecast"]) == self.horizon and self._times[self._starts[positions]].nunique() == 1
        )
        if is_in_step and (parts := explain(self.variables[positions])):
            view["parts"] = [
                [name, rounded(part, decimals)] for name, part in parts.items() if part.round(decimals).any()
            ]
        return view

    @cached_property
    def _position_of(self) -> np.ndarray:
        """By variable. A past input has none, and gets one beyond the last."""
        positions = np.full(max(self.variables.max() + 1, len(self.panel.names)), len(self.names))
        positions[self.variables] = np.arange(len(self.variables))
        return positions

    def _absence(self, variable: int) -> str:
        """Why a series has no forecast, and what would give it one."""
        last = self.panel.last[variable]
        if last < 0:
            return "It has no value yet, and so no forecast. To launch it, name a series that it resembles under like."
        when = _axis(self.panel.timeline(variable)[[last]])["labels"][0]
        if last == self.panel.rows - 1:
            return f"It has values up to {when}, and no forecast yet. The next run issues one."
        return f"It has no forecast, since its values end on {when}. It is forecast again once new ones come."

    def _reasons_of(self, positions: np.ndarray, rows: slice) -> list[str]:
        """By step: why any of these series was adjusted."""
        assert self._reasons is not None
        cells = (self._starts[positions, None] + np.arange(self.horizon)).ravel()
        cells = cells[self._reasons[cells] != ""]
        reasons: dict[Any, dict[str, None]] = defaultdict(dict)
        for time, reason in zip(self._times[cells], self._reasons[cells], strict=True):
            reasons[time][reason] = None
        return [listing(reasons[time], 3) for time in self._times[rows]]

    def _anomalies(self, positions: list[int]) -> dict[int, list[Any]]:
        """By variable: its rows of the table of anomalies, each with its `row` in the panel."""
        by_variable = defaultdict(list)
        targets = np.sort(self.variables[positions])
        targets = targets[self.panel.last[targets] >= 0]
        if len(targets):
            table = anomalies(self.panel, self.record.roles, None, first_row_shown(self.panel), targets)
            variables, rows = places_of(self.panel, table)
            for variable, odd in zip(variables, table.assign(row=rows).itertuples(), strict=True):
                by_variable[variable].append(odd)
        return by_variable

    def _shadow_of(self, position: int, rows: slice) -> np.ndarray | None:
        """The staged version's forecast, if it is of the same steps."""
        shadow, rows_by_name = self._shadow
        theirs = rows_by_name.get(self.names[position], np.zeros(0, int))
        if len(theirs) != rows.stop - rows.start or shadow["ds"].iloc[theirs[0]] != self._times[rows.start]:
            return None
        return shadow["forecast"].to_numpy()[theirs]

    @cached_property
    def _shadow(self) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
        with suppress(NightcastError):  # an index that cannot be read is among the alerts
            if (rows := shadow_forecast(self.record.store)) is not None:
                return rows, rows.groupby(rows["unique_id"].astype(str), sort=False).indices
        return pd.DataFrame(), {}

    def _clock_of(self, timeline: int, rows: slice) -> tuple[str, int]:
        """The key, and the panel's row at which the forecast starts. Rows may have come since it was made."""
        key = f"{timeline} {self._times[rows.start]} {rows.stop - rows.start}"
        if key not in self._clocks:
            ahead = self._times[rows]
            clock = self.panel.timelines[timeline][: self.panel.rows]
            stop = int(clock.searchsorted(ahead[0]))
            times = clock[min(first_row_shown(self.panel), stop) : stop].append(ahead)
            self._clocks[key] = stop, _axis(times)
        return key, self._clocks[key][0]

    def _past_of(self, variable: int, start: int, stop: int, decimals: int) -> dict[str, list[Any]]:
        """Its past forecasts, from the first of these rows that has one."""
        first, last = self._past_cells[:, 0].searchsorted([variable, variable + 1])
        past = self._past_cells[first:last]
        past = past[(past[:, 1] >= start) & (past[:, 1] < stop)]
        if not len(past):
            return {}
        rows = past[:, 1].astype(int)
        cells = np.full((stop - rows[0], past.shape[1]), np.nan)
        cells[rows - rows[0]] = past
        columns = dict(zip(self._past.columns, cells.T, strict=True))
        values = {name: rounded(columns[name], decimals) for name in ("forecast", "lo_80", "hi_80")}
        return values | {name: rounded(columns[name], 0) for name in ("step", "issued")}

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
        rows = rows[rows["row"] >= first_row_shown(self.panel)]
        if self._sums:
            of_sums = self._sums.past_forecasts(rows)
            of_sums["variable"] += len(self.panel.names)
            rows = pd.concat([rows, of_sums])
        return rows.sort_values(["variable", "row"], ignore_index=True)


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
