"""Features from known, static and past inputs, from holidays, and from variables that lead."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pipeline.data import masked
from pipeline.data.coding import Coding
from pipeline.data.panel import Input, WindowSet
from pipeline.predictors.steps.effects import CYCLES, ordinary_size, pooled_share
from pipeline.predictors.steps.frame import Frame
from pipeline.predictors.steps.leaders import LEADERS
from pipeline.predictors.steps.transforms import squashed

_MOST_REGRESSED = 24


class KnownValues(NamedTuple):
    """A known input, coded."""

    coding: Coding
    past: np.ndarray
    """(B, L): over the window."""
    now: np.ndarray
    """(B, K): at the steps."""


def add_input_features(frame: Frame) -> None:
    panel = frame.panel
    layout = frame.layout
    columns = {column.name: column for column in (*panel.known, *panel.static)}

    known = [_known_input(frame, coding, columns[coding.name]) for coding in layout.inputs.known]
    if numeric := [values for values in known if values.coding.labels is None]:
        _local_effects(frame, numeric[:_MOST_REGRESSED])
    if "analogues: mean" in layout.numbers:  # These are costly, and a new fit does not ask for them.
        _analogues(frame, known)
    if layout.effects:
        _pooled_effects(frame)

    for coding in layout.inputs.static:
        column = columns[coding.name]
        _value(frame, f"static {coding.name}", coding, coding.apply(column, column.values[frame.series]))
    for coding, column in zip(layout.inputs.holidays, panel.holidays, strict=True):
        values = coding.apply(column, column.values[frame.timeline[:, None], frame.rows])
        _value(frame, f"calendar {coding.name}", coding, values)
        if column is panel.holidays[0]:
            _earlier_holidays(frame, column)

    if layout.variables:
        _identity(frame, "variable", layout.variables, panel.names)
    if layout.columns:
        _identity(frame, "column", layout.columns, panel.columns)
    for coding in layout.inputs.past:
        _past_input(frame, coding.name)
    if layout.leaders:
        _leaders(frame)


def _value(frame: Frame, name: str, coding: Coding, values: np.ndarray) -> None:
    if coding.labels is None:
        frame.add(name, value=values)
    else:
        frame.add_category(name, values, len(coding.labels))


def _identity(frame: Frame, name: str, labels: list[str], by_variable: list[str]) -> None:
    frame.add_category(name, pd.Index(labels).get_indexer(by_variable)[frame.variables], len(labels))


def _known_input(frame: Frame, coding: Coding, column: Input) -> KnownValues:
    """The input at the step, and how that differs from its neighbours and from the window."""
    layout = frame.layout

    def at(rows: np.ndarray) -> np.ndarray:
        series = frame.series.reshape((-1,) + (1,) * (rows.ndim - 1))
        values = column.values[series, rows.clip(min=0)]
        return coding.apply(column, np.where(rows < 0, np.nan, values))

    now = at(frame.rows)
    past = at(frame.ends[:, None] + np.arange(-layout.lookback, 0))
    if coding.name in layout.minor:
        return KnownValues(coding, past, now)

    name = f"known {coding.name}"
    last_row = (frame.origins + frame.panel.horizon - 1)[:, None]
    before = at(frame.rows - 1)
    after = at(np.minimum(frame.rows + 1, last_row))
    _value(frame, name, coding, now)
    if coding.labels is not None:
        has_same_label = past[:, None] == now[..., None]
        frame.add(
            name,
            target_mean=masked.mean(np.where(has_same_label, frame.past[:, None], np.nan)),
            recent_share=has_same_label[..., -frame.span :].mean(-1),
            same_before=before == now,
            same_after=after == now,
        )
        return KnownValues(coding, past, now)

    recent = masked.mean(past[:, -frame.span :])[:, None]
    frame.add(name, over_recent=now - recent, over_window=now - masked.mean(past)[:, None])
    frame.add(name, before=before - now, after=after - now)
    if layout.season == 1:
        frame.add(name, over_last=now - past[:, -1:])
    else:
        at_phase = at(frame.same_phase(layout.season, frame.cycles))
        trailing = np.arange(0, layout.season, max(layout.season // 8, 1))
        frame.add(
            name,
            over_last_season=now - at_phase[..., 0],
            over_phase=now - masked.mean(at_phase),
            last_over_recent=past[:, -1] - recent[:, 0],
            trailing_over_recent=masked.mean(at(frame.rows[..., None] - trailing)) - recent,
        )
    if "week" in layout.long_seasons:
        week, _ = layout.long_seasons["week"]
        frame.add(name, over_last_week=now - at(frame.same_phase(week, 1))[..., 0])
    return KnownValues(coding, past, now)


def _local_effects(frame: Frame, known: list[KnownValues]) -> None:
    """This series' own response to the inputs: a ridge regression within the window, phase means removed."""
    season = frame.layout.season
    now = np.stack([values.now for values in known], -1)
    # The last column is the target.
    columns = np.stack([*(values.past for values in known), frame.past], -1)
    windows, _, width = columns.shape
    by_cycle = columns.reshape(windows, -1, season, width)
    phase_means = masked.mean(by_cycle.transpose(0, 2, 3, 1))
    centred = masked.zeroed(by_cycle - phase_means[:, None]).reshape(windows, -1, width)
    centred *= ~np.isnan(frame.past)[..., None]

    moments = centred.transpose(0, 2, 1) @ centred
    gram = moments[:, :-1, :-1]
    cross = moments[:, :-1, -1:]
    ridge = (0.05 * np.einsum("bii->bi", gram) + 1)[:, None] * np.eye(len(known), dtype=np.float32)
    slopes = np.linalg.solve(gram + ridge, cross)

    phases = (frame.rows - frame.ends[:, None]) % season
    at_phase = np.take_along_axis(phase_means, phases[..., None], 1)
    effect = (masked.zeroed(now - at_phase[..., :-1]) @ slopes)[..., 0]
    fitted = at_phase[..., -1] + effect
    residuals = centred[..., -1] - (centred[..., :-1] @ slopes)[..., 0]
    residuals = np.where(np.isnan(frame.past), np.nan, residuals)
    recent_residual = masked.mean(residuals[:, -frame.span :])
    frame.add(
        "local regression",
        effect=effect,
        fitted=fitted,
        corrected=fitted + recent_residual[:, None],
        recent_residual=recent_residual,
        last_residual=masked.latest(residuals),
        explained=masked.ratio((slopes * cross).sum((1, 2)), moments[:, -1, -1]),
    )


