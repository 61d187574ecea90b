"""How a network reads a panel at rolling origins: side by side or a series at a time, and for how long."""

import math
from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np

from pipeline.config.training import RunSpec, Training
from pipeline.data.panel import Panel
from pipeline.data.splits import thinned
from pipeline.data.stretches import END, TRAIN, VALIDATION, Stretches
from pipeline.predictors.base import Unsuited
from pipeline.predictors.specs import LONGEST_LOOKBACK
from pipeline.training.fitting import device_for, is_closed_form, network_class
from pipeline.training.loop import batch_size, steps_per_epoch

# Some networks hold a matrix of all pairs of variables, which here takes 100 MB a window.
_MOST_SIDE_BY_SIDE = 5000
_MOST_ONE_AT_A_TIME = 2000
_MOST_ROWS_OF_A_SERIES = 2000
_LEAST_WINDOWS = 100
_VALIDATION_SHARE = 0.12
_SHORTEST_LOOKBACK = 16
_SECONDS_A_VALUE = 2.5e-7
"""Between what UniMixer and TimesMR take to train on one value of a window."""


def stands_side_by_side(panel: Panel, spec: RunSpec) -> bool:
    """Variables do if they share a clock that is long enough, whether the table is wide or long.

    Side by side, each origin is one window, however many the series are. A short panel has more to learn from
    with each series on its own.
    """
    if not panel.shared_clock or len(_live(panel)) > _MOST_SIDE_BY_SIDE:
        return False
    stretches = with_validation(training_stretches(panel, together=True), panel.horizon)
    lookback = _lookback(spec, panel, stretches)
    least = _LEAST_WINDOWS if spec.lookback == "auto" else 1
    return len(stretches.origins(TRAIN, lookback, panel.horizon)) >= least


def training_stretches(panel: Panel, together: bool) -> Stretches:
    """Of all the variables that have values. Series on their own are sampled, and give their latest rows."""
    live = _live(panel)
    if together:
        return Stretches.between(live, panel.first[live].min(keepdims=True), np.array([panel.rows]), True)
    chosen = thinned(live[panel.is_target[live]], _MOST_ONE_AT_A_TIME)
    stops = panel.last[chosen] + 1
    starts = np.maximum(panel.first[chosen], stops - _MOST_ROWS_OF_A_SERIES)
    return replace(Stretches.between(chosen, starts, stops, False, panel.horizon), cuts_horizons=True)


def _live(panel: Panel) -> np.ndarray:
    live = np.flatnonzero(panel.first < panel.rows)
    if not panel.is_target[live].any():
        raise Unsuited("no target has a value other than zero before the cutoff.")
    return live


def with_validation(stretches: Stretches, horizon: int) -> Stretches:
    """With the latest rows held out: at least a horizon, unless that is over a quarter of a series on its own."""
    edges = stretches.edges.copy()
    lengths = edges[:, END] - edges[:, TRAIN]
    held_out = np.maximum(horizon, (_VALIDATION_SHARE * lengths).astype(int))
    edges[:, VALIDATION] -= np.minimum(held_out, lengths // 4 if stretches.cuts_horizons else lengths)
    return replace(stretches, edges=edges)


def settle(spec: RunSpec, panel: Panel, stretches: Stretches) -> RunSpec:
    """The spec with a number for its lookback, and with only those members of its groups that the network reads."""
    if isinstance(spec.groups, dict):
        names = stretches.names(panel)

        def matches(pattern: str) -> bool:
            return any(pattern == name or fnmatchcase(name, pattern) for name in names)

        groups = {group: list(filter(matches, patterns)) for group, patterns in spec.groups.items()}
        spec = spec.model_copy(update={"groups": groups})
    lookback = _lookback(spec, panel, stretches)
    origins = stretches.origins(TRAIN, lookback, panel.horizon)
    if len(origins) < _LEAST_WINDOWS and (spec.lookback == "auto" or not stretches.together):
        raise Unsuited(
            f"it needs {_LEAST_WINDOWS} windows to train on, and the rows before the cutoff give {len(origins)}."
        )
    reach = int(stretches.steps_left[origins].max())
    if reach < panel.horizon:
        raise Unsuited(
            f"the rows before the cutoff teach it only {reach} of the {panel.horizon} steps ahead."
        )
    try:
        network_class(spec).Config.model_validate(spec.network).check(lookback, panel.horizon)
    except ValueError as error:
        raise Unsuited(f"the rows allow a lookback of {lookback}, and {error}") from None
    return spec.model_copy(update={"lookback": lookback})


def seconds_of_a_step(spec: RunSpec, lookback: int, variables: int) -> float:
    """On one core, by counting the values in a batch."""
    return batch_size(spec.training, variables) * lookback * variables * _SECONDS_A_VALUE


def within_budget(spec: RunSpec, stretches: Stretches, seconds: float) -> RunSpec:
    """On a CPU, `steps_per_epoch: auto` takes no more steps than the usual number of epochs has these seconds for."""
    settings = spec.training
    if settings.steps_per_epoch != "auto" or is_closed_form(spec) or device_for(spec).type != "cpu":
        return spec
    windows = len(stretches.origins(TRAIN, spec.window, spec.horizon))
    wanted = steps_per_epoch(settings, math.ceil(windows / batch_size(settings, stretches.width)))
    affordable = seconds / Training().epochs / seconds_of_a_step(spec, spec.window, stretches.width)
    if affordable >= wanted:
        return spec
    shortened = settings.model_copy(update={"steps_per_epoch": math.ceil(affordable)})
    return spec.model_copy(update={"training": shortened})


def _lookback(spec: RunSpec, panel: Panel, stretches: Stretches) -> int:
    """`auto` is a multiple of 8, which the networks can halve and patch.

    Side by side it is at most a third of the rows. A series on its own is padded, and needs only room for a horizon
    after it: or no window would show how its oldest rows bear on the last steps.
    """
    if spec.lookback != "auto":
        return spec.lookback
    wanted = min(max(4 * panel.season, 2 * panel.horizon, 56), 336)
    wanted = max(wanted, min(panel.season, LONGEST_LOOKBACK))
    wanted = math.ceil(wanted / 8) * 8
    rows = int(np.median(np.diff(stretches.edges)[:, TRAIN]))
    room = (rows - panel.horizon) // 3 if stretches.together else rows - panel.horizon
    return max(min(wanted, room // 8 * 8), _SHORTEST_LOOKBACK)
