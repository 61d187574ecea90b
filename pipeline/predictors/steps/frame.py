"""A batch of windows on their own scale, and the rows of features being made for some of their steps."""

from typing import NamedTuple

import numpy as np

from pipeline.data import masked
from pipeline.data.panel import Panel, WindowSet
from pipeline.data.summer_time import offsets_in_rows
from pipeline.predictors.steps.feature_set import FeatureSet
from pipeline.predictors.steps.transforms import squashed, to_logs, unit_of

_LONG_RUN_SAMPLES = 96


class Rows(NamedTuple):
    """R rows: every step of the first window, then of the next."""

    numbers: np.ndarray
    """(R, F), NaN for what is unknown."""
    categories: np.ndarray
    """(R, C): 0 for an unknown label, and otherwise from 1 to that column's size."""
    number_names: list[str]
    category_sizes: dict[str, int]
    """By name, how many labels each has."""
    level: np.ndarray
    scale: np.ndarray
    """(R,): a value is level + scale * unsquashed(target)."""
    importance: np.ndarray
    """(R,): the window's scale over the variable's usual one."""
    unit: np.ndarray
    """(R,): if it is not NaN, that value is a logarithm in this unit."""


class Frame:
    """Windows (B,) and steps (B, K). A feature is (B,) or (B, K)."""

    def __init__(self, panel: Panel, layout: FeatureSet, windows: WindowSet, steps: np.ndarray) -> None:
        self.panel = panel
        self.layout = layout
        self.steps = steps
        self.variables, self.origins = windows
        self.series = panel.series[self.variables]
        self.timeline = panel.timeline_of[self.series]
        self.rows = self.origins[:, None] + steps
        self.ends = panel.resumed(windows).origins
        """Where the history ends: at the origin, or before a long gap."""
        self.ahead = self.rows - self.ends[:, None] + 1
        self.span = max(layout.season, 4)
        """How many rows count as recent."""
        self.cycles = min(layout.lookback // layout.season, 8)

        self.raw = panel.history(WindowSet(self.variables, self.ends), layout.lookback)
        self.unit = np.full(windows.size, np.nan)
        if layout.logs:
            self.unit = unit_of(self.raw)
            self.raw = to_logs(self.raw, self.unit)
        self.long_run = self._long_run()
        self.usual = masked.zeroed(_mean_deviation(self.long_run))
        self.level, self.scale = self._level_and_scale()
        self.past = self.scaled(self.raw)

        self._numbers: dict[str, np.ndarray] = {}
        self._categories: dict[str, np.ndarray] = {}
        self._sizes: dict[str, int] = {}
        self._summer_time = offsets_in_rows(panel)

    def _long_run(self) -> np.ndarray:
        """An even sample of a longer past, at a stride that meets every phase."""
        stride = max(8 * self.layout.lookback // _LONG_RUN_SAMPLES, 1)
        while np.gcd(stride, 7 * self.layout.season) > 1:
            stride += 1
        return self.at(self.ends[:, None] - 1 - stride * np.arange(_LONG_RUN_SAMPLES))

    def _level_and_scale(self) -> tuple[np.ndarray, np.ndarray]:
        raw = self.raw
        season = self.layout.season
        if season > 1:
            level = masked.otherwise(masked.mean(raw[:, -season:]), masked.latest(raw))
            spread = _mean_deviation(raw)
            long_run_share = 0.03
        else:
            level = _smoothed_level(raw)
            spread = masked.mean(np.abs(masked.changes(raw, 1)))
            long_run_share = 0.005
        size = masked.mean(np.abs(raw))
        for_few_values = 0.3 * size / np.maximum(masked.count(raw), 1) ** 1.5
        scale = masked.zeroed(spread) + 0.002 * size + for_few_values + long_run_share * self.usual
        return level, np.where(scale > 0, scale, np.nan)

    def at(self, rows: np.ndarray) -> np.ndarray:
        values = self.panel.at(self.variables, rows, self.origins)
        return to_logs(values, self.unit) if self.layout.logs else values

    def scaled(self, values: np.ndarray) -> np.ndarray:
        """Values (B, ...) on the window's scale."""
        shape = (-1,) + (1,) * (values.ndim - 1)
        return squashed((values - self.level.reshape(shape)) / self.scale.reshape(shape))

    def cycles_back(self, length: float, cycles: int) -> np.ndarray:
        """(B, K, cycles): how many cycles before each step the latest known rows of its phase lie."""
        nearest = (self.rows - self.ends[:, None]) // round(length) + 1
        return nearest[..., None] + np.arange(cycles)

    def same_phase(self, length: float, cycles: int) -> np.ndarray:
        """(B, K, cycles): those rows, by the local clock."""
        steps = self.rows[..., None]
        rows = steps - np.rint(self.cycles_back(length, cycles) * length).astype(int)
        if self._summer_time is not None:
            timeline = self.timeline[:, None, None]
            rows += self._summer_time[timeline, steps] - self._summer_time[timeline, rows.clip(min=0)]
        return rows

    def same_date(self, months: np.ndarray) -> np.ndarray:
        """(B, K, len(months)): the rows of daily data so many months before each step; -1 before the first row."""
        length = len(self.panel.timelines[0])
        dates = self.panel.places.dates.ravel()
        distinct, positions = np.unique(self.timeline[:, None] * length + self.rows, return_inverse=True)
        month = dates[distinct, None].astype("datetime64[M]")
        earlier = (month - months).astype("datetime64[D]") + (dates[distinct, None] - month)
        month_end = (month - months + 1).astype("datetime64[D]") - 1
        earlier = np.minimum(earlier, month_end)
        # Setting the timelines a million days apart lets one search serve them all.
        timeline = np.arange(len(dates)) // length
        keys = dates.astype(int) + 10**6 * timeline
        rows = keys.searchsorted(earlier.astype(int) + 10**6 * timeline[distinct, None], "right") - 1
        rows -= length * timeline[distinct, None]
        return rows[positions.reshape(self.rows.shape)]

    def add(self, group: str, **features: np.ndarray) -> None:
        """Each is named `GROUP: KEYWORD`."""
        self._numbers |= {f"{group}: {name}": values for name, values in features.items()}

    def add_category(self, name: str, codes: np.ndarray, size: int) -> None:
        self._categories[name] = np.nan_to_num(codes, nan=-1).astype(np.int32) + 1
        self._sizes[name] = size

    def finish(self) -> Rows:
        """The features that the model lists, in its order. One that is being fitted lists none yet, and gets all."""
        is_fitted = bool(self.layout.numbers)
        numbers = self.layout.numbers if is_fitted else list(self._numbers)
        categories = self.layout.categories if is_fitted else list(self._categories)
        if self.layout.season > 1:
            importance = masked.otherwise(masked.ratio(self.scale, self.usual), 1.0).clip(0.2, 2)
        else:
            importance = np.ones_like(self.scale)
        steps = self.steps.shape[1]
        return Rows(
            numbers=self._as_columns([self._numbers[name] for name in numbers], np.float32),
            categories=self._as_columns([self._categories[name] for name in categories], np.int32),
            number_names=numbers,
            category_sizes={name: self._sizes[name] for name in categories},
            level=self.level.repeat(steps),
            scale=self.scale.repeat(steps),
            importance=importance.repeat(steps),
            unit=self.unit.repeat(steps),
        )

    def _as_columns(self, features: list[np.ndarray], dtype: type) -> np.ndarray:
        columns: np.ndarray = np.empty((len(features), *self.steps.shape), dtype)
        for column, feature in zip(columns, features, strict=True):
            column[:] = feature[:, None] if feature.ndim == 1 else feature
        return columns.reshape(-1, self.steps.size).T


def _mean_deviation(values: np.ndarray) -> np.ndarray:
    return masked.mean(np.abs(values - masked.mean(values)[:, None]))


def _smoothed_level(past: np.ndarray) -> np.ndarray:
    """The last value of a series that wanders, and a longer mean of one that only jitters."""
    over_one = masked.mean(np.abs(masked.changes(past, 1)))
    over_four = masked.mean(np.abs(masked.changes(past, 4)))
    # Four steps of a random walk go twice as far as one, and four of noise no further.
    wandering = (masked.otherwise(masked.ratio(over_four, over_one), 2.0) ** 2 - 1) / 3
    decay = (1 - np.sqrt(wandering.clip(0.03, 1))).clip(min=1e-3)
    recent = past[:, -16:]
    level = masked.mean(recent, decay[:, None] ** np.arange(recent.shape[1])[::-1])
    return masked.otherwise(level, masked.latest(past))