def _pooled_effects(frame: Frame) -> None:
    """The usual value at the step's phase, moved by what such inputs have done anywhere and at any time."""
    layout = frame.layout
    earlier = frame.same_phase(layout.season, CYCLES)
    values = frame.at(earlier)
    rows = np.concatenate([frame.rows[..., None], earlier], -1)
    share = pooled_share(frame.panel, layout.inputs, layout.effects, frame.variables, rows, np.isnan(values))
    usual = masked.mean(values)
    # In logarithms, a share is added as it is.
    size = np.where(np.isnan(frame.unit)[:, None], ordinary_size(values), 1)
    fitted = frame.scaled(usual + share * size)
    frame.add("pooled regression", share=share, fitted=fitted, effect=fitted - frame.scaled(usual))


def _earlier_holidays(frame: Frame, column: Input) -> None:
    """A holiday among the rows that the other features look at has bent those."""
    timeline = frame.timeline[:, None]
    recent_rows = frame.ends[:, None] - np.arange(1, frame.span + 1)
    frame.add("holidays", recent=column.values[timeline, recent_rows.clip(min=0)].mean(1))
    lengths: dict[str, float] = {"season": frame.layout.season}
    lengths |= {name: length for name, (length, _) in frame.layout.long_seasons.items()}
    for name, length in lengths.items():
        rows = frame.same_phase(length, 1)[..., 0]
        frame.add(f"last {name}", holidays=column.values[timeline, rows.clip(min=0)])


def _past_input(frame: Frame, name: str) -> None:
    """The series' own column of this name: where it stands in its own window."""
    variables = frame.panel.column(name)[frame.series]
    past = frame.panel.history(WindowSet(variables, frame.ends), frame.layout.lookback)
    past = np.where(variables[:, None] >= 0, past - masked.mean(past)[:, None], np.nan)
    past = squashed(masked.ratio(past, masked.mean(np.abs(past))[:, None]))
    last = masked.latest(past)
    frame.add(
        f"past {name}",
        last=last,
        recent=masked.mean(past[:, -frame.span :]),
        over_last_season=last - past[:, -1 - frame.layout.season],
    )


