"""Which features a step model has. They are settled by its training rows, and stored with it."""

import math

import numpy as np

from pipeline.clock.calendar import DAY, step_of
from pipeline.clock.steps import week_of, year_of
from pipeline.config.base import Settings
from pipeline.data.panel import Panel
from pipeline.predictors.coding import Codings
from pipeline.predictors.statistical.decomposition import short_season
from pipeline.predictors.steps.effects import fit_effects
from pipeline.predictors.steps.leaders import Leader, find_leaders
from pipeline.predictors.steps.logs import wants_logs

_MOST_LABELS = 1000
_FEW_VALUES = 8


class FeatureSet(Settings):
    """See `features` for what is made of these."""

    season: int
    """The short season: 1 for weekly data, whose year is a long season."""
    lookback: int
    long_seasons: dict[str, tuple[float, int]]
    """The rows in each longer cycle, and how many of them to look back."""
    monthly: bool
    """Whether the data is daily, and long enough to look whole months back."""
    calendar: list[str]
    inputs: Codings
    variables: list[str]
    """Those that the model tells apart by name."""
    columns: list[str]
    discrete: list[str]
    """The known inputs that are numbers with only a few values, such as flags."""
    minor: list[str]
    """The known numbers that get no features of their own."""
    logs: bool
    """Whether the targets are taken in logarithms."""
    effects: dict[str, list[float]]
    leaders: dict[str, list[Leader]]
    evidence: float = 0.0
    """See `Examples`."""
    version: int = 1
    """A stored model goes on getting the features that it was fitted to. Version 2 has no analogues."""

    @classmethod
    def of(cls, panel: Panel, lookback: int | str) -> "FeatureSet":
        live = np.flatnonzero(panel.is_target & (panel.first < panel.rows))
        rows = panel.rows - int(panel.first[live].min())
        year, week = year_of(panel.frequency) or 0, week_of(panel.frequency)
        season = short_season(panel)
        daily = not week and 200 < year < 370
        long_seasons: dict[str, tuple[float, int]] = {}
        if week and week > season and rows > 2 * week:
            long_seasons["week"] = (week, 4)
        if year > 50 and rows > 1.1 * year:
            weeks = year * 364 / 365.25 if year > 100 else year
            long_seasons["year"] = (weeks, min(math.ceil(rows / year) - 1, 3))
            if daily and rows > 2 * year:
                long_seasons["date"] = (year, min(math.ceil(rows / year) - 1, 3))
        if not isinstance(lookback, int):
            lookback = max(min(8 * season, 1200), min(2 * panel.horizon, 400), 2 * season, 52)
        columns = sorted({panel.columns[i] for i in live})
        inputs = Codings.of(panel)
        discrete = [one.name for one in panel.known if one.labels is None and _has_few_values(one.values)]
        logs = wants_logs(panel)
        effects, minor = fit_effects(panel, inputs, discrete, season, logs)
        return cls(
            season=season,
            lookback=max(math.ceil(lookback / season), 2 if season > 1 else 8) * season,
            long_seasons=long_seasons,
            monthly=daily and rows > 120,
            calendar=_calendar(panel, rows),
            inputs=inputs,
            variables=[panel.names[i] for i in live] if 1 < len(live) <= _MOST_LABELS and rows > 150 else [],
            columns=columns if 1 < len(columns) < len(live) else [],
            discrete=discrete,
            minor=minor,
            logs=logs,
            effects=effects,
            leaders={} if logs else find_leaders(panel, season),
            version=2,
        )


def _has_few_values(values: np.ndarray) -> bool:
    sample = values[:: len(values) // 200 + 1]
    return len(np.unique(sample[np.isfinite(sample)])) <= _FEW_VALUES


def _calendar(panel: Panel, rows: int) -> list[str]:
    """The cycles that are longer than a step and that training sees again and again. One seen once is memorised."""
    if panel.frequency is None:
        return []
    step, years = step_of(panel.frequency), rows / (year_of(panel.frequency) or math.inf)
    cycles = {
        "day": step < DAY,
        "week": step < 7 * DAY and years > 21 / 365,
        "month": step <= 7 * DAY and years > 0.5,
        "working days": step < 2 * DAY and years > 0.5,
        "year": step < 300 * DAY and years > 1.5,
    }
    return [name for name, seen in cycles.items() if seen]
