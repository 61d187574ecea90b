"""Sparse generalised least squares, for B series at once.

The target and the terms lose their trend and their short season, which smoothing follows by itself. A cosine
transform then makes persistent errors independent, so that a random walk has no yearly cycle to show. Terms enter by
forward selection, and each is shrunk by a penalty of its own (MacKay, 1992).

Axes: L rows to learn from, T rows in all, F frequencies, P terms of the calendar, K candidates.
"""

from typing import NamedTuple

import numpy as np

from pipeline.data import masked
from pipeline.predictors.statistical.spectra import fast_length, likeliest, spectra, to_frequencies
from pipeline.predictors.statistical.terms import Term

_MOST_TERMS = 48
_TINY = 1e-30


class Transform:
    """From rows (B, K, L) to frequencies (B, K, F). It is linear, so a target and its terms keep their relation."""

    def __init__(self, seen: np.ndarray, season: int) -> None:
        self.seen = seen
        self.counts = seen.sum(1)
        length = seen.shape[1]
        self.size = fast_length(length)
        # Gaps are closed up, and a series with fewer rows is continued by its mirror image.
        places = np.arange(self.size, dtype=np.int32) % (2 * self.counts[:, None].astype(np.int32))
        places = np.minimum(places, 2 * self.counts[:, None] - 1 - places)
        self.order = np.nonzero(seen)[1][(self.counts.cumsum() - self.counts)[:, None] + places]
        period = season if length >= 2 * season else 1
        self.phases = np.eye(period, dtype=np.float32)[np.arange(length) % period]
        self.weights = seen.astype(np.float32)[:, None]
        self.visits = self.weights @ self.phases
        self.freedom = self.counts - (self.visits > 0).sum((1, 2)) - 1
        trend = self._without_season(np.arange(length, dtype=np.float32))
        self.trend = trend / (np.linalg.norm(trend, axis=-1, keepdims=True) + _TINY)

    def _without_season(self, cells: np.ndarray) -> np.ndarray:
        cells = cells * self.weights
        cells -= (cells @ self.phases / np.maximum(self.visits, 1)) @ self.phases.T
        cells *= self.weights
        return cells

    def __call__(self, cells: np.ndarray) -> np.ndarray:
        cells = self._without_season(cells[..., : self.seen.shape[1]].astype(np.float32, copy=False))
        cells -= (cells @ self.trend.mT) * self.trend
        closed_up = np.empty((*cells.shape[:2], self.size), np.float32)
        for rows, order, out in zip(cells, self.order, closed_up, strict=True):
            rows.take(order, 1, out, "clip")
        return to_frequencies(closed_up)

    def back(self, coefficients: np.ndarray) -> np.ndarray:
        """(B, F) -> (B, L), with zeros in the gaps."""
        rows = np.zeros(self.seen.shape, np.float32)
        rows[self.seen] = to_frequencies(coefficients, inverse=True)[
            np.arange(self.size) < self.counts[:, None]
        ]
        return rows


class Calendar:
    """The terms that many series have in common, of which each takes only the few that look promising."""

    def __init__(self, terms: list[Term], length: int, n_rows: int, season: int) -> None:
        self.names = [term.name for term in terms]
        self.values = np.array([term.values for term in terms], np.float32).reshape(len(terms), n_rows)
        self.thresholds = np.array([term.threshold for term in terms], np.float32)
        self.least_rows = np.array([term.least_rows for term in terms], np.float32)
        self.is_set = (self.values[:, :length] != 0).astype(np.float32)
        transform = Transform(np.ones((1, length), bool), season)
        squares = np.square(transform(self.values[None])[0]) @ (1 / spectra(transform.size, transform.size)).T
        self.information = (squares.T + 1e-6) / np.maximum(self.is_set.sum(1), 1)
        """(G, P): under each spectrum, what one row on which a term is set tells of its coefficient."""


class Solution(NamedTuple):
    effect: np.ndarray
    """(B, T)"""
    errors: np.ndarray
    """(B, L): whitened, so about the size of one-step errors."""
    variance_ratio: np.ndarray
    """(B, T): how many times the usual variance the errors have had on rows with the same terms."""
    explained: np.ndarray
    """(B,): the share of the whitened target's variance."""
    positions: np.ndarray
    """(B, K): of the chosen terms in the calendar, or -1 for an input."""
    coefficients: np.ndarray
    """(B, K)"""


