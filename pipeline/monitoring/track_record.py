"""The forecasts that were issued, against what has happened since."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from pipeline.backtest.accuracy import added, error_sums, measures, require_groups
from pipeline.clock.periods import Moment
from pipeline.config.sums import SERIES
from pipeline.config.training import RunSpec
from pipeline.data.cleaning import as_it_happened
from pipeline.data.keys import places_of, unique_ids
from pipeline.data.panel import Panel, WindowSet
from pipeline.data.roles import Roles
from pipeline.data.sizes import error_scale
from pipeline.forecasting.adjustments import MODEL_FORECAST, REASON
from pipeline.monitoring.issued import (
    AGREED,
    issued_by_end,
    issued_forecasts,
    on_record,
    steps_between_records,
)
from pipeline.monitoring.live_errors import in_other_units, values_at
from pipeline.predictors.statistical.local import LastSeason
from pipeline.registry.store import ModelVersions

_LATEST = 60
_MOST_LATEST_ROWS = 5_000_000
_ROWS_PER_PASS = 500_000
_MOST_POINTS = 60
_MOST_NAMED = 10
_PARTS = {
    "overall": [],
    "by_date": ["ds"],
    "by_step": ["step"],
    "by_series": ["unique_id"],
    "by_reason": [REASON],
}


@dataclass(frozen=True)
class TrackRecord:
    """It goes by the latest 60 forecasts, and before them by those `on_record`, whether or not others are still there.

    Each is weighted by the steps until the next, so that every stretch of time counts alike.
    """

    store: ModelVersions
    panel: Panel
    roles: Roles

    def accuracy(self, by: Sequence[str] = (), since: Moment | None = None) -> pd.DataFrame:
        """The measures of each group; no row if no value has come yet."""
        require_groups(by, self.panel, self.roles)
        sums = self._sums({"asked": by}, since)
        return measures(sums["asked"]) if sums else pd.DataFrame()

    def summary(self, since: Moment | None = None) -> dict[str, Any] | None:
        """For the terminal, the report and W&B, as JSON holds it. None if no value has come yet."""
        sums = self._sums(_PARTS, since)
        if not sums:
            return None
        by_date = sums["by_date"]
        by_series = sums["by_series"]
        # Dates are added up in equal runs, each named by its first.
        run = math.ceil(len(by_date) / _MOST_POINTS)
        if 1 < run <= self.panel.season <= 24:
            run = self.panel.season
        starts = by_date.index[np.arange(len(by_date)) // run * run]
        costliest = by_series.nlargest(_MOST_NAMED, "error")
        shares = costliest["error"].to_numpy() / (by_series["error"].sum() or 1)
        whole = sums["overall"].iloc[0]
        by_reason = sums["by_reason"].query("adjusted > 0")
        first, last = as_records(by_date.index[[0, -1]].to_frame())
        return {
            "first": first["ds"],
            "last": last["ds"],
            "series": len(by_series),
            "overall": as_records(measures(sums["overall"]))[0],
            "by_date": as_records(measures(by_date.groupby(starts).sum())),
            "by_step": as_records(measures(sums["by_step"])),
            "costliest": as_records(measures(costliest).assign(share=shares)),
            "by_reason": as_records(measures(by_reason.nlargest(_MOST_NAMED, "adjusted"))),
            "adjustments": _verdict(int(whole["adjusted"]), whole["adjusted_error"], whole["model_error"]),
        }

    def placed(self, files: Sequence[Path]) -> Iterator[pd.DataFrame]:
        """The rows of these files whose values have come, with `variable`, `row`, `step`, `y` and `weight`."""
        for batch in self._batches(files):
            rows = pd.concat(batch, ignore_index=True)
            variables, places = places_of(self.panel, rows)
            y = values_at(self.real_panel, variables, places)
            if np.isfinite(y).any():
                yield rows.assign(variable=variables, row=places, y=y)[np.isfinite(y)]

    def _batches(self, files: Sequence[Path]) -> Iterator[list[pd.DataFrame]]:
        """Many small forecasts are placed at once, and few large ones."""
        batch = []
        for file in files:
            for issued in issued_forecasts(self.store, quietly=True, files=[file]):
                rows = _as_handed_out(issued)
                if _kind_of(rows["ds"]) == _kind_of(self.panel.timelines[0]):
                    steps = np.arange(len(rows)) % self.store.horizon + 1
                    batch.append(rows.assign(step=steps, weight=self._weights.get(file, 1.0)))
            if sum(map(len, batch)) >= _ROWS_PER_PASS:
                yield batch
                batch = []
        if batch:
            yield batch

    @cached_property
    def _weights(self) -> dict[Path, float]:
        """The files that are scored, the earliest first."""
        ends = issued_by_end(self.store)
        kept = on_record(self.store)
        n_latest = int(np.clip(_MOST_LATEST_ROWS // rows_in(kept), 2, _LATEST))
        files = sorted({*kept, *list(ends)[-n_latest:]}, key=ends.__getitem__)
        # A forecast from before a long pause stands for no more steps than one on record does.
        gaps = np.diff([ends[file] for file in files]).round().clip(1, steps_between_records(self.store))
        return dict(zip(files, [*gaps.tolist(), gaps[-1] if len(gaps) else 1.0], strict=False))

    def scored(self, files: Sequence[Path], since: Moment | None = None) -> Iterator[pd.DataFrame]:
        """The rows of `placed` from `since` on, with all that `error_sums` needs."""
        first_rows = np.full(len(self.panel.names), self.panel.rows)
        finder = self.panel.row_finder("--since")
        for variables, rows_since in finder.cells(np.arange(len(first_rows)), since, None):
            first_rows[variables] = rows_since.start
        for rows in self.placed(files):
            rows = rows[rows["row"] >= first_rows[rows["variable"]]]
            if not rows.empty:
                yield self._with_yardsticks(rows)

    def _sums(self, parts: dict[str, Any], since: Moment | None) -> dict[str, pd.DataFrame]:
        sums_by_part: dict[str, list[pd.DataFrame]] = {}
        for rows in self.scored(list(self._weights), since):
            for name, by in parts.items():
                sums_by_part.setdefault(name, []).append(error_sums(rows, by, self.panel, self.roles))
        return {name: added(sums) for name, sums in sums_by_part.items()}

    def _with_yardsticks(self, rows: pd.DataFrame) -> pd.DataFrame:
        """MASE's `scale` and the seasonal naive's forecast, from the rows before each forecast's origin."""
        panel = self._at_horizon
        steps = rows["step"].to_numpy() - 1
        origins = np.maximum(rows["row"].to_numpy() - steps, 1)
        which, keys = pd.factorize(rows["variable"].to_numpy() * (panel.rows + 1) + origins)
        windows = WindowSet(*np.divmod(keys, panel.rows + 1))
        naive = LastSeason(RunSpec.plain("seasonal_naive", panel.horizon)).predict(panel, windows).mean
        naive = naive[which, steps] - panel.offsets[rows["variable"]]
        ids = unique_ids(panel, self.roles, rows["variable"].to_numpy())
        scales = error_scale(panel, windows)[which]
        is_comparable = ~in_other_units(rows, rows["y"].to_numpy(), scales)
        return rows.assign(unique_id=ids, baseline=naive, scale=scales)[is_comparable]

    @cached_property
    def real_panel(self) -> Panel:
        return as_it_happened(self.panel)

    @cached_property
    def _at_horizon(self) -> Panel:
        return self.real_panel.shortened(self.store.horizon)


