"""What the established series say of a new one: its level, which of them resemble it, and how launches began.

A level is a recent mean absolute value. Its logarithm is regressed on the static columns, with a ridge penalty that
cross-validation chooses. E is the number of established series, J of past launches among them and L of new series.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from pipeline.data import masked
from pipeline.data.panel import Input, Panel
from pipeline.data.sizes import recent

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_PENALTIES = (0.1, 1.0, 10.0)
_FOLDS = 5
_FEW_NUMBERS = 20
"""A column of numbers with no more distinct values is taken as labels."""
_PRIOR_DEVIATION = 0.5
_LEAST_DEVIATION = 0.1
"""Of the logarithm of a new series' level. The prior counts as much as two series or launches."""
_LARGEST_RATIO = 10.0
_MOST_LAUNCHES = 500
_TOO_UNLIKE = 1 / 3
_UNLIKELY_WAIT = 10
"""Zeros come before a launch if this many values would have been expected in their time."""


def births(panel: Panel, variables: np.ndarray) -> np.ndarray:
    """The row of each launch: the first with a value after blanks, or the first that is not zero; else T."""
    is_observed = ~np.isnan(panel.values[variables])
    observed = np.where(is_observed.any(1), is_observed.argmax(1), panel.rows)
    return np.where(observed > 0, observed, panel.first[variables])


def levels_of(panel: Panel, variables: np.ndarray) -> np.ndarray:
    return masked.zeroed(masked.mean(np.abs(recent(panel, panel.latest(variables)))))


