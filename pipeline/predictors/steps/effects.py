"""The share by which each known input and holiday moves a target, pooled over all series and the whole history.

A window alone cannot tell what a feast day or a first promotion will do, since it holds none.
"""

import numpy as np

from pipeline.data import masked
from pipeline.data.coding import LIMIT, Coding, Codings
from pipeline.data.panel import Panel
from pipeline.predictors.steps.transforms import to_logs, unit_of

CYCLES = 8
"""A value is set against those at the same phase of this many seasons before."""
_MOST_ROWS = 20_000
_MOST_LABELS = 64
_MOST_COLUMNS = 32
_SHARE_BOUNDS = (-2, 4)
# A label seen once keeps half of what it showed. A number may only drift along with the target, and needs more rows.
_RIDGE_OF_NUMBERS = 200


def fit_effects(
    panel: Panel, codings: Codings, discrete: list[str], season: int, logs: bool
) -> tuple[dict[str, list[float]], list[str]]:
    """By target column, a slope for each number and a share for each label, in the order of `_terms`. And the
    known numbers that are of little use to any column."""
    is_live_target = panel.is_target & (panel.first < panel.last)
    columns = np.array(panel.columns, object)
    target_columns = sorted(set(columns[is_live_target]))
    if not (codings.known or codings.holidays) or len(target_columns) > _MOST_COLUMNS:
        return {}, []
    continuous = {coding.name for coding in codings.known if coding.labels is None} - set(discrete)
    effects = {}
    useful: set[str] = set()
    for column in target_columns:
        variables, rows = _sample(panel, np.flatnonzero(is_live_target & (columns == column)))
        rows = rows[:, None] - season * np.arange(CYCLES + 1)
        values = panel.at(variables, rows, np.full(len(rows), panel.rows))
        if logs:
            values = to_logs(values, unit_of(values[:, 1:]))
        earlier = values[:, 1:]
        size = np.ones(1) if logs else ordinary_size(earlier)
        shares = masked.ratio(values[:, 0] - masked.mean(earlier), size).clip(*_SHARE_BOUNDS)
        usable = ~np.isnan(shares) & (masked.count(earlier) > CYCLES // 2)
        unseen = np.isnan(earlier[usable, None])

        blocks = []
        penalties = []
        candidates = {}
        for coding, coded in _terms(panel, codings, variables[usable], rows[usable]):
            encoded = np.moveaxis(_one_hot(coding, coded), 1, 2)
            block = _departure(encoded, unseen)
            blocks.append(block)
            penalties += [_RIDGE_OF_NUMBERS if coding.name in continuous else 1] * block.shape[1]
            if coding.name in continuous:
                candidates[coding.name] = np.c_[block, _departure(np.abs(encoded), unseen)]
        useful |= _forward_selection(candidates, shares[usable], rows[usable, 0])

        design = np.concatenate(blocks, 1, dtype=float)
        gram = design.T @ design
        gram += np.diag(np.array(penalties) + 0.01 * np.diag(gram))
        effects[column] = np.linalg.solve(gram, design.T @ shares[usable]).tolist()
    return effects, sorted(continuous - useful)


def _forward_selection(designs: dict[str, np.ndarray], target: np.ndarray, rows: np.ndarray) -> set[str]:
    """The best three numbers, and any further one that saves 0.5% of the error on stretches of time left out.

    Numbers that many series share, such as rivals' prices, together tell which week it is, and a model that reads
    them all learns each week by heart. Each has columns (R, 2) for a regression of the target (R,) at these rows.
    """
    always_kept = 3
    if len(designs) <= always_kept:
        return set(designs)
    table = np.column_stack([*designs.values(), target]).astype(float)
    stretches = np.array_split(np.argsort(rows, kind="stable"), 5)
    moments = np.stack([table[stretch].T @ table[stretch] for stretch in stretches])

    def cross_validated_error(chosen: list[int]) -> float:
        columns = [2 * number + side for number in chosen for side in (0, 1)]
        held_out = moments[:, columns][:, :, [*columns, -1]]
        training = held_out.sum(0) - held_out
        ridge = np.eye(len(columns)) * (1 + 0.01 * np.einsum("sii->si", training[..., :-1]))[:, None]
        slopes = np.linalg.solve(training[..., :-1] + ridge, training[..., -1:])
        change = slopes * (held_out[..., :-1] @ slopes - 2 * held_out[..., -1:])
        return float(moments[:, -1, -1].sum() + change.sum())

    chosen: list[int] = []
    least_error = np.inf
    while remaining := [number for number in range(len(designs)) if number not in chosen]:
        error, best = min((cross_validated_error([*chosen, number]), number) for number in remaining)
        if len(chosen) >= always_kept and error > 0.995 * least_error:
            break
        chosen.append(best)
        least_error = error
    return {name for number, name in enumerate(designs) if number in chosen}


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
    # The last row, of zeros, is for a column that the fit did not have.
    slopes = np.pad(np.array(list(effects.values()), np.float32), ((0, 1), (0, 0)))
    positions = {name: position for position, name in enumerate(effects)}
    column = np.array([positions.get(panel.columns[variable], -1) for variable in variables.tolist()])
    column = column[:, None, None]
    total = np.zeros(rows.shape, np.float32)
    start = 0
    for coding, coded in _terms(panel, codings, variables, rows):
        if coding.labels is None:
            total += slopes[column, start] * _filled(coded)
            start += 1
        elif coding.labels:
            total += np.where(np.isnan(coded), 0, slopes[column, start + masked.zeroed(coded).astype(int)])
            start += len(coding.labels)
    return _departure(total, unseen).clip(*_SHARE_BOUNDS)


def ordinary_size(earlier: np.ndarray) -> np.ndarray:
    """What a share is of: the median, which an event among the earlier values does not move. Failing that, the mean."""
    median = masked.quantiles(np.abs(earlier), [0.5])[..., 0]
    return np.where(median > 0, median, masked.mean(np.abs(earlier)))


def _sample(panel: Panel, variables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Variables and rows (R,), evenly spread over what was observed."""
    ends = (panel.last - panel.first)[variables].cumsum()
    picks = np.sort(np.random.default_rng(0).choice(ends[-1], min(ends[-1], _MOST_ROWS), replace=False))
    owners = ends.searchsorted(picks, "right")
    return variables[owners], panel.last[variables[owners]] + 1 - (ends[owners] - picks)


def _terms(
    panel: Panel, codings: Codings, variables: np.ndarray, rows: np.ndarray
) -> list[tuple[Coding, np.ndarray]]:
    """Each input with its coded values at rows (B, ...). One with too many labels counts as a number that is absent."""
    series = panel.series[variables].reshape((-1,) + (1,) * (rows.ndim - 1))
    known = {column.name: column for column in panel.known}
    sources = [(coding, known[coding.name], series) for coding in codings.known]
    for coding, column in zip(codings.holidays, panel.holidays, strict=True):
        sources.append((coding, column, panel.timeline_of[series]))
    terms = []
    for coding, column, owners in sources:
        if len(coding.labels or ()) <= _MOST_LABELS:
            terms.append((coding, coding.apply(column, column.values[owners, rows.clip(min=0)])))
        else:
            terms.append((Coding(name=coding.name), np.full(rows.shape, np.nan, np.float32)))
    return terms


def _filled(values: np.ndarray) -> np.ndarray:
    """A number that is absent takes the mean of its other rows, and so has no effect."""
    return masked.zeroed(masked.otherwise(values, masked.mean(values)[..., None])).clip(-LIMIT, LIMIT)


def _one_hot(coding: Coding, values: np.ndarray) -> np.ndarray:
    """(R, 1 + CYCLES) -> (R, 1 + CYCLES, slopes)."""
    if coding.labels is None:
        return _filled(values)[..., None]
    return (values[..., None] == np.arange(len(coding.labels))).astype(np.float32)


def _departure(values: np.ndarray, unseen: np.ndarray) -> np.ndarray:
    """The first along the last axis, less the mean of the others."""
    return masked.zeroed(values[..., 0] - masked.mean(np.where(unseen, np.nan, values[..., 1:])))
