"""The share by which each known input and holiday moves a target, pooled over all series and the whole history.

A window alone cannot tell what a feast day or a first promotion will do, since it holds none.
"""

import numpy as np

from pipeline.data import masked
from pipeline.data.panel import Panel
from pipeline.predictors.coding import LIMIT, Coding, Codings
from pipeline.predictors.steps.logs import to_logs, unit_of
from pipeline.predictors.steps.screening import useful_numbers

CYCLES = 8
"""A value is set against those at the same phase of this many seasons before."""
_ROWS = 20_000
_MOST_LABELS, _MOST_COLUMNS = 64, 32
_SHARES = (-2, 4)
# A label seen once keeps half of what it showed. A number may only drift along with the target, and needs more rows.
_RIDGE_OF_NUMBERS = 200


def fit_effects(
    panel: Panel, codings: Codings, discrete: list[str], season: int, logs: bool
) -> tuple[dict[str, list[float]], list[str]]:
    """By target column, a slope for each number and a share for each label, in the order of `_terms`. And the
    known numbers that are of little use to any column."""
    live, columns = panel.is_target & (panel.first < panel.last), np.array(panel.columns, object)
    names, effects, useful = sorted(set(columns[live])), {}, set[str]()
    if not (codings.known or codings.holidays) or len(names) > _MOST_COLUMNS:
        return {}, []
    numbers = [one.name for one in codings.known if one.labels is None and one.name not in discrete]
    for name in names:
        variables, rows = _sample(panel, np.flatnonzero(live & (columns == name)))
        rows = rows[:, None] - season * np.arange(CYCLES + 1)
        values = panel.at(variables, rows, np.full(len(rows), panel.rows))
        values = to_logs(values, unit_of(values[:, 1:])) if logs else values
        size = np.ones(1) if logs else ordinary_size(values[:, 1:])
        shares = masked.ratio(values[:, 0] - masked.mean(values[:, 1:]), size).clip(*_SHARES)
        usable = ~np.isnan(shares) & (masked.count(values[:, 1:]) > CYCLES // 2)
        shares, rows, unseen = shares[usable], rows[usable], np.isnan(values[usable, None, 1:])
        parts, bends, ridge = [], {}, []
        for coding, cells in _terms(panel, codings, variables[usable], rows):
            spelled = np.moveaxis(_spelled(coding, cells), 1, 2)
            parts.append(_departure(spelled, unseen))
            ridge += [_RIDGE_OF_NUMBERS if coding.name in numbers else 1] * parts[-1].shape[1]
            if coding.name in numbers:
                bends[coding.name] = np.c_[parts[-1], _departure(np.abs(spelled), unseen)]
        useful |= useful_numbers(bends, shares, rows[:, 0])
        design = np.concatenate(parts, 1, dtype=float)
        gram = design.T @ design
        gram += np.diag(np.array(ridge) + 0.01 * np.diag(gram))
        effects[name] = np.linalg.solve(gram, design.T @ shares).tolist()
    return effects, sorted(set(numbers) - useful)


def pooled_share(
    panel: Panel,
    codings: Codings,
    effects: dict[str, list[float]],
    variables: np.ndarray,
    rows: np.ndarray,
    unseen: np.ndarray,
) -> np.ndarray:
    """(B, K): how much more the inputs make of each step than of its earlier rows, of which some are `unseen`.

    `rows` (B, K, 1 + CYCLES) has the step and then those.
    """
    slopes = np.array([*effects.values(), np.zeros(len(next(iter(effects.values()))))], np.float32)
    places = {name: i for i, name in enumerate(effects)}
    own = np.array([places.get(panel.columns[i], -1) for i in variables.tolist()])[:, None, None]
    total, start = np.zeros(rows.shape, np.float32), 0
    for coding, cells in _terms(panel, codings, variables, rows):
        if coding.labels is None:
            total += slopes[own, start] * _filled(cells)
        elif coding.labels:
            total += np.where(np.isnan(cells), 0, slopes[own, start + masked.zeroed(cells).astype(int)])
        start += 1 if coding.labels is None else len(coding.labels)
    return _departure(total, unseen).clip(*_SHARES)


def ordinary_size(earlier: np.ndarray) -> np.ndarray:
    """What a share is of: the median, which an event among the earlier values does not move. Failing that, the mean."""
    median = masked.quantiles(np.abs(earlier), [0.5])[..., 0]
    return np.where(median > 0, median, masked.mean(np.abs(earlier)))


def _sample(panel: Panel, variables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Variables and rows (R,), evenly spread over what was observed."""
    ends = (panel.last - panel.first)[variables].cumsum()
    picks = np.sort(np.random.default_rng(0).choice(ends[-1], min(ends[-1], _ROWS), replace=False))
    owners = ends.searchsorted(picks, "right")
    return variables[owners], panel.last[variables[owners]] + 1 - (ends[owners] - picks)


def _terms(
    panel: Panel, codings: Codings, variables: np.ndarray, rows: np.ndarray
) -> list[tuple[Coding, np.ndarray]]:
    """Each input with its coded values at rows (B, ...). One with too many labels counts as a number that is absent."""
    series = panel.series[variables].reshape((-1,) + (1,) * (rows.ndim - 1))
    known = {one.name: one for one in panel.known}
    sources = [(coding, known[coding.name], series) for coding in codings.known]
    sources += [
        (*pair, panel.timeline_of[series]) for pair in zip(codings.holidays, panel.holidays, strict=True)
    ]
    return [
        (coding, coding.apply(column, column.values[owners, rows.clip(min=0)]))
        if len(coding.labels or ()) <= _MOST_LABELS
        else (Coding(name=coding.name), np.full(rows.shape, np.nan, np.float32))
        for coding, column, owners in sources
    ]


def _filled(cells: np.ndarray) -> np.ndarray:
    """A number that is absent takes the mean of its other rows, and so has no effect."""
    return masked.zeroed(masked.otherwise(cells, masked.mean(cells)[..., None])).clip(-LIMIT, LIMIT)


def _spelled(coding: Coding, cells: np.ndarray) -> np.ndarray:
    """(R, 1 + CYCLES) -> (R, 1 + CYCLES, slopes)."""
    if coding.labels is None:
        return _filled(cells)[..., None]
    return (cells[..., None] == np.arange(len(coding.labels))).astype(np.float32)


def _departure(cells: np.ndarray, unseen: np.ndarray) -> np.ndarray:
    """The first along the last axis, less the mean of the others."""
    return masked.zeroed(cells[..., 0] - masked.mean(np.where(unseen, np.nan, cells[..., 1:])))
