"""Totals and subtotals, recognised by adding up.

Axes: R lines that may be totals (a sheet's rows, or its columns), P cells along each.
"""

import numpy as np

_LEAST_VALUES = 4
"""With fewer different values than this, a line that is not called a total may add up by chance."""
_MOST_ERROR = 0.002
"""The share by which such a line may miss the sum. One that is called a total may miss it by ten times that."""
_MOST_RUNS = 4
_LARGEST = 1e100


def find_totals(
    lines: np.ndarray, named: np.ndarray, eligible: np.ndarray | None = None
) -> dict[int, np.ndarray]:
    """The lines of (R, P) that are the sum of a run of lines just before or after them, each with that run.

    Subtotals are found first and taken out, so that a grand total is the sum of what remains. Lines that are
    `named` as totals need less proof, and only the `eligible` ones can be totals. NaN is an unknown cell.
    """
    known = np.abs(lines) < _LARGEST
    complete = known.all(axis=0)
    lines = lines[:, complete] if complete.sum() >= 3 else np.where(known, lines, 0)
    eligible = np.ones(len(lines), bool) if eligible is None else eligible
    totals: dict[int, np.ndarray] = {}
    unit = _last_digit(lines)
    remaining = np.arange(len(lines))
    side = 1
    while True:
        before = _sums_of_runs(lines, remaining, named, eligible, unit)
        after = _sums_of_runs(lines, remaining[::-1], named, eligible, unit)
        new_totals = after | before
        if len(after) != len(before):
            side = 1 if len(before) > len(after) else -1
        if not new_totals and totals:
            new_totals = _copies(lines, remaining[::side], totals, eligible)
        if not new_totals:
            return totals
        totals |= new_totals
        remaining = remaining[~np.isin(remaining, list(new_totals))]


def adds_up(total: np.ndarray, parts: np.ndarray) -> bool:
    """Whether (P,) is the sum or the mean of (R, P), to within their rounding."""
    known = np.isfinite(total) & np.isfinite(parts).all(axis=0)
    if not len(parts) or not known.any():
        return False
    total = total[known]
    parts = parts[:, known]
    unit = _last_digit(total)
    return _agree(total, parts, unit) or bool((np.abs(parts.mean(axis=0) - total) <= unit).all())


def _last_digit(cells: np.ndarray) -> float:
    """The value of the last digit that the cells are written to."""
    sample = cells.ravel()[:: cells.size // 2000 + 1]
    digits = next((count for count in range(7) if (sample.round(count) == sample).mean() > 0.99), 7)
    return 10.0**-digits


def _agree(total: np.ndarray, parts: np.ndarray, unit: float) -> bool:
    """Each part and the total may have been rounded by half a digit."""
    rounding = unit * (len(parts) + 1) / 2
    return bool((np.abs(parts.sum(axis=0) - total) <= rounding + 1e-9 * np.abs(parts).sum(axis=0)).all())


def _sums_of_runs(
    lines: np.ndarray, order: np.ndarray, named: np.ndarray, eligible: np.ndarray, unit: float
) -> dict[int, np.ndarray]:
    """The lines that are the sum of a run just before them in this order.

    Each line is first reduced to one number, and a search among the running sums of those finds where a run may
    start. So the work grows with R log R, and only likely runs are compared cell by cell.
    """
    sizes = lines[order] @ np.random.default_rng(0).uniform(1, 2, lines.shape[1])
    running = np.r_[0, sizes.cumsum()]
    ranks = np.argsort(running, kind="stable")
    wanted = running[:-1] - sizes
    nearest = running[ranks].searchsorted(wanted)[:, None] + np.arange(_MOST_RUNS) - _MOST_RUNS // 2
    starts = ranks[nearest.clip(0, len(ranks) - 1)]
    slack = np.abs(sizes) * np.where(named[order], 10 * _MOST_ERROR, _MOST_ERROR)
    likely = (np.abs(running[starts] - wanted[:, None]) < slack[:, None]) & eligible[order, None]
    likely &= starts < np.arange(len(order))[:, None]
    totals: dict[int, np.ndarray] = {}
    for position, choice in np.argwhere(likely).tolist():
        line = int(order[position])
        run = order[starts[position, choice] : position]
        if line in totals or not _agree(lines[line, :2], lines[run, :2], unit):
            continue
        if not totals.keys().isdisjoint(run.tolist()):
            continue
        if _agree(lines[line], lines[run], unit) and (named[line] or _is_no_chance(lines[line], lines[run])):
            totals[line] = np.sort(run)
    return totals


def _is_no_chance(total: np.ndarray, parts: np.ndarray) -> bool:
    """Whether varied parts explain the total. Lines in fixed proportions, such as 1, 2 and 3 times a price, do not."""
    if len(np.unique(total)) < _LEAST_VALUES or len(parts) < 2:
        return False
    if np.abs(parts.sum(axis=0) - total).sum() > _MOST_ERROR * np.abs(total).sum():
        return False
    shares = parts[:, total != 0] / total[total != 0]
    return bool(np.ptp(shares, axis=1).max() > 10 * _MOST_ERROR)


def _copies(
    lines: np.ndarray, order: np.ndarray, totals: dict[int, np.ndarray], eligible: np.ndarray
) -> dict[int, np.ndarray]:
    """Among subtotals, a line that repeats the one before it is that of a group of one."""
    grouped = np.isin(order, np.concatenate(list(totals.values())))
    same = (lines[order[1:]] == lines[order[:-1]]).all(axis=1) & lines[order[1:]].any(axis=1)
    same &= ~grouped[1:] & ~grouped[:-1] & eligible[order[1:]]
    return {int(order[position + 1]): order[position : position + 1] for position in np.flatnonzero(same)}
