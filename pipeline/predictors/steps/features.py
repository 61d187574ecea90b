"""The features of a step: from its own variable's past, the clock, the inputs and other variables."""

import numpy as np
import pandas as pd

from pipeline.data import masked
from pipeline.data.panel import Panel, WindowSet
from pipeline.predictors.steps import inputs
from pipeline.predictors.steps.frame import Frame, Rows, squashed
from pipeline.predictors.steps.layout import FeatureSet


def features(panel: Panel, layout: FeatureSet, windows: WindowSet, steps: np.ndarray) -> Rows:
    """For windows (B,) and some steps (B, K) of each, counted from 0."""
    frame = Frame(panel, layout, windows, steps)
    _window(frame)
    if layout.season > 1:
        _season(frame)
    for name, (length, cycles) in layout.long_seasons.items():
        _long_season(frame, length, cycles, by_date=name == "date")
    if layout.monthly:
        _month(frame)
    _calendar(frame)
    inputs.add_all(frame)
    return frame.finish()


def _log_ratio(size: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return np.log(size / scale + 0.02)


def _window(frame: Frame) -> None:
    past, raw, season, span = frame.past, frame.raw, frame.layout.season, frame.span
    ahead = frame.rows - frame.ends[:, None] + 1
    frame.add(np.log(ahead), np.minimum(ahead, 2 * frame.panel.horizon) / frame.panel.horizon)
    frame.add(*masked.carried(past[:, -span - 4 :])[:, -4:].T)
    spans = (
        (span // 2, span, 2 * span, 4 * span)
        if season == 1
        else (max(season // 4, 2), 2 * season, 4 * season)
    )
    frame.add(*(masked.mean(past[:, -rows:]) for rows in (*spans, past.shape[1])))
    frame.add(
        *masked.quantiles(past, [0, 0.25, 0.5, 0.75, 1]).T,
        *masked.quantiles(past[:, -2 * span :], [0, 0.5, 1]).T,
    )
    frame.add(*frame.scaled(masked.quantiles(frame.long_run, [0.1, 0.5, 0.9])).T)
    zeros = np.where(np.isnan(raw), np.nan, raw == 0).astype(np.float32)
    frame.add(masked.mean(zeros), masked.mean(zeros[:, -span:]), np.log1p((zeros[:, ::-1] != 1).argmax(1)))
    frame.add(np.arcsinh(frame.level / frame.scale), np.log1p(masked.count(raw)))
    # For counts the unit matters: two sales a day vary more than two hundred, and never by half of one.
    whole = ~(raw[:, -span:] % 1 > 0).any(1)
    frame.add(np.where(whole, np.log(frame.scale).clip(-3, 3), 3))
    for lag in {1, season}:
        sizes = np.abs(masked.changes(raw, lag))
        frame.add(
            *(_log_ratio(masked.mean(sizes[:, -rows:]), frame.scale) for rows in (2 * span, sizes.shape[1]))
        )
    frame.add(_log_ratio(frame.usual, frame.scale))
    # Where the recent and the whole window's trends would lead.
    for rows in (3 * span, past.shape[1]):
        slope = masked.mean(masked.changes(raw, season)[:, -rows:]) / season / frame.scale
        frame.add(squashed(slope[:, None] * (ahead + (season - 1) / 2)))


def _season(frame: Frame) -> None:
    season = frame.layout.season
    cycles = min(frame.layout.lookback // season, 8)
    rows, _ = frame.same_phase(season, cycles)
    values = frame.at(rows)
    scaled = frame.scaled(values)
    usual = masked.mean(scaled)
    frame.add(*np.moveaxis(scaled[..., :3], 2, 0), usual, masked.mean(scaled[..., :3]))
    frame.add(*np.moveaxis(masked.quantiles(scaled, [0, 0.5, 1]), 2, 0))
    frame.add(np.log(masked.mean(np.abs(scaled - usual[..., None])) + 0.05))
    # The phase's departure from its own cycle's mean, at today's level: added, and multiplied.
    means = masked.mean(frame.raw[:, -cycles * season :].reshape(-1, cycles, season))[:, None, ::-1]
    level = frame.level[:, None]
    frame.add(frame.scaled(level + masked.mean(values - means)))
    frame.add(frame.scaled(level + masked.mean((values - means)[..., :2])))
    frame.add(frame.scaled(level * masked.ratio(masked.mean(values), masked.mean(means)).clip(0, season)))
    if season > 7:
        frame.add(*(masked.mean(frame.scaled(frame.at(rows + side))) for side in (-1, 1)))
    # How far the latest rows lie from what is usual at their phases.
    window = frame.past[:, -cycles * season :].reshape(-1, cycles, season)
    anomaly = window[:, -1] - masked.mean(window[:, :-1].transpose(0, 2, 1))
    last = masked.latest(anomaly)
    frame.add(last, masked.mean(anomaly[:, -3:]), usual + last[:, None])


def _long_season(frame: Frame, length: float, cycles: int, by_date: bool) -> None:
    """The values whole cycles back, as they were and moved by how the level has changed since."""
    rows, back = frame.same_phase(length, cycles)
    if by_date and frame.panel.horizon < length:
        rows = frame.same_date(12 * np.arange(1, cycles + 1))
    span = min(frame.span * (1 if length < 300 and frame.layout.season > 1 else 2), 336)
    sample = np.arange(1, span + 1, max(span // 24, 1) | 1)
    lags = np.rint(np.arange(1, cycles + 2 + frame.panel.horizon // round(length)) * length).astype(int)
    before = masked.mean(frame.at(frame.ends[:, None, None] - lags[:, None] - sample))
    turn = (np.rint(back / length).astype(int) - 1).clip(max=len(lags) - 1)
    then = np.take_along_axis(before[:, None], turn, 2)
    now = masked.mean(frame.at(frame.ends[:, None] - sample))[:, None, None]
    growth = masked.ratio(np.where(now > 0, now, np.nan), then).clip(0.2, 5)
    positive = ~(frame.raw < 0).any(1).reshape(-1, 1, 1) & ~np.isnan(growth)

    def moved(values: np.ndarray) -> np.ndarray:
        return frame.scaled(np.where(positive, values * growth, values + now - then))

    values = frame.at(rows)
    near = masked.mean(
        frame.at(rows[..., None] + np.arange(-3, 4) * (frame.layout.season if length > 1000 else 1))
    )
    frame.add(
        frame.scaled(values[..., 0]),
        moved(values)[..., 0],
        masked.mean(moved(near)),
        frame.scaled(then[..., 0]),
    )
    frame.add(masked.mean(frame.scaled(values) - frame.scaled(near)))
    if cycles > 1:
        frame.add(
            masked.quantiles(frame.scaled(values), [0.5])[..., 0],
            masked.quantiles(moved(values), [0.5])[..., 0],
        )


def _month(frame: Frame) -> None:
    """How this day of the last months stood out from the same weekday before and after it, as a payday does."""
    rows, week = frame.same_date(np.arange(1, 5 + frame.panel.horizon // 30)), frame.layout.season
    values, around = (
        frame.scaled(frame.at(rows)),
        frame.scaled(frame.at(rows[..., None] + np.array([-week, week]))),
    )
    frame.add(masked.quantiles(values - masked.mean(around), [0.5])[..., 0])


def _calendar(frame: Frame) -> None:
    names, panel = frame.layout.calendar, frame.panel
    if not names:
        return
    length = len(panel.timelines[0])
    wanted = panel.timeline_of[frame.series][:, None] * length + np.c_[frame.rows, frame.origins - 1]
    places, inverse = np.unique(wanted, return_inverse=True)
    times = pd.DatetimeIndex(panel.timelines[0].append(panel.timelines[1:]))[places].tz_localize(None)
    step, origin = inverse.reshape(wanted.shape)[:, :-1], inverse.reshape(wanted.shape)[:, -1]

    def circle(share: np.ndarray, where: np.ndarray) -> None:
        frame.add(np.sin(2 * np.pi * share)[where], np.cos(2 * np.pi * share)[where])

    if "day" in names:
        share = (times.hour * 60 + times.minute).to_numpy() / 1440
        frame.add(share[step])
        circle(share, step)
        circle(share, origin)
        frame.add_category(times.hour.to_numpy()[step], 24)
    if "week" in names:
        frame.add_category(times.day_of_week.to_numpy()[step], 7)
        if "day" in names:
            frame.add_category(times.day_of_week.to_numpy()[origin], 7)
    if "month" in names:
        day, left = times.day.to_numpy(), (times.days_in_month - times.day).to_numpy()
        frame.add(day[step], (day == 1)[step], np.minimum(left, 3)[step])
    if "working days" in names:
        # Invoices and wages go by the month's first and last working day, whatever their dates.
        days = times.to_numpy().astype("datetime64[D]")
        month = days.astype("datetime64[M]")
        since, until = np.busday_count(month, days), np.busday_count(days + 1, month + 1)
        frame.add(*((np.is_busday(days) & (count == 0))[step] for count in (since, until)))
    if "year" in names:
        share = times.day_of_year.to_numpy() - (times.is_leap_year & (times.month > 2))
        frame.add(share[step] / 365)
        circle(share / 365, step)
        frame.add_category(times.month.to_numpy()[step] - 1, 12)