@dataclass(frozen=True)
class Peers:
    """The established series of one target column, as the new ones' evidence."""

    panel: Panel
    established: np.ndarray
    levels: np.ndarray
    """(E,)"""
    new: np.ndarray
    expected: np.ndarray
    """(E + L,): the level by the static columns. That of an established series is cross-validated."""
    variance: np.ndarray
    """(L,): of the logarithm of that estimate."""
    importance: list[float]
    """By static column: its share in the likeness of two series."""

    @classmethod
    def of(cls, panel: Panel, established: np.ndarray, new: np.ndarray) -> Self:
        levels = levels_of(panel, established)
        count = len(established)
        logs = np.log(np.maximum(levels, 0.01 * np.median(levels)))
        blocks = [_features(column, panel.series[np.r_[established, new]], count) for column in panel.static]
        fitted, effects = _regression(blocks, logs, len(new))
        # A label that no established series has is as uncertain as the labels differ.
        unknown = np.zeros(len(new))
        for block, effect in zip(blocks, effects, strict=True):
            unknown += effect.var() * (abs(block[count:]) @ abs(block[:count]).sum(0) == 0)
        residual = (np.square(logs - fitted[:count]).sum() + 2 * _PRIOR_DEVIATION**2) / (count + 2)
        expected = (
            np.exp(fitted + np.r_[np.zeros(count), unknown / 2]) * levels.sum() / np.exp(fitted[:count]).sum()
        )
        importance = np.array([effect.std() + 0.05 for effect in effects])
        return cls(
            panel, established, levels, new, expected, residual + unknown, list(importance / importance.sum())
        )

    def likeness(self, variables: np.ndarray, others: np.ndarray) -> np.ndarray:
        """(variables, others), from 0 to 1."""
        total = np.zeros((len(variables), len(others)), np.float32)
        for column, share in zip(self.panel.static, self.importance, strict=True):
            ours = column.values[self.panel.series[variables]]
            theirs = column.values[self.panel.series[others]]
            alike = ours[:, None] == theirs
            if column.labels is None and np.isfinite(theirs).any():
                alike = masked.zeroed(np.exp(-np.abs(ours[:, None] - theirs) / (np.nanstd(theirs) + 1e-12)))
            total += share * alike
        return total

    def nearest(self, count: int) -> np.ndarray:
        """(L, count): the nearest neighbours among the established series, by likeness and then by level.

        Where too few come close to the nearest, those are repeated.
        """
        parts = []
        logs = np.log(self.expected[len(self.established) :])
        n_passes = len(self.new) * len(self.established) // 2**22 + 1
        for part in np.array_split(np.arange(len(self.new)), n_passes):
            distance = np.abs(logs[part, None] - np.log(self.levels)).clip(max=5)
            score = self.likeness(self.new[part], self.established) - 0.002 * distance
            most = min(count, len(self.established))
            best = np.sort(np.argpartition(-score, most - 1)[:, :most])
            best = np.take_along_axis(best, np.argsort(-np.take_along_axis(score, best, 1), kind="stable"), 1)
            scores = np.take_along_axis(score, best, 1)
            close = (scores >= scores[:, :1] - _TOO_UNLIKE).sum(1, keepdims=True)
            parts.append(np.take_along_axis(best, np.arange(most) % close, 1))
        return self.established[np.concatenate(parts)]

    def beginnings(self, ages: int, models: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
        """By new series: its values over its level at each of the first ages (L, ages), and the variance of the
        logarithm of that level (L,). Then the number of launches that say so.

        `models` (L,) are the variables that `like` names, or -1. Their own beginnings count most.
        """
        from scipy.ndimage import uniform_filter1d

        panel = self.panel
        launched = self._launched()
        prior = np.where(models < 0, self.variance, np.minimum(self.variance, _PRIOR_DEVIATION**2))
        if not len(launched):
            return np.ones((len(self.new), ages)), np.maximum(prior, _LEAST_DEVIATION**2), 0
        variables = self.established[launched]
        rows = births(panel, variables)[:, None] + np.arange(ages)
        values = np.where(
            rows < panel.rows, np.abs(panel.values[variables[:, None], rows.clip(max=panel.rows - 1)]), np.nan
        )
        values = masked.ratio(values, self._market()[rows.clip(max=panel.rows - 1)])
        by_static = (values / self.expected[launched, None]).clip(max=_LARGEST_RATIO)
        by_level = (values / self.levels[launched, None]).clip(max=_LARGEST_RATIO)
        weights = np.exp(3 * self.likeness(self.new, variables))
        weights /= weights.max(1, keepdims=True)
        weights += 3 * (models[:, None] == variables) * (1 + weights.sum(1, keepdims=True))
        sums = np.where(
            models[:, None] < 0, weights @ masked.zeroed(by_static), weights @ masked.zeroed(by_level)
        )
        ramps = uniform_filter1d((sums + 1) / (weights @ ~np.isnan(values) + 1), 3, mode="nearest")
        sizes = masked.mean(by_static[:, : max(panel.horizon, min(panel.season, 7))])
        misses = np.log(sizes[~np.isnan(sizes)].clip(min=1 / _LARGEST_RATIO))
        spread = np.square(misses - misses.mean()).sum() if len(misses) else 0.0
        variance = (spread + 2 * prior) / (max(len(misses) - 1, 0) + 2)
        return ramps, np.maximum(variance, _LEAST_DEVIATION**2), len(launched)

    def _launched(self) -> np.ndarray:
        """The positions of the established series that began after the others, the latest first."""
        panel = self.panel
        born = births(self.panel, self.established)
        late = np.flatnonzero(born > born.min() + min(panel.season, 7))
        values = panel.values[self.established[late]]
        density = (np.abs(values) > 0).sum(1) / (panel.rows - born[late])
        late = late[np.isnan(values[:, 0]) | ((born[late] - born.min()) * density >= _UNLIKELY_WAIT)]
        return late[np.argsort(-born[late], kind="stable")[:_MOST_LAUNCHES]]

    def _market(self) -> np.ndarray:
        """(T,): how high the established series stood in each row, against their levels."""
        values = np.abs(self.panel.values[self.established])
        values[np.arange(self.panel.rows) < self.panel.first[self.established, None]] = np.nan
        return masked.ratio(np.nansum(values, 0), self.levels @ ~np.isnan(values))


def _features(column: Input, series: np.ndarray, established: int) -> "csr_array":
    """(E + L, K): a flag for each label, or the number in standard deviations."""
    from scipy.sparse import csr_array

    values = column.values[series].astype(float)
    given = np.flatnonzero(~np.isnan(values))
    seen = values[:established][~np.isnan(values[:established])]
    distinct, codes = np.unique(values[given], return_inverse=True)
    if column.labels is None and len(np.unique(seen)) > min(_FEW_NUMBERS, max(len(seen) // 2, 2)):
        return csr_array(masked.zeroed((values - seen.mean()) / seen.std()).clip(-3, 3)[:, None])
    return csr_array((np.ones(len(given)), (given, codes)), (len(series), max(len(distinct), 1)))


def _regression(blocks: "list[csr_array]", logs: np.ndarray, new: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """The cross-validated estimates (E,) followed by the new series' (L,); and each block's effects (E,)."""
    from scipy.sparse import csr_array, hstack
    from scipy.sparse.linalg import lsqr

    count = len(logs)
    design = hstack([*blocks, csr_array((count + new, 1))], "csr")

    def fit(rows: np.ndarray, penalty: float) -> tuple[np.ndarray, np.ndarray]:
        slopes = lsqr(design[rows], logs[rows] - logs[rows].mean(), damp=penalty**0.5)[0]
        return logs[rows].mean() + design @ slopes, slopes

    folds = np.random.default_rng(0).permutation(count) % _FOLDS
    held_out = {}
    for penalty in _PENALTIES:
        held_out[penalty] = np.full(count, logs.mean())
        for fold in np.unique(folds) if count > 1 else ():
            fitted, _ = fit(np.flatnonzero(folds != fold), penalty)
            held_out[penalty][folds == fold] = fitted[:count][folds == fold]
    best = min(held_out, key=lambda penalty: np.square(held_out[penalty] - logs).sum())
    fitted, slopes = fit(np.arange(count), best)
    by_block = np.split(slopes, np.cumsum([block.shape[1] for block in blocks], dtype=int))
    effects = [block[:count] @ block_slopes for block, block_slopes in zip(blocks, by_block, strict=False)]
    return np.r_[held_out[best], fitted[count:]], effects
