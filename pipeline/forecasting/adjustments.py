"""A planner's adjustments, applied to the series' forecasts so that every sum of them still adds up.

Those for fewer series come first, and otherwise they go in the order of the list. One on several series moves their
total at each step, and is spread in proportion over those that no narrower adjustment has `set`.
"""

from collections import defaultdict
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pipeline.data.keys import AS_SERIES, AS_SUM, UNIQUE_ID
from pipeline.data.marked_periods import described
from pipeline.errors import listing
from pipeline.io.lists import LONGEST_REASON
from pipeline.notices import Notice
from pipeline.predictors.base import Prediction

if TYPE_CHECKING:
    from pipeline.forecasting.forecast import Forecast

Adjustment = dict[str, Any]
"""As `io.lists.read_adjustments` gives it."""
MODEL_FORECAST = "model_forecast"
REASON = "reason"

_UNMATCHED = "These adjustments match no series that is forecast, and change nothing: {}."
_AMBIGUOUS = (
    "These adjustments may mean a series or a sum of that name, and change nothing: {}. "
    f"Write `{AS_SERIES.strip()}` or `{AS_SUM.strip()}` after the name."
)
_MIXED = (
    "These adjustments would be spread over different target columns, and change nothing: {}. "
    "Name one column's series by its `unique_id`."
)
_LIMITED = "These adjustments would take a series below zero or out of its range, and stop there: {}."
_OUTSIDE = "These adjustments match no step of the forecast from {first} to {last}: {}."
_PARTIAL = "These rows lack some of the series, so the adjustments of totals are left out: {}."
_ALERTS = (_UNMATCHED, _AMBIGUOUS, _MIXED, _LIMITED)