class Design:
    """The candidates of B series: all terms of their inputs, and those of the calendar that have been screened."""

    def __init__(
        self,
        seen: np.ndarray,
        calendar: Calendar,
        inputs: list[Term],
        season: int,
        open_share: np.ndarray | float = 1,
    ) -> None:
        """A series that is open for only a share (B, 1) of its rows needs that much fewer of them for a term."""
        self.transform = Transform(seen, season)
        self.calendar = calendar
        self.values = np.empty((len(seen), len(inputs), calendar.values.shape[1]), np.float32)
        for position, term in enumerate(inputs):
            self.values[:, position] = term.values
        self.columns = self.transform(self.values)
        self.thresholds = np.tile([term.threshold for term in inputs], (len(seen), 1))
        self.positions = np.full(self.thresholds.shape, -1)
        rows_set = seen.astype(np.float32) @ calendar.is_set.T
        self.rows_set = np.where(rows_set >= calendar.least_rows * open_share, rows_set, np.inf)
        """(B, P): infinite for a term that has too few rows, or is a candidate already."""

    def solve(self, target: np.ndarray, rounds: int) -> Solution:
        """For a target (B, L) of about unit size. The errors' spectrum and the terms are estimated in turn."""
        transform = self.transform
        observed = residual = transform(masked.zeroed(target)[:, None])[:, 0]
        series = np.arange(len(target))[:, None]
        for _ in range(rounds):
            spectrum, variance = likeliest(residual)
            roots = spectra(transform.size, transform.size)[spectrum] ** -0.5
            self._screen(transform.back(residual * roots**2), spectrum, variance)
            table = np.concatenate([self.columns, observed[:, None]], 1)
            table *= roots[:, None]
            moments = (table @ table.mT).astype(float)
            chosen, is_used = _forward_selection(moments, self.thresholds, transform.freedom)
            gram = moments[series[..., None], chosen[..., None], chosen[:, None]]
            cross = moments[series, chosen, -1]
            penalties = np.where(is_used, 1e-7 * np.einsum("bkk->bk", gram), 1 / _TINY)
            coefficients, _ = _ridge(gram, cross, penalties)
            columns = self.columns[series, chosen]
            residual = observed - _combined(coefficients, columns)

        weighted_columns = columns * roots[:, None] * is_used[..., None]
        noise, ratios = _error_variances(transform, residual * roots, weighted_columns, is_used.sum(1))
        mirrored = transform.size / transform.counts
        positions = self.positions[series, chosen]
        doubt = self.thresholds[series, chosen] / 2 * (noise * mirrored)[:, None]
        doubt *= np.where(positions >= 0, ratios, 1)
        shares = np.ones(chosen.shape)
        for _ in range(5):
            shrinkage = doubt * shares / (np.square(coefficients) + _TINY)
            coefficients, shares = _ridge(gram, cross, (penalties + shrinkage).clip(max=1 / _TINY))
        coefficients *= shares > 0.05
        values = self.values[series, chosen]
        is_flag = ((values == 0) | (values == 1)).all(-1) & (coefficients != 0)
        variance_ratio = (values * (ratios * is_flag).astype(np.float32)[..., None]).max(1, initial=1)
        residual = (observed - _combined(coefficients, columns)) * roots
        return Solution(
            effect=_combined(coefficients, values),
            errors=transform.back(residual),
            variance_ratio=variance_ratio,
            explained=1 - (np.square(residual).sum(1) + _TINY) / (moments[:, -1, -1] + _TINY),
            positions=positions,
            coefficients=coefficients,
        )

    def _screen(self, weighted_errors: np.ndarray, spectrum: np.ndarray, variance: np.ndarray) -> None:
        """Add the calendar's terms that would each pass their threshold alone."""
        calendar = self.calendar
        products = weighted_errors @ calendar.values[:, : weighted_errors.shape[1]].T
        information = calendar.information[spectrum] * self.rows_set * (variance[:, None] + 1e-12)
        scores = np.square(products) / (information * calendar.thresholds)
        promising = np.flatnonzero((scores > 1).any(0))
        count = min((scores > 1).sum(1).max(), _MOST_TERMS // 2)
        best = promising[np.argsort(-scores[:, promising], kind="stable")[:, :count]]
        is_added = np.take_along_axis(scores, best, 1) > 1
        self.rows_set[np.nonzero(is_added)[0], best[is_added]] = np.inf
        values = calendar.values[best]
        self.values = np.concatenate([self.values, values], 1)
        self.columns = np.concatenate([self.columns, self.transform(values)], 1)
        self.thresholds = np.c_[self.thresholds, np.where(is_added, calendar.thresholds[best], np.inf)]
        self.positions = np.c_[self.positions, best]


def _error_variances(
    transform: Transform, errors: np.ndarray, columns: np.ndarray, n_terms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The usual variance (B,), and how many times as large it is on the rows that decide each term (B, K).

    So one spike makes no feast day, and one shift of level no yearly step. It is the sandwich estimate (White, 1980)
    over blocks of rows. The arguments are whitened.
    """
    is_original = np.arange(transform.size) < transform.counts[:, None]
    errors = to_frequencies(errors, inverse=True) * is_original
    columns = to_frequencies(columns, inverse=True) * is_original[:, None]
    usual = np.square(errors).sum(1) / np.maximum(transform.freedom - n_terms, 1) + 1e-12
    starts = np.arange(0, transform.size, min(transform.size // 12 + 1, 28))
    pulls = np.add.reduceat(columns * errors[:, None], starts, -1)
    information = np.add.reduceat(np.square(columns), starts, -1)
    # The fit has made the pulls add up to zero, which takes about one block's worth of their variance.
    free = np.maximum(information.sum(-1) - information.max(-1), information.sum(-1) / 4) + _TINY
    return usual, (np.square(pulls).sum(-1) / free / usual[:, None]).clip(min=1)


def _combined(coefficients: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return (coefficients[:, None].astype(np.float32) @ columns)[:, 0]


def _ridge(gram: np.ndarray, cross: np.ndarray, penalties: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients (B, K), and the share of each that the data has decided and not its penalty."""
    inverse = np.linalg.inv(gram + penalties[:, None] * np.eye(gram.shape[1]))
    shares = 1 - penalties * np.einsum("bkk->bk", inverse)
    return (inverse @ cross[..., None])[..., 0], shares.clip(min=1e-9)


def _forward_selection(
    moments: np.ndarray, thresholds: np.ndarray, freedom: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The candidates (B, k) in the order in which they enter, and whether each does: series stop at different k.

    `moments` (B, K + 1, K + 1) are the products of the candidates and, last, the target. Each step adds a column to
    their Cholesky factor, which leaves what the chosen candidates do not explain of the others.
    """
    series = np.arange(len(moments))
    squares = np.einsum("bkk->bk", moments)
    left = squares.copy()
    cross = moments[:, -1].copy()
    most = min(thresholds.shape[1], _MOST_TERMS)
    factor = np.zeros((len(moments), most, moments.shape[1]))
    chosen = np.zeros((len(moments), most), int)
    is_used = np.zeros(chosen.shape, bool)
    for step in range(most):
        is_new = left > 1e-4 * squares + 1e-8
        gains = (np.square(cross) * is_new / np.maximum(left, _TINY))[:, :-1]
        noise = np.maximum(left[:, -1:] - gains, 1e-6 * squares[:, -1:]) + 1e-12
        squared_t = gains / noise * (freedom[:, None] - 2 * (step + 1))
        best = chosen[:, step] = (squared_t - thresholds).argmax(1)
        enters = is_used[:, step] = squared_t[series, best] > thresholds[series, best]
        if not enters.any():
            return chosen[:, :step], is_used[:, :step]
        column = moments[series, best] - np.einsum(
            "bs,bsk->bk", factor[series, :step, best], factor[:, :step]
        )
        column *= (enters / np.sqrt(np.maximum(left[series, best], _TINY)))[:, None]
        factor[:, step] = column
        left -= np.square(column)
        cross -= column * column[:, -1:]
    return chosen, is_used
