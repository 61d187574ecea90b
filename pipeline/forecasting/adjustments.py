"""A planner's adjustments, applied to the series' forecasts so that every sum of them still adds up.

Those for fewer series come first, and otherwise they go in the order of the list. One on several series moves their
total at each step, and is spread in proportion over those that no narrower adjustment has `set`.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pipeline.backtest.accuracy import MODEL_FORECAST, REASON
from pipeline.clock.periods import RowFinder
from pipeline.data.events import described
from pipeline.data.keys import SeriesKeys
from pipeline.data.labels import times_at
from pipeline.errors import listing
from pipeline.forecasting.joint import Joint, with_keys
from pipeline.forecasting.model import Forecast
from pipeline.forecasting.sums import with_upper_levels
from pipeline.io.lists import LONGEST_REASON
from pipeline.predictors.base import Prediction

Adjustment = dict[str, Any]
"""As `io.lists.read_adjustments` gives it."""
ALERT = "adjustment"


def adjusted(forecast: Forecast, adjustments: list[Adjustment] | None) -> Forecast:
    """With the agreed number as `forecast`, and `model_forecast` and `reason` beside it. None changes nothing."""
    if adjustments is None:
        return forecast
    joint, rows = forecast.joint, forecast.rows
    ledger = _Ledger(joint)
    alerts, notes = ledger.enter_all(adjustments)
    modelled = joint.prediction
    quantiles = None if modelled.quantiles is None else ledger.moved(modelled.quantiles)
    joint = replace(
        joint,
        prediction=Prediction(ledger.mean.reshape(modelled.mean.shape), quantiles),
        beside=joint.beside | {MODEL_FORECAST: modelled.mean},
    )
    table = rows.assign(**{MODEL_FORECAST: rows["forecast"], REASON: ""})
    if ledger.is_touched.any():
        own = rows.iloc[-modelled.mean.size :].reset_index(drop=True)
        columns = {name: ledger.moved(own[name].to_numpy()) for name in value_columns(own)}
        own = own.assign(**columns, **{MODEL_FORECAST: own["forecast"], REASON: ledger.reasons})
        own = own.drop(columns=own.columns[1 : own.columns.get_loc("ds")])
        own = own.drop(columns="level") if joint.hierarchy else own
        table = with_keys(with_upper_levels(own, joint), joint).fillna({REASON: ""})[table.columns]
    table.attrs = rows.attrs | {"notes": [*rows.attrs.get("notes", []), *alerts, *notes]}
    if alerts:
        table.attrs["alerts"] = [*rows.attrs.get("alerts", []), *alerts]
        table.attrs["alert_kinds"] = rows.attrs.get("alert_kinds", {}) | dict.fromkeys(alerts, ALERT)
    return forecast._replace(rows=table, joint=joint)


def value_columns(rows: pd.DataFrame) -> list[str]:
    """`forecast`, the bands and any quantiles."""
    return [
        name
        for name in rows.columns[rows.columns.get_loc("ds") :]
        if name.startswith(("forecast", "lo_", "hi_", "q_"))
    ]


class _Ledger:
    """The forecast's cells, series after series, as the adjustments so far have left them."""

    def __init__(self, joint: Joint) -> None:
        panel, self.joint = joint.panel, joint
        self.mean = joint.prediction.mean.ravel().astype(float)
        self.stretch = np.ones(len(self.mean))
        """The factor on each distance from the mean."""
        self.set_among = np.zeros(len(self.mean), int)
        """How many series the adjustment had that has `set` a cell; 0 for none."""
        self.is_touched, self.reasons = np.zeros(len(self.mean), bool), np.full(len(self.mean), "", object)
        self.low, self.high = joint.bounds.repeat(panel.horizon, 1)
        self.times = times_at(panel, joint.variables[:, None], panel.rows + np.arange(panel.horizon))
        self.dates = pd.factorize(self.times)[0]
        self.positions = np.full(len(panel.names), -1)
        self.positions[joint.variables] = np.arange(len(joint.variables))

    def enter_all(self, adjustments: list[Adjustment]) -> tuple[list[str], list[str]]:
        """Give the warnings that need action, and the others."""
        panel, roles = self.joint.panel, self.joint.roles
        keys, finder, columns = (
            SeriesKeys(panel, roles),
            panel.row_finder("adjustments"),
            np.array(panel.columns),
        )
        matched = [
            found[self.positions[found] >= 0]
            for found in (keys.matching(one["where"]) for one in adjustments)
        ]
        strangers, mixed, limited, outside = [], [], [], []
        for variables, one in sorted(zip(matched, adjustments, strict=True), key=lambda pair: len(pair[0])):
            if not len(variables):
                strangers.append(f"{described(one['where'])} ({one['place']})")
            elif not len(cells := self._cells(finder, variables, one)):
                outside.append(f"{one['from']} ({one['place']})")
            elif roles.long and one["action"] != "scale" and len(set(columns[variables])) > 1:
                mixed.append(one["place"])
            elif not self._enter(one, cells, len(variables)):
                limited.append(f"{described(one['where'])} ({one['place']})")
        first, last = (str(time).removesuffix(" 00:00:00") for time in (self.times.min(), self.times.max()))
        alerts = {
            "These adjustments match no series that is forecast, and change nothing: {}.": strangers,
            "These adjustments would be spread over different target columns, and change nothing: {}. "
            "Name one column's series by its `unique_id`.": mixed,
            "These adjustments would take a series below zero or out of its range, and stop there: {}.": limited,
        }
        note = f"These adjustments match no step of the forecast from {first} to {last}: {listing(outside)}."
        return [text.format(listing(found)) for text, found in alerts.items() if found], [note] * bool(
            outside
        )

    def _cells(self, finder: RowFinder, variables: np.ndarray, adjustment: Adjustment) -> np.ndarray:
        panel, cells = self.joint.panel, [np.zeros(0, int)]
        for own, rows in finder.cells(variables, adjustment["from"], adjustment["to"]):
            steps = np.arange(max(rows.start, panel.rows), rows.stop) - panel.rows
            cells.append((self.positions[own, None] * panel.horizon + steps).ravel())
        return np.concatenate(cells)

    def _enter(self, adjustment: Adjustment, cells: np.ndarray, series: int) -> bool:
        """Say whether it could be met in full."""
        action, amount, old = adjustment["action"], adjustment["amount"], self.mean[cells]
        date = np.unique(self.dates[cells], return_inverse=True)[1]

        def totals(values: np.ndarray) -> np.ndarray:
            return np.bincount(date, values)[date]

        is_free = (self.set_among[cells] == 0) | (self.set_among[cells] >= series)
        is_free |= totals(is_free) == 0
        if action == "scale":
            wanted = np.where(is_free, old * amount, old)
        else:
            sizes = np.abs(old) * is_free
            sizes = np.where(totals(sizes) > 0, sizes, is_free)
            wanted = old + (amount - totals(old) if action == "set" else amount) * (sizes / totals(sizes))
            wanted = np.full(len(old), amount) if action == "set" and series == 1 else wanted
        new = wanted.clip(self.low[cells], self.high[cells])
        # An order that is known adds no doubt, while less demand has less of it.
        is_cut = (new < old) & (old > 0) & (self.low[cells] >= 0)
        factors = amount if action == "scale" else np.divide(new, old, np.ones(len(old)), where=is_cut)
        self.stretch[cells] *= np.where(is_free, factors, 1)
        self.mean[cells], changed = new, cells[is_free]
        self.is_touched[changed] = True
        if action == "set":
            self.set_among[changed] = series
        if reason := adjustment["reason"]:
            self.reasons[changed] = [
                f"{one}; {reason}"[:LONGEST_REASON] if one else reason for one in self.reasons[changed]
            ]
        return bool(np.allclose(new, wanted))

    def moved(self, values: np.ndarray) -> np.ndarray:
        """Quantiles of the model's, with the cells along the first axes, as they lie around the adjusted means."""
        cells, own = values.reshape(len(self.mean), -1).astype(float), self.is_touched
        distances = cells[own] - self.joint.prediction.mean.reshape(-1, 1)[own]
        cells[own] = (self.mean[own, None] + self.stretch[own, None] * distances).clip(
            self.low[own, None], self.high[own, None]
        )
        return cells.reshape(values.shape)