def _leaders(frame: Frame) -> None:
    """What each leader's known moves since the last target imply for the step. With no leader the lag is 0."""
    panel = frame.panel
    positions = {name: position for position, name in enumerate(panel.names)}
    table = np.zeros((len(panel.names), LEADERS, 3))
    for name, leaders in frame.layout.leaders.items():
        for rank, (leader, lag, slope) in enumerate(leaders):
            if name in positions and leader in positions:
                table[positions[name], rank] = positions[leader], lag, slope

    origins = frame.origins[:, None]
    for rank in range(LEADERS):
        variables = table[frame.variables, rank, 0].astype(int)
        lags = table[frame.variables, rank, 1, None].astype(int)
        slopes = table[frame.variables, rank, 2, None]
        value = panel.at(variables, np.minimum(frame.rows - lags, origins - 1), frame.origins)
        before = panel.at(variables, origins - lags - np.arange(1, frame.span + 1), frame.origins)
        from_last = frame.raw[:, -1:] + slopes * (value - before[:, :1])
        from_level = frame.level[:, None] + slopes * (value - masked.mean(before)[:, None])
        frame.add(
            f"leader {rank + 1}",
            from_last=np.where(lags > 0, frame.scaled(from_last), np.nan),
            from_level=np.where(lags > 0, frame.scaled(from_level), np.nan),
            beyond_lag=np.where(lags > 0, (frame.steps - lags).clip(-1, 8), np.nan),
        )


def _analogues(frame: Frame, known: list[KnownValues]) -> None:
    """Soft nearest neighbours: the window's values on rows whose inputs were like the step's."""
    season = frame.layout.season
    length = frame.layout.lookback
    distance = np.zeros((*frame.rows.shape, length), np.float32)
    continuous = []
    for values in known:
        if values.coding.labels is None and values.coding.name not in frame.layout.discrete:
            continuous.append(values)
            continue
        # The more an input explains within this window, the more a mismatch costs.
        is_unusual = values.past != np.sort(values.past, 1)[:, length // 2, None]
        cost = 0.5 + 12 * _r_squared(is_unusual.astype(np.float32), frame.past)
        distance += (values.past[:, None] != values.now[..., None]) * cost[:, None, None]
    if continuous:
        distance += _weighted_distance(continuous, frame.past)
    age = np.where(np.isnan(frame.past), 1e4, np.linspace(1.5, 0, length))
    distance += age[:, None].astype(np.float32)

    distances = {"analogues": distance}
    if season > 1:
        phases = (frame.rows - frame.ends[:, None]) % season
        is_other_phase = phases[..., None] != np.arange(length) % season
        distances["analogues at phase"] = distance + np.float32(3 + np.log(season / 7)) * is_other_phase
    target = masked.zeroed(frame.past)[..., None]
    for name, distance in distances.items():
        least = distance.min(-1)
        weights = np.exp(least[..., None] - distance)
        total = weights.sum(-1)
        mean = (weights @ target)[..., 0] / total
        spread = np.sqrt(((weights @ target**2)[..., 0] / total - mean**2).clip(min=0))
        frame.add(name, mean=mean, spread=np.log(spread + 0.05), support=(np.log(total) - least).clip(min=-8))


def _weighted_distance(known: list[KnownValues], target: np.ndarray) -> np.ndarray:
    """(B, K, L): the squared distance of each step's inputs from each row's. An input counts by what it explains."""
    past = masked.zeroed(np.stack([values.past for values in known], -1))
    now = masked.zeroed(np.stack([values.now for values in known], -1))
    shares = np.stack([_r_squared(past[..., i], target) for i in range(len(known))], -1) + 0.02
    scale = np.sqrt(3 * shares / shares.sum(-1, keepdims=True) / (past.var(1) + 0.01))[:, None]
    past = past * scale
    now = now * scale
    return (now**2).sum(-1)[..., None] + (past**2).sum(-1)[:, None] - 2 * now @ past.transpose(0, 2, 1)


def _r_squared(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """(B,): the squared correlation of two arrays (B, L)."""
    x = masked.zeroed(x - masked.mean(x)[:, None])
    y = masked.zeroed(y - masked.mean(y)[:, None])
    return ((x * y).sum(1) ** 2 / ((x * x).sum(1) * (y * y).sum(1) + 1e-6)).astype(np.float32)
