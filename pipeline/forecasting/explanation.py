"""Why a forecast is what it is: the effect of each known input, of the holidays and of the events.

The served ensemble is asked again with inputs over the horizon at their usual values. An input's effect is the mean of
what it adds alone and what it adds to all the others. That is its Shapley value where inputs interact only in pairs;
any rest is shared in proportion to the effects' sizes. B is the number of series, H of steps and K of inputs.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from pipeline.clock.holidays import COUNT
from pipeline.data import masked
from pipeline.data.marked_periods import EVENTS, NO
from pipeline.data.panel import NO_EVENT, Input, Panel

if TYPE_CHECKING:
    from pipeline.forecasting.bundle import Bundle

BASELINE = "baseline"
HOLIDAYS = "holidays"
ADJUSTMENT = "adjustment"
ACTUAL = "actual"

_LEAST_ROWS = 52
_MOST_ROWS = 2000
"""An input's usual value comes from the last year, within these limits."""
_MOST_WINDOWS = 12_000
_MOST_CELLS = 300_000
_LEAST_SERIES = 3


@dataclass(frozen=True)
class _Cause:
    """One column of an explanation."""

    name: str
    at_usual: list[Input]
    """Its inputs, with their usual values over the horizon."""
    is_active: np.ndarray
    """(S,): whether that changes anything for a series."""
    are_holidays: bool = False


def input_effects(
    bundle: "Bundle",
    panel: Panel,
    variables: np.ndarray,
    served: np.ndarray,
    progress: Callable[[int, int], None] | None = None,
) -> dict[str, np.ndarray]:
    """By input, what it adds (B, H) to these variables' forecasts. `progress` hears of each input that is done.

    Where a hierarchy has lowered the `served` forecast (B, H), the effects shrink with it, or the baseline could be
    left below zero.
    """
    causes = _causes(panel)
    if not causes:
        return {}
    active = np.stack([cause.is_active[panel.series[variables]] for cause in causes])
    active &= panel.last[variables] >= 0
    n_active = active.sum(0)
    every_cause = range(len(causes))

    def forecast(planned: Collection[int], is_asked: np.ndarray) -> np.ndarray:
        """(B, H), with only these causes as planned; zero for the series that are not asked for."""
        means = np.zeros(served.shape)
        if is_asked.any():
            changed = _at_usual(panel, [cause for i, cause in enumerate(causes) if i not in planned])
            means[is_asked] = bundle.predict(changed, panel.latest(variables[is_asked])).mean
        return means

    with_all = forecast(every_cause, n_active > 0)
    with_none = forecast((), n_active > 0)
    joint_effect = with_all - with_none
    alone, added_last = np.zeros((2, len(causes), *served.shape))
    for i in every_cause:
        # With one or two causes, some of these forecasts are among those that are known already.
        is_asked = active[i] & (n_active > 1)
        with_only = np.where(is_asked[:, None], forecast([i], is_asked), with_all)
        alone[i] = (with_only - with_none) * active[i, :, None]
        is_asked = active[i] & (n_active > 2)
        added_last[i] = (with_all - forecast(set(every_cause) - {i}, is_asked)) * is_asked[:, None]
        if progress:
            progress(i + 1, len(causes))
    is_few = active & (n_active <= 2)
    added_last = np.where(is_few[..., None], joint_effect - (alone.sum(0) - alone), added_last)
    effects = (alone + added_last) / 2
    sizes = np.abs(effects) + 1e-12 * active[..., None]
    effects += (joint_effect - effects.sum(0)) * masked.zeroed(masked.ratio(sizes, sizes.sum(0)))
    shrinkage = masked.otherwise(masked.ratio(served, with_all), 1.0).clip(0, 1)
    effects *= np.where(with_none >= 0, shrinkage, 1)
    return {cause.name: effect for cause, effect in zip(causes, effects, strict=True)}


