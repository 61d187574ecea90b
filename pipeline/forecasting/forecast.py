"""A forecast as one distribution over all series and steps. B is the number of series, H of steps and R of sums."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pipeline.config.outputs import LABELS
from pipeline.config.sums import SERIES, Sums
from pipeline.data.keys import UNIQUE_ID, SeriesKeys, require_key_columns, times_at, unique_ids
from pipeline.data.panel import Panel
from pipeline.data.roles import Roles
from pipeline.errors import NightcastError, UserError
from pipeline.forecasting.adjustments import MODEL_FORECAST, REASON, Adjustment, Ledger
from pipeline.forecasting.copula import values_at
from pipeline.forecasting.explanation import ACTUAL, ADJUSTMENT, BASELINE, input_effects
from pipeline.forecasting.gaps import estimated
from pipeline.forecasting.sums import Summation, quantiles_of_sums, summation_of
from pipeline.notices import Notice, distinct
from pipeline.predictors.base import MEDIAN, NORMAL, Prediction, forecast_columns

if TYPE_CHECKING:
    from pipeline.forecasting.bundle import Bundle

Progress = Callable[[int, int], None]

_NO_DEPENDENCE = (
    "an earlier release stored this model, without a record of how its errors go together. "
    "A new fit, or the next version in a project, has one."
)
_MOST_SAMPLED_ROWS = 20_000_000
_PATHS_PER_PASS = 10_000
_OTHER_COLUMNS = (*LABELS, "version", "level")
"""What a forecast's rows may gain on their way out. No column of the user's takes one of these names."""


@dataclass(frozen=True)
class Forecast:
    """What `Bundle.forecast` gives, in the user's units. `summed` and `adjusted` each give a new one."""

    bundle: "Bundle"
    panel: Panel
    """The rows that it was made from, with any new series."""
    variables: np.ndarray
    """(B,): those of the panel that are forecast, in the order of their rows."""
    prediction: Prediction
    level_shares: np.ndarray
    """(B,): the share of a new series' variance that comes from its unknown level, and so is the same at each step."""
    actuals: np.ndarray
    """(N, T): the values with those that `exclude` has left out, which a period that has begun still counts."""
    notices: list[Notice]
    version: int | None = None
    """The bundle's, in a registry."""
    model_mean: np.ndarray | None = None
    """(B, H), if there is a list of adjustments: the mean before them."""
    reasons: np.ndarray | None = None
    """(B, H), likewise: why each value was adjusted."""
    summation: Summation | None = None
    """The sums that were asked for, or else the upper levels of a hierarchy."""
    standing: pd.DataFrame | None = None
    """Rows of an earlier forecast, which take the place of this one's for their ids, since those failed a check."""

    @property
    def roles(self) -> Roles:
        return self.bundle.data.roles

    @cached_property
    def keys(self) -> SeriesKeys:
        return SeriesKeys(self.panel, self.roles)

    @cached_property
    def ids(self) -> pd.Index:
        """(B,): each series' `unique_id`."""
        return unique_ids(self.panel, self.roles, self.variables)

    @cached_property
    def bounds(self) -> np.ndarray:
        """(2, B): the least and the greatest value, which may be infinite."""
        bounds = self.bundle.data.bounds(self.panel)[:, self.variables]
        return np.where(np.isnan(bounds), [[-np.inf], [np.inf]], bounds)

    @cached_property
    def times(self) -> pd.Index:
        """(B * H,): each value's `ds`."""
        steps = self.panel.rows + np.arange(self.panel.horizon)
        return times_at(self.panel, self.variables[:, None], steps)

    @property
    def origin(self) -> Any:
        """The first step. Where series end apart, it is that of the one that ends last."""
        return self.times[:: self.panel.horizon].max()

    def with_notices(self, *notices: Notice) -> "Forecast":
        return replace(self, notices=distinct([*self.notices, *notices]))

    def summed(self, sums: Sums) -> "Forecast":
        """This forecast with these sums as its rows. With no `by`, each level of a hierarchy is there."""
        if sums.by is not None:
            require_key_columns(self.panel, self.roles, sums.by, "by")
        elif sums.every is None and (self.summation or not self.bundle.data.hierarchy):
            return self
        if self.standing is not None:
            raise NightcastError("Its sums would be wrong, since some series' forecasts failed their check.")
        summation = summation_of(self, sums)
        notices = summation.notices
        if self.bundle.dependence is None:
            notices = [*notices, Notice.warning(f"The sums have no bands, since {_NO_DEPENDENCE}")]
        return replace(self, summation=summation).with_notices(*notices)

    def adjusted(self, adjustments: list[Adjustment] | None, on_callers_rows: bool = False) -> "Forecast":
        """This forecast with the agreed numbers. None stands for no list, and changes nothing.

        A caller's own rows may hold only some of the series, and an amount for a total must not land on those few.
        """
        if adjustments is None:
            return self
        fitted = set(self.bundle.data.targets)
        lacks_series = on_callers_rows and len(fitted) > 1 and not fitted <= set(self.panel.names)
        ledger = Ledger(self)
        notices = ledger.enter(adjustments, lacks_series)
        agreed = replace(
            self,
            prediction=ledger.prediction(),
            model_mean=self.prediction.mean,
            reasons=ledger.reasons,
        )
        return agreed.with_notices(*notices)

    @cached_property
    def rows(self) -> pd.DataFrame:
        """The table that users get; docs/formats.md has its columns. A hierarchy's sums come before its series."""
        if self.summation is None:
            rows = self._series_rows()
        elif self.summation.sums.adds_up:
            rows = self._sum_rows(self.summation)
        else:
            series = self._series_rows()
            rows = pd.concat([self._sum_rows(self.summation), series], ignore_index=True)
            rows = rows[series.columns].fillna({REASON: ""})
        if self.version is not None:
            rows = rows.assign(version=self.version)
        if self.standing is None:
            return rows
        is_replaced = rows[UNIQUE_ID].astype(str).isin(self.standing[UNIQUE_ID].astype(str))
        return pd.concat([rows[~is_replaced], self.standing.reindex(columns=rows.columns)], ignore_index=True)

    def with_late_steps(self) -> pd.DataFrame:
        """The series' rows, each led by estimates of the steps between its own last value and the panel's."""
        panel = self.panel
        if self.summation and self.summation.sums.adds_up:
            raise UserError("nowcast gives rows of series. A sum has those estimates in it already.")
        last = panel.last[self.variables, None]
        positions, past_rows = np.nonzero((np.arange(panel.rows) > last) & (last >= 0))
        if not len(positions):
            return self.rows
        variables = self.variables[positions]
        late = self.rows.iloc[len(self.rows) - self.prediction.mean.size + positions * panel.horizon].copy()
        late["ds"] = times_at(panel, variables, past_rows)
        estimates = forecast_columns(estimated(self, variables, past_rows), self.bundle.data.quantiles)
        for name, cells in estimates.items():
            late[name] = cells[:, 0].clip(*self.bounds[:, positions])
        if self.model_mean is not None:
            late = late.assign(**{MODEL_FORECAST: late["forecast"], REASON: ""})
        return pd.concat([late, self.rows]).sort_index(kind="stable", ignore_index=True)

    def _series_rows(self) -> pd.DataFrame:
        card = self.bundle.data
        horizon = self.panel.horizon
        low, high = self.bounds[..., None]
        ids = self.ids.astype(str) if card.hierarchy else self.ids
        rows = pd.DataFrame({UNIQUE_ID: ids.repeat(horizon), "ds": self.times})
        for name, cells in forecast_columns(self.prediction, card.quantiles).items():
            rows[name] = cells.clip(low, high).ravel()
        if card.hierarchy:
            rows["level"] = SERIES
        if self.model_mean is not None and self.reasons is not None:
            rows[MODEL_FORECAST] = self.model_mean.ravel()
            rows[REASON] = pd.array(self.reasons.ravel(), "str")
        keys = self.keys.frame.iloc[self.variables]
        return self._with_keys(rows, keys, np.arange(len(keys)).repeat(horizon), self.roles.id_columns)

    def _sum_rows(self, summation: Summation) -> pd.DataFrame:
        """The mean of a sum is the sum of the means, and its bands come from joint paths."""
        card = self.bundle.data
        matrix = summation.matrix
        mean = matrix @ self.prediction.mean.ravel()
        quantiles = quantiles_of_sums(self, matrix, mean)
        distances = quantiles - quantiles[:, MEDIAN, None]
        widths = np.hypot(distances, summation.actual_deviation[:, None] * NORMAL)
        quantiles = (
            quantiles + (np.sign(NORMAL) * widths - distances) * (summation.actual_deviation > 0)[:, None]
        )
        low, high = (matrix @ bound.repeat(self.panel.horizon) for bound in self.bounds)
        low -= summation.actual_deviation * NORMAL[-1]
        high += summation.actual_deviation * NORMAL[-1]
        rows = summation.labels[[UNIQUE_ID, "ds"]].copy()
        for name, cells in forecast_columns(Prediction(mean, quantiles), card.quantiles).items():
            rows[name] = cells.clip(low, high) + summation.actual
        if self.model_mean is not None:
            rows[MODEL_FORECAST] = matrix @ self.model_mean.ravel() + summation.actual
        if card.hierarchy:
            rows[UNIQUE_ID] = rows[UNIQUE_ID].astype(str)
            rows["level"] = summation.labels["level"]
        columns = self.roles.id_columns if summation.sums.by is None else summation.sums.by
        return self._with_keys(rows, summation.keys, summation.labels["group"].to_numpy(), columns)

    def _with_keys(
        self, rows: pd.DataFrame, keys: pd.DataFrame, key_of_row: np.ndarray, columns: list[str]
    ) -> pd.DataFrame:
        """The rows with the user's own columns after `unique_id`, if `id_columns` asks for them."""
        if self.bundle.data.id_columns:
            for name in reversed(columns):
                if name not in (*rows.columns, *_OTHER_COLUMNS):
                    rows.insert(1, name, self.keys.typed(keys[name]).array.take(key_of_row))
        return rows

    def paths(self, count: int, seed: int | list[int]) -> Iterator[tuple[slice, np.ndarray]]:
        """Joint paths (b, H, count) as distances from the medians, for a few of the series at a time."""
        dependence = self.bundle.dependence
        quantiles = self.prediction.quantiles
        assert dependence is not None and quantiles is not None
        random = np.random.default_rng(seed)
        low, high = (self.bounds[..., None] - quantiles[..., MEDIAN]).astype(np.float32)[..., None]
        for part, scores in dependence.scores(self.panel, self.roles, self.variables, count, random):
            if self.level_shares[part].any():
                shares = self.level_shares[part, None, None].astype(np.float32)
                levels = random.standard_normal((len(scores), 1, count), np.float32)
                scores = np.sqrt(1 - shares) * scores + np.sqrt(shares) * levels
            yield part, values_at(quantiles[part], scores).clip(low[part], high[part])

    def sample(self, count: int, seed: int) -> pd.DataFrame:
        """Joint paths as rows: `unique_id`, `ds`, `sample` and `value`."""
        for name, given, least in (("n", count, 1), ("seed", seed, 0)):
            if not isinstance(given, int | np.integer) or isinstance(given, bool) or given < least:
                raise UserError(f"{name}: {given!r} should be a whole number of {least} or more.")
        if self.bundle.dependence is None or self.prediction.quantiles is None:
            raise UserError(f"there are no sample paths, since {_NO_DEPENDENCE}")
        cells = self.prediction.mean.size
        if cells * int(count) > _MOST_SAMPLED_ROWS:
            raise UserError(
                f"n: {count:,} paths of {cells:,} values pass the limit of {_MOST_SAMPLED_ROWS:,} rows. "
                "Draw fewer at a time, each time with another seed, or let `by` and `every` add them up."
            )
        values = np.repeat(self.prediction.quantiles[..., MEDIAN, None], count, -1)
        for start in range(0, count, _PATHS_PER_PASS):
            batch = values[..., start : start + _PATHS_PER_PASS]
            for part, distances in self.paths(batch.shape[-1], [seed, start] if start else seed):
                batch[part] = (batch[part] + distances).clip(*self.bounds[:, part, None, None])
        return pd.DataFrame(
            {
                UNIQUE_ID: self.ids.repeat(self.panel.horizon * count),
                "ds": self.times.repeat(count),
                "sample": np.tile(np.arange(count), cells),
                "value": values.ravel(),
            }
        )

    def parts(
        self, positions: np.ndarray | slice = slice(None), progress: Progress | None = None
    ) -> dict[str, np.ndarray]:
        """The baseline, each input's effect and any adjustment, which add up to these series' forecasts (b, H).

        The baseline is all that no input accounts for: level, trend, season, past inputs, and what a hierarchy adds.
        """
        agreed = self.prediction.mean[positions]
        modelled = agreed if self.model_mean is None else self.model_mean[positions]
        effects = input_effects(self.bundle, self.panel, self.variables[positions], modelled, progress)
        taken = {*self.rows.columns, *_OTHER_COLUMNS, BASELINE, ADJUSTMENT, ACTUAL}
        parts = {BASELINE: modelled - sum(effects.values())}
        for name, effect in effects.items():
            parts[f"{name} (input)" if name in taken else name] = effect
        if self.model_mean is not None:
            parts[ADJUSTMENT] = agreed - modelled
        return parts

    def explanation(self, progress: Progress | None = None) -> pd.DataFrame:
        """The `parts` of each of the `rows`. In a period that has begun, `actual` is what has happened already."""
        series = pd.DataFrame({name: part.ravel() for name, part in self.parts(progress=progress).items()})
        if self.summation is None:
            return series
        sums = pd.DataFrame(self.summation.matrix @ series.to_numpy(), columns=series.columns)
        if self.summation.actual.any():
            sums.insert(0, ACTUAL, self.summation.actual)
        return sums if self.summation.sums.adds_up else pd.concat([sums, series], ignore_index=True)
