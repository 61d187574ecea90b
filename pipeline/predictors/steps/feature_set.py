"""Which features a step model has. They are settled by its training rows, and stored with it."""

import math

import numpy as np

from pipeline.clock import DAY, WEEK, Clock
from pipeline.config.base import Settings
from pipeline.data.coding import Codings
from pipeline.data.panel import Panel
from pipeline.predictors.statistical.decomposition import short_season
from pipeline.predictors.steps.effects import fit_effects
from pipeline.predictors.steps.leaders import Leader, find_leaders
from pipeline.predictors.steps.transforms import wants_logs

_MOST_VARIABLES_BY_NAME = 1000


class FeatureSet(Settings):
    """The features that a model reads, and what they are made from."""

    numbers: list[str] = []  # noqa: RUF012
    categories: list[str] = []  # noqa: RUF012
    """The features' names, in the order of the model's columns. They are empty until its rows have been drawn."""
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
    """About how many independent values the model has learned from."""

    @classmethod
    def of(cls, panel: Panel, lookback: int | str) -> "FeatureSet":
        targets = np.flatnonzero(panel.is_target & (panel.first < panel.rows))
        rows = panel.rows - int(panel.first[targets].min())
        season = short_season(panel)
        if not isinstance(lookback, int):
            lookback = max(min(8 * season, 1200), min(2 * panel.horizon, 400), 2 * season, 52)
        cycles = max(math.ceil(lookback / season), 2 if season > 1 else 8)
        tells_variables_apart = 1 < len(targets) <= _MOST_VARIABLES_BY_NAME and rows > 150
        columns = sorted({panel.columns[target] for target in targets})
        inputs = Codings.of(panel)
        discrete = [
            column.name for column in panel.known if column.labels is None and _has_few_values(column.values)
        ]
        logs = wants_logs(panel)
        effects, minor = fit_effects(panel, inputs, discrete, season, logs)
        return cls(
            season=season,
            lookback=cycles * season,
            long_seasons=_long_seasons(panel.clock, season, rows),
            monthly=panel.clock.is_daily and rows > 120,
            calendar=_calendar(panel.clock, rows),
            inputs=inputs,
            variables=[panel.names[target] for target in targets] if tells_variables_apart else [],
            columns=columns if 1 < len(columns) < len(targets) else [],
            discrete=discrete,
            minor=minor,
            logs=logs,
            effects=effects,
            leaders={} if logs else find_leaders(panel, season),
        )

    def has_the_features_of(self, other: "FeatureSet") -> bool:
        """Whether both give the same columns with the same meanings, whatever their estimates."""

        def outline(layout: FeatureSet) -> tuple[object, ...]:
            estimates = {"numbers", "categories", "evidence", "inputs", "effects", "leaders"}
            codings = [(coding.name, coding.labels) for _, role in layout.inputs for coding in role]
            return layout.model_dump(exclude=estimates), codings, bool(layout.effects), bool(layout.leaders)

        return outline(self) == outline(other)


def _has_few_values(values: np.ndarray) -> bool:
    sample = values[:: len(values) // 200 + 1]
    return len(np.unique(sample[np.isfinite(sample)])) <= 8


def _long_seasons(clock: Clock, season: int, rows: int) -> dict[str, tuple[float, int]]:
    """`year` goes back whole weeks, so that the weekday is the same. `date` goes back to the same date."""
    week = clock.steps_per_week
    year = clock.steps_per_year
    seasons: dict[str, tuple[float, int]] = {}
    if week > season and rows > 2 * week:
        seasons["week"] = (week, 4)
    if clock.is_weekly_or_finer and rows > 1.1 * year:
        years = min(math.ceil(rows / year) - 1, 3)
        seasons["year"] = (year * 364 / 365.25 if year > 100 else year, years)
        if clock.is_daily and rows > 2 * year:
            seasons["date"] = (year, years)
    return seasons


def _calendar(clock: Clock, rows: int) -> list[str]:
    """The cycles that are longer than a step and that training sees again and again. One seen once is memorised."""
    if not clock.is_dated:
        return []
    years = rows / clock.steps_per_year
    is_seen = {
        "day": clock.is_intraday,
        "week": clock.length < WEEK and years > 21 / 365,
        "month": clock.length <= WEEK and years > 0.5,
        "working days": clock.length < 2 * DAY and years > 0.5,
        "year": clock.length < 300 * DAY and years > 1.5,
    }
    return [cycle for cycle in is_seen if is_seen[cycle]]
