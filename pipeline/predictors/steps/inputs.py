"""Features from known, static and past inputs, from holidays, and from variables that lead."""

import numpy as np
import pandas as pd

from pipeline.data import masked
from pipeline.data.panel import Input, WindowSet
from pipeline.predictors.coding import Coding
from pipeline.predictors.steps.analogues import add_analogues
from pipeline.predictors.steps.effects import CYCLES, ordinary_size, pooled_share
from pipeline.predictors.steps.frame import Frame, squashed
from pipeline.predictors.steps.leaders import LEADERS

_MOST_REGRESSED = 24
_RIDGE = 4.0


def add_all(frame: Frame) -> None:
    panel, layout = frame.panel, frame.layout
    columns = {one.name: one for one in (*panel.known, *panel.static)}
    known = [(coding, *_known(frame, coding, columns[coding.name])) for coding in layout.inputs.known]
    if numbers := [(past, now) for coding, past, now in known if coding.labels is None][:_MOST_REGRESSED]:
        _local_effects(frame, *(np.stack(part, -1) for part in zip(*numbers, strict=True)))
    if known and layout.version == 1:
        add_analogues(frame, known)
    if layout.effects:
        _pooled_effects(frame)
    for coding in layout.inputs.static:
        _plain(frame, coding, coding.apply(columns[coding.name], columns[coding.name].values[frame.series]))
    for coding, column in zip(layout.inputs.holidays, panel.holidays, strict=True):
        _holiday(frame, coding, column)
    for labels, own in ((layout.variables, panel.names), (layout.columns, panel.columns)):
        if labels:
            frame.add_category(pd.Index(labels).get_indexer(own)[frame.variables], len(labels))
    for coding in layout.inputs.past:
        _past_input(frame, coding.name)
    if layout.leaders:
        _leaders(frame)


def _plain(frame: Frame, coding: Coding, values: np.ndarray) -> None:
    if coding.labels is None:
        frame.add(values)
    else:
        frame.add_category(values, len(coding.labels))


