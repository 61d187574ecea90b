"""Why a forecast is what it is: the part of each known input, of the holidays and of the events.

The served ensemble is asked again with inputs over the horizon at their usual values. An input's part is the mean of
what it adds alone and what it adds to all the others. That is its Shapley value where inputs interact only in pairs;
any rest is shared in proportion to the parts' sizes. B is the number of series, H of steps and K of inputs.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np

from pipeline.clock.holidays import COUNT
from pipeline.data import masked
from pipeline.data.exclusions import NO
from pipeline.data.panel import Input, Panel
from pipeline.forecasting.bundle import Bundle

HOLIDAYS = "holidays"
_LEAST_ROWS, _MOST_ROWS = 52, 2000
"""An input's usual value comes from the last year, within these limits."""
_MOST_WINDOWS, _MOST_CELLS, _LEAST_SERIES = 12_000, 300_000, 3


@dataclass(frozen=True)
class _Cause:
    """One column of an explanation."""

    name: str
    at_usual: list[Input]
    """Its inputs, with their usual values over the horizon."""
    is_active: np.ndarray
    """(S,): whether that changes anything for a series."""
    are_holidays: bool = False


def parts_of(
    bundle: Bundle,
    panel: Panel,
    variables: np.ndarray,
    served: np.ndarray,
    progress: Callable[[int, int], None] | None = None,
) -> dict[str, np.ndarray]:
    """By input, what it adds (B, H) to these variables' forecasts. `progress` hears of each input that is done.

    Where a hierarchy has lowered the `served` forecast (B, H), the parts shrink with it, or the baseline could be left
    below zero.
    """
    causes, shape = _causes(panel), (len(variables), panel.horizon)
    if not causes:
        return {}
    active = np.stack([cause.is_active[panel.series[variables]] for cause in causes])
    active &= panel.last[variables] >= 0
    count, everything = active.sum(0), range(len(causes))

    def forecast(planned: Collection[int], which: np.ndarray) -> np.ndarray:
        """(B, H), with only these causes as planned; zero for the series that `which` leaves out."""
        means = np.zeros(shape)
        if which.any():
            changed = _at_usual(panel, [cause for i, cause in enumerate(causes) if i not in planned])
            means[which] = bundle.predict(changed, panel.latest(variables[which])).mean
        return means

    full, bare = forecast(everything, count > 0), forecast((), count > 0)
    alone, last = np.zeros((2, len(causes), *shape))
    for i in everything:
        # With one or two causes, some of these forecasts are among those that are known already.
        asked = active[i] & (count > 1)
        alone[i] = (np.where(asked[:, None], forecast([i], asked), full) - bare) * active[i, :, None]
        asked = active[i] & (count > 2)
        last[i] = (full - forecast(set(everything) - {i}, asked)) * asked[:, None]
        if progress:
            progress(i + 1, len(causes))
    is_few = active & (count <= 2)
    last = np.where(is_few[..., None], full - bare - (alone.sum(0) - alone), last)
    parts = (alone + last) / 2
    sizes = np.abs(parts) + 1e-12 * active[..., None]
    parts += (full - bare - parts.sum(0)) * masked.zeroed(masked.ratio(sizes, sizes.sum(0)))
    parts *= np.where(bare >= 0, masked.otherwise(masked.ratio(served, full), 1.0).clip(0, 1), 1)
    return {cause.name: part for cause, part in zip(causes, parts, strict=True)}


def affordable(bundle: Bundle, panel: Panel) -> int:
    """How many series a nightly run explains. A costly member does no more work for it than for its backtest."""
    limits = [member.backtest_windows for member in bundle.members if member.backtest_windows]
    windows = min(_MOST_WINDOWS, _MOST_CELLS // panel.horizon, *limits)
    return max(windows // (2 + 2 * (len(panel.known) + bool(panel.holidays))), _LEAST_SERIES)


def _at_usual(panel: Panel, causes: list[_Cause]) -> Panel:
    known = {one.name: one for cause in causes if not cause.are_holidays for one in cause.at_usual}
    holidays = next((cause.at_usual for cause in causes if cause.are_holidays), panel.holidays)
    return replace(panel, known=[known.get(one.name, one) for one in panel.known], holidays=holidays)


def _causes(panel: Panel) -> list[_Cause]:
    causes = []
    for column in panel.known:
        at_usual, is_active = _set_to(column, _usual_values(panel, column)[:, None], panel.rows)
        causes.append(_Cause(column.name, [at_usual], is_active))
    if panel.holidays:
        # An ordinary day has no holiday and no name, and lies as far from one as is told.
        ordinary = [
            _set_to(
                one, 0 if one.labels or one.name == COUNT else np.nanmax(one.values, initial=0), panel.rows
            )
            for one in panel.holidays
        ]
        is_active = np.any([changed for _, changed in ordinary], 0)[panel.timeline_of]
        name = HOLIDAYS + " (calendar)" * any(column.name == HOLIDAYS for column in panel.known)
        causes.append(_Cause(name, [one for one, _ in ordinary], is_active, are_holidays=True))
    return causes


def _set_to(column: Input, usual: np.ndarray | float, start: int) -> tuple[Input, np.ndarray]:
    """The input with this value from a row on, and which of its owners that changes. A hole stays a hole."""
    values, planned = column.values.copy(), column.values[:, start:]
    differs = np.abs(planned - usual) > 0
    values[:, start:] = np.where(differs, usual, planned)
    return replace(column, values=values), differs.any(1)


def _usual_values(panel: Panel, column: Input) -> np.ndarray:
    """(S,): none for a flag or an event; else the series' median, or its commonest label."""
    year = panel.clock.steps_per_year or 365
    start = max(panel.rows - int(np.clip(year, _LEAST_ROWS, _MOST_ROWS)), 0)
    past = column.values[:, start : panel.rows]
    if column.labels is None:
        usual = masked.quantiles(past, [0.5])[:, 0].astype(past.dtype)
        is_flag = np.isin(column.values[~np.isnan(column.values)], (0, 1)).all()
        none = 0 if is_flag else None
    else:
        counts = np.stack([(past == code).sum(1) for code in range(len(column.labels))], 1)
        usual = np.where(counts.any(1), counts.argmax(1), np.nan)
        none = next((code for code, label in enumerate(column.labels) if label.lower() in NO), None)
    if none is None:
        return usual
    # Nothing is sold while a flag such as `open` is off, so that is no state to measure against.
    has_values = np.zeros(past.shape, bool)
    np.logical_or.at(
        has_values, panel.series[panel.is_target], np.abs(panel.values[panel.is_target, start:]) > 0
    )
    return np.where((has_values & (past == none)).any(1), none, usual)
