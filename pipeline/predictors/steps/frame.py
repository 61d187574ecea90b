"""A batch of windows on their own scale, and the rows of features being made for some of their steps."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pipeline.clock.steps import week_of
from pipeline.data import masked
from pipeline.data.panel import Panel, WindowSet
from pipeline.predictors.steps.layout import FeatureSet
from pipeline.predictors.steps.logs import to_logs, unit_of

# Within this many scales of the level the transform is nearly linear, and beyond it logarithmic.
KNEE = 3.0
_LONG_RUN_SAMPLES = 96


def squashed(cells: np.ndarray) -> np.ndarray:
    return KNEE * np.arcsinh(cells.astype(np.float32) / KNEE)


def unsquashed(cells: np.ndarray) -> np.ndarray:
    return KNEE * np.sinh(cells.clip(-8 * KNEE, 8 * KNEE) / KNEE)


class Rows(NamedTuple):
    """R rows: every step of the first window, then of the next."""

    numbers: np.ndarray
    """(R, F), NaN for what is unknown."""
    categories: np.ndarray
    """(R, C): 0 for an unknown label, and otherwise from 1 to that column's size."""
    sizes: list[int]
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
        self.panel, self.layout, self.steps = panel, layout, steps
        self.variables, self.origins = windows
        self.series = panel.series[self.variables]
        self.rows = self.origins[:, None] + steps
        self.ends = panel.resumed(windows).origins
        """Where the history ends: at the origin, or before a long gap."""
        self.span = max(layout.season, 4)
        self.raw = panel.history(WindowSet(self.variables, self.ends), layout.lookback)
        self.unit = unit_of(self.raw) if layout.logs else np.full(windows.size, np.nan)
        self.raw = to_logs(self.raw, self.unit) if layout.logs else self.raw
        # An even sample of a longer past, at a stride that meets every phase.
        stride = max(8 * layout.lookback // _LONG_RUN_SAMPLES, 1)
        while np.gcd(stride, 7 * layout.season) > 1:
            stride += 1
        self.long_run = self.at(self.ends[:, None] - 1 - stride * np.arange(_LONG_RUN_SAMPLES))
        self.level, self.scale, self.usual = self._level_and_scale()
        self.past = self.scaled(self.raw)
        self.numbers: list[np.ndarray] = []
        self.categories: list[tuple[np.ndarray, int]] = []
        self.shifts = _clock_shifts(panel)

    def _level_and_scale(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        raw, season = self.raw, self.layout.season
        last, size = masked.latest(raw), masked.mean(np.abs(raw))
        if season > 1:
            level = masked.otherwise(masked.mean(raw[:, -season:]), last)
            spread = masked.mean(np.abs(raw - masked.mean(raw)[:, None]))
        else:
            level, spread = _smoothed_level(raw), masked.mean(np.abs(masked.changes(raw, 1)))
        usual = masked.zeroed(masked.mean(np.abs(self.long_run - masked.mean(self.long_run)[:, None])))
        few = 0.3 * size / np.maximum(masked.count(raw), 1) ** 1.5
        scale = masked.zeroed(spread) + 0.002 * size + few + (0.03 if season > 1 else 0.005) * usual
        return level, np.where(scale > 0, scale, np.nan), usual

    def at(self, rows: np.ndarray) -> np.ndarray:
        cells = self.panel.at(self.variables, rows, self.origins)
        return to_logs(cells, self.unit) if self.layout.logs else cells

    def scaled(self, cells: np.ndarray) -> np.ndarray:
        """Values (B, ...) on the window's scale."""
        shape = (-1,) + (1,) * (cells.ndim - 1)
        return squashed((cells - self.level.reshape(shape)) / self.scale.reshape(shape))

    def same_phase(self, season: float, cycles: int) -> tuple[np.ndarray, np.ndarray]:
        """(B, K, cycles): the latest known rows whole cycles before each step by the local clock, and how far."""
        first = (self.rows - self.ends[:, None]) // round(season) + 1
        back = np.rint((first[..., None] + np.arange(cycles)) * season).astype(int)
        rows = self.rows[..., None] - back
        if self.shifts is not None:
            clock = self.panel.timeline_of[self.series][:, None, None]
            rows += self.shifts[clock, self.rows[..., None]] - self.shifts[clock, rows.clip(min=0)]
        return rows, back

    def same_date(self, months: np.ndarray) -> np.ndarray:
        """(B, K, len(months)): the rows of daily data so many months before each step; -1 before the first row."""
        panel = self.panel
        length, clocks = len(panel.timelines[0]), panel.timelines[0].append(panel.timelines[1:])
        days = pd.DatetimeIndex(clocks).tz_localize(None).to_numpy().astype("datetime64[D]")
        places, inverse = np.unique(
            panel.timeline_of[self.series][:, None] * length + self.rows, return_inverse=True
        )
        month = days[places, None].astype("datetime64[M]")
        earlier = (month - months).astype("datetime64[D]") + (days[places, None] - month)
        earlier = np.minimum(earlier, (month - months + 1).astype("datetime64[D]") - 1)
        # Setting the clocks a million days apart lets one search serve them all.
        clock = np.arange(len(days)) // length
        keys = days.astype(int) + 10**6 * clock
        rows = keys.searchsorted(earlier.astype(int) + 10**6 * clock[places, None], "right") - 1
        return (rows - length * clock[places, None])[inverse.reshape(self.rows.shape)]

    def add(self, *features: np.ndarray) -> None:
        self.numbers += [one[:, None] if one.ndim == 1 else one for one in features]

    def add_category(self, codes: np.ndarray, size: int) -> None:
        codes = np.nan_to_num(codes, nan=-1).astype(np.int32) + 1
        self.categories.append((codes[:, None] if codes.ndim == 1 else codes, size))

    def finish(self) -> Rows:
        numbers = np.empty((len(self.numbers), *self.steps.shape), np.float32)
        for column, feature in zip(numbers, self.numbers, strict=True):
            column[:] = feature
        categories = np.empty((len(self.categories), *self.steps.shape), np.int32)
        for codes, (feature, _) in zip(categories, self.categories, strict=True):
            codes[:] = feature
        importance = (
            masked.otherwise(masked.ratio(self.scale, self.usual), 1.0)
            if self.layout.season > 1
            else 1 + 0 * self.scale
        )
        return Rows(
            numbers.reshape(-1, self.steps.size).T,
            categories.reshape(-1, self.steps.size).T,
            [size for _, size in self.categories],
            *(
                np.repeat(one, self.steps.shape[1])
                for one in (self.level, self.scale, importance.clip(0.2, 2), self.unit)
            ),
        )


def _smoothed_level(past: np.ndarray) -> np.ndarray:
    """The last value of a series that wanders, and a longer mean of one that only jitters."""
    near, far = (masked.mean(np.abs(masked.changes(past, lag))) for lag in (1, 4))
    # Four steps of a random walk go twice as far as one, and four of noise no further.
    wandering = (masked.otherwise(masked.ratio(far, near), 2.0) ** 2 - 1) / 3
    keep = (1 - np.sqrt(wandering.clip(0.03, 1))).clip(min=1e-3)
    recent = past[:, -16:]
    level = masked.mean(recent, keep[:, None] ** np.arange(recent.shape[1])[::-1])
    return masked.otherwise(level, masked.latest(past))


def _clock_shifts(panel: Panel) -> np.ndarray | None:
    """(clocks, T + H): by how many rows summer time has put the local clock ahead, where rows follow elapsed time."""
    week = week_of(panel.frequency)
    if week is None or getattr(panel.timelines[0], "tz", None) is None or " " in str(panel.frequency):
        return None
    ahead = [(clock.tz_localize(None) - clock.tz_convert(None)).total_seconds() for clock in panel.timelines]
    return np.rint(np.array(ahead) * week / (7 * 86_400)).astype(int)
