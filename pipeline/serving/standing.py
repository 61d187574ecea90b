"""Where a forecast fails its own check, the last sound one stands."""

from dataclasses import replace
from itertools import islice

import pandas as pd

from pipeline.config.sums import SERIES
from pipeline.data.keys import UNIQUE_ID
from pipeline.data.panel import Panel, ticks_of
from pipeline.forecasting.adjustments import MODEL_FORECAST
from pipeline.forecasting.forecast import Forecast
from pipeline.monitoring.issued import AGREED, issued_forecasts
from pipeline.registry.store import ModelVersions
from pipeline.validation.forecast_check import unsound_variables

_MOST_SEARCHED = 60


def with_sound_rows(store: ModelVersions, forecast: Forecast, panel: Panel) -> Forecast:
    """The forecast, with what is left of an earlier one for each series whose new one is incomplete or misplaced.

    A hierarchy's sums would have those series wrong, so theirs stand too. `panel` has the roles of today's settings.
    """
    wanting = set(unsound_variables(forecast.rows, store.horizon, panel).tolist())
    if not wanting:
        return forecast
    parts: list[pd.DataFrame] = []
    for earlier in islice(issued_forecasts(store, quietly=True), _MOST_SEARCHED):
        if earlier["ds"].dtype.kind != forecast.times.dtype.kind:
            continue
        variables = earlier[UNIQUE_ID].astype(str).map(panel.by_unique_id())
        kept = []
        for variable, rows in earlier[variables.isin(wanting)].groupby(variables):
            if len(ahead := _still_ahead(rows, panel, int(variable))):
                kept.append(ahead)
                wanting.remove(variable)
        if kept and not parts and "level" in earlier:
            first = min(rows["ds"].min() for rows in kept)
            kept.append(earlier[(earlier["level"] != SERIES) & (earlier["ds"] >= first)])
        parts += kept
    if not parts:
        return forecast
    return replace(forecast, standing=pd.concat(map(_as_handed_out, parts)))


def _still_ahead(rows: pd.DataFrame, panel: Panel, variable: int) -> pd.DataFrame:
    """The rows after the variable's last value; none if they leave a gap after it, and so were misplaced too."""
    ticks = ticks_of(pd.Index(rows["ds"]))
    timeline = ticks_of(panel.timeline(variable))
    next_tick = timeline[panel.last[variable] + 1]
    return rows[(ticks >= next_tick) & (ticks.min() <= next_tick)]


def _as_handed_out(issued: pd.DataFrame) -> pd.DataFrame:
    agreed = {name.removeprefix(AGREED): issued[name] for name in issued if name.startswith(AGREED)}
    return issued.assign(**{MODEL_FORECAST: issued["forecast"], "reason": ""} | agreed)
