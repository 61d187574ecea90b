"""How far the measurements of a panel as read reach. Known inputs over the horizon may go beyond them."""

from collections.abc import Sequence
from fnmatch import fnmatchcase

import numpy as np

from pipeline.data.panel import Panel
from pipeline.data.timelines import resized
from pipeline.errors import UserError, count

LEAST_VALUES = 3


def named(source: Panel, wanted: Sequence[str]) -> np.ndarray:
    """(N,): the variables that these names, columns or patterns pick."""
    picked = [
        any(pattern in (name, column) or fnmatchcase(name, pattern) for pattern in wanted)
        for name, column in zip(source.names, source.columns, strict=True)
    ]
    return np.array(picked, bool)


def size_in_words(source: Panel, inputs: Sequence[str] = ()) -> str:
    """Such as "16,005 rows: 120 series, 139 weeks, 5 inputs"."""
    rows, *others = (count(*size) for size in sizes_of(source, inputs))
    return f"{rows}: {', '.join(others)}"


def sizes_of(source: Panel, inputs: Sequence[str] = ()) -> list[tuple[int, str]]:
    """How many rows, series, steps and inputs, each with its noun. Rows that hold only a plan are not counted."""
    measured = ~named(source, inputs)
    observed = np.isfinite(source.values)
    observed[~measured] = False
    if any(source.ids):  # in long form, each id has rows of its own
        by_series = np.zeros(len(source.ids), int)
        np.maximum.at(by_series, source.series, np.count_nonzero(observed, axis=1))
        rows = int(by_series.sum())
    else:
        rows = int(observed.any(0).sum())
    steps = np.unique(source.ticks)
    if (end := _end_of_measurements(source, inputs)) is not None:
        steps = steps[steps <= end]
    sizes = [(rows, "rows"), (int(measured.sum()), "series"), (len(steps), source.clock.unit)]
    return [*sizes, (len(inputs), "inputs")] if inputs else sizes


def _end_of_measurements(source: Panel, inputs: Sequence[str]) -> int | None:
    """The tick of the newest measured value, if there are inputs that could go beyond it."""
    if not inputs:
        return None
    observed = np.flatnonzero(~named(source, inputs) & (source.last >= 0))
    return int(source.ticks_at(observed, source.last[observed]).max()) if len(observed) else None


def past_stops(source: Panel, inputs: Sequence[str]) -> np.ndarray:
    """(N,): where each variable's rows stop, but for the last ones that hold only inputs."""
    starts, stops = source.spans.T
    end = _end_of_measurements(source, inputs)
    if end is None:
        return stops
    by_timeline = np.count_nonzero(source.ticks <= end, axis=1)
    return by_timeline[source.timeline_of[source.series]].clip(starts, stops)


def without_plan(source: Panel, inputs: Sequence[str]) -> Panel:
    """The panel without the last rows that hold only inputs: their targets are to come, not missing."""
    stops = past_stops(source, inputs)
    if (stops == source.spans[:, 1]).all():
        return source
    has_past = stops > source.spans[:, 0]
    if not has_past.all():
        source = source.select(np.flatnonzero(has_past))
    return resized(source, stops[has_past])


def require_values(source: Panel, is_target: np.ndarray, dataset: str) -> None:
    most = int(np.count_nonzero(np.isfinite(source.values), axis=1)[is_target].max(initial=0))
    if most < LEAST_VALUES:
        raise UserError(
            f"{dataset} has no target with {LEAST_VALUES} observed values; the most is {most}. "
            "Check that its file is whole."
        )