class Ledger:
    """A forecast's cells, series after series, as the adjustments so far have left them."""

    def __init__(self, forecast: "Forecast") -> None:
        self.forecast = forecast
        self.mean = forecast.prediction.mean.ravel().astype(float)
        self.stretch = np.ones(len(self.mean))
        """The factor on each distance from the mean."""
        self.set_among = np.zeros(len(self.mean), int)
        """How many series the adjustment had that has `set` a cell; 0 for none."""
        self.is_touched = np.zeros(len(self.mean), bool)
        self.reasons = np.full(forecast.prediction.mean.shape, "", object)
        self.low, self.high = forecast.bounds.repeat(forecast.panel.horizon, 1)
        self.row_finder = forecast.panel.row_finder("adjustments")
        self.dates = pd.factorize(forecast.times)[0]
        self.positions = np.full(len(forecast.panel.names), -1)
        """By variable of the panel: its place among those that are forecast."""
        self.positions[forecast.variables] = np.arange(len(forecast.variables))

    def enter(self, adjustments: list[Adjustment], lacks_series: bool) -> list[Notice]:
        """Apply the adjustments, and tell of those that could not be applied in full."""
        forecast = self.forecast
        columns = np.array(forecast.panel.columns)
        matches = [(self._variables(adjustment["where"]), adjustment) for adjustment in adjustments]
        problems = defaultdict(list)
        for variables, adjustment in sorted(matches, key=lambda match: len(match[0])):
            where = adjustment["where"]
            place = adjustment["place"]
            is_amount = adjustment["action"] != "scale"
            if not len(variables):
                if not lacks_series:
                    problems[_UNMATCHED].append(f"{described(where)} ({place})")
            elif self._is_ambiguous(where):
                problems[_AMBIGUOUS].append(f"{described(where)} ({place})")
            elif lacks_series and is_amount and not forecast.keys.picks_one_series(where):
                problems[_PARTIAL].append(place)
            elif not len(cells := self._cells(variables, adjustment)):
                problems[_OUTSIDE].append(f"{adjustment['from']} ({place})")
            elif forecast.roles.long and is_amount and len(set(columns[variables])) > 1:
                problems[_MIXED].append(place)
            elif not self._apply(adjustment, cells, len(variables)):
                problems[_LIMITED].append(f"{described(where)} ({place})")
        first = str(forecast.times.min()).removesuffix(" 00:00:00")
        last = str(forecast.times.max()).removesuffix(" 00:00:00")
        notices = []
        for problem in (*_ALERTS, _OUTSIDE, _PARTIAL):
            if problems[problem]:
                text = problem.format(listing(problems[problem]), first=first, last=last)
                notices.append(
                    Notice.alert("adjustment", text) if problem in _ALERTS else Notice.warning(text)
                )
        return notices

    def prediction(self) -> Prediction:
        """The adjusted means, with the model's quantiles as they lie around those."""
        modelled = self.forecast.prediction
        assert modelled.quantiles is not None
        touched = self.is_touched
        quantiles = modelled.quantiles.reshape(len(self.mean), -1).astype(float)
        distances = quantiles[touched] - modelled.mean.reshape(-1, 1)[touched]
        moved = self.mean[touched, None] + self.stretch[touched, None] * distances
        quantiles[touched] = moved.clip(self.low[touched, None], self.high[touched, None])
        return Prediction(self.mean.reshape(modelled.mean.shape), quantiles.reshape(modelled.quantiles.shape))

    def _variables(self, where: dict[str, str]) -> np.ndarray:
        variables = self.forecast.keys.matching(where)
        return variables[self.positions[variables] >= 0]

    def _is_ambiguous(self, where: dict[str, str]) -> bool:
        """Whether the name is that of a series and of a sum. A wide table's `total` is plainly its column."""
        if UNIQUE_ID not in where or not (self.forecast.roles.long or self.forecast.bundle.data.hierarchy):
            return False
        as_sum = self._variables(where | {UNIQUE_ID: where[UNIQUE_ID] + AS_SUM})
        return len(as_sum) > 0 and not np.array_equal(as_sum, self._variables(where))

    def _cells(self, variables: np.ndarray, adjustment: Adjustment) -> np.ndarray:
        panel = self.forecast.panel
        cells = [np.zeros(0, int)]
        for on_timeline, rows in self.row_finder.cells(variables, adjustment["from"], adjustment["to"]):
            steps = np.arange(max(rows.start, panel.rows), rows.stop) - panel.rows
            cells.append((self.positions[on_timeline, None] * panel.horizon + steps).ravel())
        return np.concatenate(cells)

    def _apply(self, adjustment: Adjustment, cells: np.ndarray, n_series: int) -> bool:
        """Say whether it could be met in full."""
        action = adjustment["action"]
        amount = adjustment["amount"]
        old = self.mean[cells]
        date = np.unique(self.dates[cells], return_inverse=True)[1]

        def total_of_date(values: np.ndarray) -> np.ndarray:
            return np.bincount(date, values)[date]

        is_free = (self.set_among[cells] == 0) | (self.set_among[cells] >= n_series)
        is_free |= total_of_date(is_free) == 0
        if action == "scale":
            wanted = np.where(is_free, old * amount, old)
        elif action == "set" and n_series == 1:
            wanted = np.full(len(old), amount)
        else:
            sizes = np.abs(old) * is_free
            sizes = np.where(total_of_date(sizes) > 0, sizes, is_free)
            change = amount - total_of_date(old) if action == "set" else amount
            wanted = old + change * (sizes / total_of_date(sizes))
        new = wanted.clip(self.low[cells], self.high[cells])
        # An order that is known adds no uncertainty, while less demand has less of it.
        is_cut = (new < old) & (old > 0) & (self.low[cells] >= 0)
        factors = amount if action == "scale" else np.divide(new, old, np.ones(len(old)), where=is_cut)
        self.stretch[cells] *= np.where(is_free, factors, 1)
        self.mean[cells] = new
        changed = cells[is_free]
        self.is_touched[changed] = True
        if action == "set":
            self.set_among[changed] = n_series
        if reason := adjustment["reason"]:
            reasons = self.reasons.reshape(-1)
            reasons[changed] = [
                f"{earlier}; {reason}"[:LONGEST_REASON] if earlier else reason for earlier in reasons[changed]
            ]
        return bool(np.allclose(new, wanted))