def _as_handed_out(rows: pd.DataFrame) -> pd.DataFrame:
    """The series' rows of an issued copy, with any adjustments."""
    rows = rows[rows["level"] == SERIES] if "level" in rows else rows
    agreed = {name.removeprefix(AGREED): rows[name] for name in rows.columns if name.startswith(AGREED)}
    return rows.assign(**agreed, **{MODEL_FORECAST: rows["forecast"]})


def _kind_of(times: pd.Series | pd.Index) -> tuple[str, str]:
    """A forecast from before the data changed its kind of clock cannot be placed."""
    return times.dtype.kind, str(getattr(times.dtype, "tz", None))


def rows_in(files: Sequence[Path]) -> int:
    """The rows of the last of these files that can be read, or 1."""
    for file in reversed(files):
        try:
            return max(pq.read_metadata(file).num_rows, 1)
        except (OSError, ValueError):
            continue
    return 1


def as_records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """As JSON holds them: times in ISO 8601, and None where there is no number."""
    times = {
        name: cells.map(pd.Timestamp.isoformat) for name, cells in table.items() if cells.dtype.kind == "M"
    }
    return table.assign(**times).astype(object).where(table.notna(), None).to_dict("records")


def _verdict(values: int, adjusted_error: float, model_error: float) -> str | None:
    """Whether the adjustments helped, in a sentence."""
    if not values:
        return None
    which = f"on the {values:,} adjusted values" if values > 1 else "on the one adjusted value"
    if np.isclose(adjusted_error, model_error, rtol=0.005):
        return f"The adjustments made no difference to the error {which}."
    if adjusted_error < model_error:
        saved = 1 - adjusted_error / model_error
        return f"The adjustments helped: {which}, they saved {saved:.0%} of the model's error."
    more = (
        f"was {adjusted_error / model_error - 1:,.0%} larger than the model's"
        if model_error
        else "was theirs alone"
    )
    return f"The adjustments did not help: {which}, the error {more}."