def _known(frame: Frame, coding: Coding, column: Input) -> tuple[np.ndarray, np.ndarray]:
    """Also give the input back, over the window (B, L) and at the steps (B, K)."""
    season, limit = frame.layout.season, (frame.origins + frame.panel.horizon - 1)[:, None]

    def at(rows: np.ndarray) -> np.ndarray:
        shape = (-1,) + (1,) * (rows.ndim - 1)
        values = column.values[frame.series.reshape(shape), rows.clip(min=0)]
        return coding.apply(column, np.where(rows < 0, np.nan, values))

    now, past = at(frame.rows), at(frame.ends[:, None] + np.arange(-frame.layout.lookback, 0))
    if coding.name in frame.layout.minor:
        return past, now
    before, after = at(frame.rows - 1), at(np.minimum(frame.rows + 1, limit))
    _plain(frame, coding, now)
    if coding.labels is not None:
        alike = past[:, None] == now[..., None]
        frame.add(
            masked.mean(np.where(alike, frame.past[:, None], np.nan)), alike[..., -frame.span :].mean(-1)
        )
        frame.add(before == now, after == now)
        return past, now
    recent = masked.mean(past[:, -frame.span :])[:, None]
    frame.add(now - recent, now - masked.mean(past)[:, None], before - now, after - now)
    if season == 1:
        frame.add(now - past[:, -1:])
    else:
        earlier = at(frame.same_phase(season, min(frame.layout.lookback // season, 8))[0])
        frame.add(now - earlier[..., 0], now - masked.mean(earlier), past[:, -1] - recent[:, 0])
        trailing = np.arange(0, season, max(season // 8, 1))
        frame.add(masked.mean(at(frame.rows[..., None] - trailing)) - recent)
    if "week" in frame.layout.long_seasons:
        frame.add(now - at(frame.same_phase(frame.layout.long_seasons["week"][0], 1)[0])[..., 0])
    return past, now


def _local_effects(frame: Frame, past: np.ndarray, now: np.ndarray) -> None:
    """What a regression within the window makes of the inputs (B, L, I) and (B, K, I): this series' own response."""
    season, count = frame.layout.season, len(past)
    both = np.concatenate([past, frame.past[..., None]], -1).reshape(count, -1, season, past.shape[-1] + 1)
    usual = masked.mean(both.transpose(0, 2, 3, 1))
    centred = masked.zeroed(both - usual[:, None]).reshape(count, -1, both.shape[-1])
    centred *= ~np.isnan(frame.past)[..., None]
    moments = centred.transpose(0, 2, 1) @ centred
    gram, cross = moments[:, :-1, :-1], moments[:, :-1, -1:]
    ridge = (0.05 * np.einsum("bii->bi", gram) + _RIDGE * 0.25)[:, None] * np.eye(
        gram.shape[1], dtype=np.float32
    )
    slopes = np.linalg.solve(gram + ridge, cross)
    at_phase = np.take_along_axis(usual, ((frame.rows - frame.ends[:, None]) % season)[..., None], 1)
    effect = (masked.zeroed(now - at_phase[..., :-1]) @ slopes)[..., 0]
    residual = np.where(np.isnan(frame.past), np.nan, centred[..., -1] - (centred[..., :-1] @ slopes)[..., 0])
    left = masked.mean(residual[:, -frame.span :])
    explained = masked.ratio((slopes * cross).sum((1, 2)), moments[:, -1, -1])
    fitted = at_phase[..., -1] + effect
    frame.add(effect, fitted, fitted + left[:, None], left, masked.latest(residual), explained)


def _pooled_effects(frame: Frame) -> None:
    """The usual value at the step's phase, moved by what such inputs have done anywhere and at any time."""
    layout, earlier = frame.layout, frame.same_phase(frame.layout.season, CYCLES)[0]
    values, rows = frame.at(earlier), np.concatenate([frame.rows[..., None], earlier], -1)
    share = pooled_share(frame.panel, layout.inputs, layout.effects, frame.variables, rows, np.isnan(values))
    usual = masked.mean(values)
    moved = frame.scaled(usual + share * np.where(np.isnan(frame.unit)[:, None], ordinary_size(values), 1))
    frame.add(share, moved, moved - frame.scaled(usual))


def _holiday(frame: Frame, coding: Coding, column: Input) -> None:
    clock = frame.panel.timeline_of[frame.series][:, None]
    _plain(frame, coding, coding.apply(column, column.values[clock, frame.rows]))
    if column is frame.panel.holidays[0]:
        # A holiday among the rows that the other features look at has bent those.
        frame.add(
            column.values[clock, (frame.ends[:, None] - np.arange(1, frame.span + 1)).clip(min=0)].mean(1)
        )
        for length in (frame.layout.season, *(one[0] for one in frame.layout.long_seasons.values())):
            frame.add(column.values[clock, frame.same_phase(length, 1)[0][..., 0].clip(min=0)])


def _past_input(frame: Frame, name: str) -> None:
    """The series' own column of this name: where it stands in its own window."""
    panel, variables = frame.panel, frame.panel.column(name)[frame.series]
    past = panel.history(WindowSet(variables, frame.ends), frame.layout.lookback)
    past = np.where(variables[:, None] >= 0, past - masked.mean(past)[:, None], np.nan)
    past = squashed(masked.ratio(past, masked.mean(np.abs(past))[:, None]))
    last, span = masked.latest(past), frame.span
    frame.add(last, masked.mean(past[:, -span:]), last - past[:, -1 - frame.layout.season])


def _leaders(frame: Frame) -> None:
    """What each leader's known moves since the last target imply for the step."""
    panel, place = frame.panel, {name: i for i, name in enumerate(frame.panel.names)}
    table = np.zeros((len(panel.names), LEADERS, 3))
    for name, leaders in frame.layout.leaders.items():
        for rank, (leader, lag, slope) in enumerate(leaders):
            if name in place and leader in place:
                table[place[name], rank] = place[leader], lag, slope
    origins = frame.origins[:, None]
    for own in table[frame.variables].transpose(1, 2, 0):
        leader, lag, slope = own[0].astype(int), own[1].astype(int)[:, None], own[2][:, None]
        value = panel.at(leader, np.minimum(frame.rows - lag, origins - 1), frame.origins)
        before = panel.at(leader, origins - lag - np.arange(1, frame.span + 1), frame.origins)
        for base, own_base in (
            (before[:, :1], frame.raw[:, -1:]),
            (masked.mean(before)[:, None], frame.level[:, None]),
        ):
            frame.add(np.where(lag > 0, frame.scaled(own_base + slope * (value - base)), np.nan))
        frame.add(np.where(lag > 0, (frame.steps - lag).clip(-1, 8), np.nan))