def with_events_named(
    parts: dict[str, np.ndarray], panel: Panel, variables: np.ndarray
) -> dict[str, np.ndarray]:
    """The parts (B, H) of these variables, with one for each event in the horizon. A step has at most one event.

    What the events change on other steps, such as a dip on the day after, stays together.
    """
    events = next((column for column in panel.known if column.name == EVENTS), None)
    if panel.events is None or events is None or events.labels is None:
        return parts
    codes = events.values[panel.series[variables], panel.rows :]
    named = {name: part for name, part in parts.items() if name != EVENTS}
    rest = parts[EVENTS]
    for code, label in enumerate(events.labels):
        if label != NO_EVENT and (is_on := codes == code).any():
            named[f"{label} (event)"] = np.where(is_on, rest, 0)
            rest = np.where(is_on, 0, rest)
    if len(named) < len(parts):
        return parts
    return named | {"around the events": rest} if rest.any() else named


def affordable(bundle: "Bundle", panel: Panel) -> int:
    """How many series a nightly run explains. A costly member does no more work for it than for its backtest."""
    limits = [member.backtest_windows for member in bundle.members if member.backtest_windows]
    windows = min(_MOST_WINDOWS, _MOST_CELLS // panel.horizon, *limits)
    n_causes = len(panel.known) + (1 if panel.holidays else 0)
    return max(windows // (2 + 2 * n_causes), _LEAST_SERIES)


def _at_usual(panel: Panel, causes: list[_Cause]) -> Panel:
    known = {column.name: column for column in panel.known}
    holidays = panel.holidays
    for cause in causes:
        if cause.are_holidays:
            holidays = cause.at_usual
        else:
            known[cause.name] = cause.at_usual[0]
    return replace(panel, known=list(known.values()), holidays=holidays)


def _causes(panel: Panel) -> list[_Cause]:
    causes = []
    for column in panel.known:
        at_usual, is_active = _set_to(column, _usual_values(panel, column)[:, None], panel.rows)
        causes.append(_Cause(column.name, [at_usual], is_active))
    if panel.holidays:
        ordinary_days = []
        is_active = np.zeros(len(panel.timelines), bool)
        for column in panel.holidays:
            # An ordinary day has no holiday and no name, and lies as far from one as is told.
            usual = 0 if column.labels or column.name == COUNT else np.nanmax(column.values, initial=0)
            at_usual, changes = _set_to(column, usual, panel.rows)
            ordinary_days.append(at_usual)
            is_active |= changes
        name = f"{HOLIDAYS} (calendar)" if any(cause.name == HOLIDAYS for cause in causes) else HOLIDAYS
        causes.append(_Cause(name, ordinary_days, is_active[panel.timeline_of], are_holidays=True))
    return causes


def _set_to(column: Input, usual: np.ndarray | float, start: int) -> tuple[Input, np.ndarray]:
    """The input with this value from a row on, and which of its owners that changes. A hole stays a hole."""
    planned = column.values[:, start:]
    differs = np.abs(planned - usual) > 0
    values = column.values.copy()
    values[:, start:] = np.where(differs, usual, planned)
    return replace(column, values=values), differs.any(1)


def _usual_values(panel: Panel, column: Input) -> np.ndarray:
    """(S,): off for a flag or an event; else the series' median, or its commonest label."""
    length = int(np.clip(panel.clock.steps_per_year or 365, _LEAST_ROWS, _MOST_ROWS))
    start = max(panel.rows - length, 0)
    past = column.values[:, start : panel.rows]
    if column.labels is None:
        usual = masked.quantiles(past, [0.5])[:, 0].astype(past.dtype)
        is_flag = np.isin(column.values[~np.isnan(column.values)], (0, 1)).all()
        off = 0 if is_flag else None
    else:
        counts = np.stack([(past == code).sum(1) for code in range(len(column.labels))], 1)
        usual = np.where(counts.any(1), counts.argmax(1), np.nan)
        off = next((code for code, label in enumerate(column.labels) if label.lower() in NO), None)
    if off is None:
        return usual
    # Nothing is sold while a flag such as `open` is off, so that is no state to measure against.
    has_values = np.zeros(past.shape, bool)
    is_nonzero = np.abs(panel.values[panel.is_target, start:]) > 0
    np.logical_or.at(has_values, panel.series[panel.is_target], is_nonzero)
    return np.where((has_values & (past == off)).any(1), off, usual)
