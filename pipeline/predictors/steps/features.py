"""The features of a step that come from its own variable's past and from the clock.

Stored models read features by name. So a feature never changes its meaning: a better one gets a name of its own.
"""

import numpy as np

from pipeline.data import masked
from pipeline.data.panel import Panel, WindowSet
from pipeline.predictors.steps.feature_set import FeatureSet
from pipeline.predictors.steps.frame import Frame, Rows
from pipeline.predictors.steps.input_features import add_input_features
from pipeline.predictors.steps.transforms import squashed


def features(panel: Panel, layout: FeatureSet, windows: WindowSet, steps: np.ndarray) -> Rows:
    """For windows (B,) and some steps (B, K) of each, counted from 0."""
    frame = Frame(panel, layout, windows, steps)
    _levels(frame)
    _movements(frame)
    if layout.season > 1:
        _season(frame)
    for name, (length, cycles) in layout.long_seasons.items():
        _long_season(frame, name, length, cycles)
    if layout.monthly:
        _day_of_month(frame)
    if layout.calendar:
        _calendar(frame)
    add_input_features(frame)
    return frame.finish()


def _levels(frame: Frame) -> None:
    """How far ahead the step is, and where the window's values lie."""
    past = frame.past
    span = frame.span
    season = frame.layout.season
    horizon = frame.panel.horizon
    frame.add("ahead", log=np.log(frame.ahead), share=np.minimum(frame.ahead, 2 * horizon) / horizon)

    last = masked.carried(past[:, -span - 4 :])
    frame.add("window", lag_4=last[:, -4], lag_3=last[:, -3], lag_2=last[:, -2], lag_1=last[:, -1])

    def mean_of_last(rows: int) -> np.ndarray:
        return masked.mean(past[:, -rows:])

    if season == 1:
        frame.add("mean", half_span=mean_of_last(span // 2), span=mean_of_last(span))
        frame.add("mean", two_spans=mean_of_last(2 * span), four_spans=mean_of_last(4 * span))
    else:
        frame.add("mean", quarter_season=mean_of_last(max(season // 4, 2)))
        frame.add("mean", two_seasons=mean_of_last(2 * season), four_seasons=mean_of_last(4 * season))
    frame.add("mean", window=masked.mean(past))

    least, low, median, high, most = masked.quantiles(past, [0, 0.25, 0.5, 0.75, 1]).T
    frame.add("window", min=least, q25=low, median=median, q75=high, max=most)
    least, median, most = masked.quantiles(past[:, -2 * span :], [0, 0.5, 1]).T
    frame.add("recent", min=least, median=median, max=most)
    low, median, high = frame.scaled(masked.quantiles(frame.long_run, [0.1, 0.5, 0.9])).T
    frame.add("long run", q10=low, median=median, q90=high)

    is_zero = np.where(np.isnan(frame.raw), np.nan, frame.raw == 0).astype(np.float32)
    frame.add(
        "zeros",
        share=masked.mean(is_zero),
        recent_share=masked.mean(is_zero[:, -span:]),
        run=np.log1p((is_zero[:, ::-1] != 1).argmax(1)),
    )
    # For counts the unit matters: two sales a day vary more than two hundred, and never by half of one.
    is_count = ~(frame.raw[:, -span:] % 1 > 0).any(1)
    frame.add(
        "window",
        level=np.arcsinh(frame.level / frame.scale),
        observed=np.log1p(masked.count(frame.raw)),
        unit=np.where(is_count, np.log(frame.scale).clip(-3, 3), 3),
    )


def _movements(frame: Frame) -> None:
    """How much the window moves, and where its trends would lead."""
    season = frame.layout.season

    def relative(size: np.ndarray) -> np.ndarray:
        return np.log(size / frame.scale + 0.02)

    for lag in {1, season}:
        sizes = np.abs(masked.changes(frame.raw, lag))
        recent_size = masked.mean(sizes[:, -2 * frame.span :])
        frame.add(f"change over {lag}", recent=relative(recent_size), window=relative(masked.mean(sizes)))
    frame.add("long run", spread=relative(frame.usual))

    changes = masked.changes(frame.raw, season)

    def trend(rows: int) -> np.ndarray:
        slope = masked.mean(changes[:, -rows:]) / season / frame.scale
        return squashed(slope[:, None] * (frame.ahead + (season - 1) / 2))

    frame.add("trend", recent=trend(3 * frame.span), window=trend(frame.layout.lookback))


def _season(frame: Frame) -> None:
    """The values at the step's phase in the last seasons."""
    season = frame.layout.season
    cycles = frame.cycles
    rows = frame.same_phase(season, cycles)
    values = frame.at(rows)
    scaled = frame.scaled(values)
    usual = masked.mean(scaled)
    frame.add("season", **{f"lag_{cycle + 1}": scaled[..., cycle] for cycle in range(min(cycles, 3))})
    frame.add("season", mean=usual, recent_mean=masked.mean(scaled[..., :3]))
    least, median, most = np.moveaxis(masked.quantiles(scaled, [0, 0.5, 1]), 2, 0)
    spread = np.log(masked.mean(np.abs(scaled - usual[..., None])) + 0.05)
    frame.add("season", min=least, median=median, max=most, spread=spread)

    # The phase's departure from its own cycle's mean, at today's level.
    cycle_means = masked.mean(frame.raw[:, -cycles * season :].reshape(-1, cycles, season))[:, None, ::-1]
    departures = values - cycle_means
    factor = masked.ratio(masked.mean(values), masked.mean(cycle_means)).clip(0, season)
    level = frame.level[:, None]
    frame.add(
        "season",
        additive=frame.scaled(level + masked.mean(departures)),
        recent_additive=frame.scaled(level + masked.mean(departures[..., :2])),
        multiplicative=frame.scaled(level * factor),
    )
    if season > 7:
        frame.add(
            "season",
            phase_before=masked.mean(frame.scaled(frame.at(rows - 1))),
            phase_after=masked.mean(frame.scaled(frame.at(rows + 1))),
        )

    # How far the latest rows lie from what is usual at their phases.
    by_cycle = frame.past[:, -cycles * season :].reshape(-1, cycles, season)
    anomaly = by_cycle[:, -1] - masked.mean(by_cycle[:, :-1].transpose(0, 2, 1))
    last = masked.latest(anomaly)
    frame.add("anomaly", last=last, recent=masked.mean(anomaly[:, -3:]), carried_on=usual + last[:, None])


def _long_season(frame: Frame, name: str, length: float, cycles: int) -> None:
    """The values whole cycles back, as they were and moved by how the level has changed since."""
    season = frame.layout.season
    horizon = frame.panel.horizon
    if name == "date" and horizon < length:
        rows = frame.same_date(12 * np.arange(1, cycles + 1))
    else:
        rows = frame.same_phase(length, cycles)

    # The level before the origin, and at the same time in each earlier cycle, from a sample of their rows.
    span = min(frame.span * (1 if length < 300 and season > 1 else 2), 336)
    sample = np.arange(1, span + 1, max(span // 24, 1) | 1)
    lags = np.rint(np.arange(1, cycles + 2 + horizon // round(length)) * length).astype(int)
    earlier_levels = masked.mean(frame.at(frame.ends[:, None, None] - lags[:, None] - sample))
    cycle = (frame.cycles_back(length, cycles) - 1).clip(max=len(lags) - 1)
    level_then = np.take_along_axis(earlier_levels[:, None], cycle, 2)
    level_now = masked.mean(frame.at(frame.ends[:, None] - sample))[:, None, None]
    growth = masked.ratio(np.where(level_now > 0, level_now, np.nan), level_then).clip(0.2, 5)
    is_positive = ~(frame.raw < 0).any(1).reshape(-1, 1, 1) & ~np.isnan(growth)

    def moved(values: np.ndarray) -> np.ndarray:
        return frame.scaled(np.where(is_positive, values * growth, values + level_now - level_then))

    values = frame.at(rows)
    neighbours = np.arange(-3, 4) * (season if length > 1000 else 1)
    nearby = masked.mean(frame.at(rows[..., None] + neighbours))
    frame.add(
        f"last {name}",
        value=frame.scaled(values[..., 0]),
        moved=moved(values)[..., 0],
        nearby_moved=masked.mean(moved(nearby)),
        level=frame.scaled(level_then[..., 0]),
        departure=masked.mean(frame.scaled(values) - frame.scaled(nearby)),
    )
    if cycles > 1:
        frame.add(f"last {name}", median=_median(frame.scaled(values)), median_moved=_median(moved(values)))


def _day_of_month(frame: Frame) -> None:
    """How this day of the last months stood out from the same weekday before and after it, as a payday does."""
    week = frame.layout.season
    rows = frame.same_date(np.arange(1, 5 + frame.panel.horizon // 30))
    values = frame.scaled(frame.at(rows))
    around = frame.scaled(frame.at(rows[..., None] + np.array([-week, week])))
    frame.add("last months", departure=_median(values - masked.mean(around)))


def _median(values: np.ndarray) -> np.ndarray:
    return masked.quantiles(values, [0.5])[..., 0]


def _calendar(frame: Frame) -> None:
    cycles = frame.layout.calendar
    timelines = frame.panel.timelines
    # Many windows share their times, so each time is looked up once.
    wanted = frame.timeline[:, None] * len(timelines[0]) + np.c_[frame.rows, frame.origins - 1]
    distinct, positions = np.unique(wanted, return_inverse=True)
    times = frame.panel.joined_timelines()[distinct].tz_localize(None)
    step = positions.reshape(wanted.shape)[:, :-1]
    origin = positions.reshape(wanted.shape)[:, -1]

    if "day" in cycles:
        share = (times.hour * 60 + times.minute).to_numpy() / 1440
        sine = np.sin(2 * np.pi * share)
        cosine = np.cos(2 * np.pi * share)
        frame.add("time of day", share=share[step], sin=sine[step], cos=cosine[step])
        frame.add("time of day", origin_sin=sine[origin], origin_cos=cosine[origin])
        frame.add_category("hour", times.hour.to_numpy()[step], 24)
    if "week" in cycles:
        frame.add_category("weekday", times.day_of_week.to_numpy()[step], 7)
        if "day" in cycles:
            frame.add_category("weekday of origin", times.day_of_week.to_numpy()[origin], 7)
    if "month" in cycles:
        day = times.day.to_numpy()
        days_left = (times.days_in_month - times.day).to_numpy()
        frame.add("month", day=day[step], is_first=(day == 1)[step], days_left=np.minimum(days_left, 3)[step])
    if "working days" in cycles:
        # Invoices and wages go by the month's first and last working day, whatever their dates.
        dates = times.to_numpy().astype("datetime64[D]")
        month = dates.astype("datetime64[M]")
        is_first = np.is_busday(dates) & (np.busday_count(month, dates) == 0)
        is_last = np.is_busday(dates) & (np.busday_count(dates + 1, month + 1) == 0)
        frame.add("working day", is_first=is_first[step], is_last=is_last[step])
    if "year" in cycles:
        share = (times.day_of_year.to_numpy() - (times.is_leap_year & (times.month > 2))) / 365
        angle = 2 * np.pi * share
        frame.add("time of year", share=share[step], sin=np.sin(angle)[step], cos=np.cos(angle)[step])
        frame.add_category("month", times.month.to_numpy()[step] - 1, 12)
