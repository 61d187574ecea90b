"""The geometry of charts, which templates/parts.html draws.

Lines live in a square that stretches to fit, and labels are placed by percentage. The browser therefore sets
all text, in any script and at one size, however wide the page is.
"""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike
from PIL import Image

SIDE = 1000
_COLUMNS = 200
# The width of a letter, in percent of the narrowest plot.
_LETTER = 3.2
_DATE_FORMATS = ["%Y", "%b", "%b %d", "%H:%M", "%H:%M", "%S.%f"]
_ROUND_DATE_FORMATS = ["", "%Y", "%b %d", "%b %d", "%H:%M", "%H:%M"]

Tick = tuple[float, str]
"""A percentage of the way along an axis, and its label."""


@dataclass(frozen=True)
class Line:
    """A series, or with `upper` the band between two. `style` names CSS classes, and `label` enters the legend."""

    x: pd.Index
    y: ArrayLike
    style: str
    label: str = ""
    upper: ArrayLike | None = None

    @property
    def is_dot(self) -> bool:
        return self.upper is None and np.isfinite(np.asarray(self.y, float)).sum() == 1


@dataclass(frozen=True)
class Chart:
    paths: list[tuple[Line, str]]
    x_ticks: list[Tick]
    y_ticks: list[Tick]
    shades: list[tuple[float, float]] = field(default_factory=list)
    """The left edge and the width of each shaded stretch, in percent."""


@dataclass(frozen=True)
class _Axis:
    low: float
    high: float

    @classmethod
    def around(cls, values: np.ndarray, margin: float) -> "_Axis":
        finite = values[np.isfinite(values)]
        low = float(finite.min()) if len(finite) else 0.0
        high = float(finite.max()) if len(finite) else 1.0
        flat = high - low <= 1e-12 * abs(high)
        room = max(abs(high) / 1e6, 1.0) if flat else (high - low) * margin
        return cls(low - room, high + room)

    def share(self, values: ArrayLike) -> np.ndarray:
        return (np.asarray(values, float) - self.low) / (self.high - self.low)

    def ticks(self, values: ArrayLike, labels: Sequence[str]) -> list[Tick]:
        places = (100 * self.share(values)).round(1).tolist()
        return [(place, label) for place, label in zip(places, labels, strict=True) if 0 <= place <= 100]

    def number_ticks(self, whole: bool = False) -> list[Tick]:
        locator = MaxNLocator(5, steps=[1, 2, 5, 10], integer=whole, min_n_ticks=1 if whole else 3)
        values = np.asarray(locator.tick_values(self.low, self.high))
        return self.ticks(values, _number_labels(values))


def chart(lines: Sequence[Line], shaded: Sequence[pd.Index] = (), from_zero: bool = False) -> Chart:
    """Lines over shared axes, the last on top. Each of `shaded` is the two ends of a stretch of x."""
    heights = [np.asarray(y, float) for line in lines for y in (line.y, line.upper) if y is not None]
    across = _Axis.around(np.concatenate([_numeric(line.x) for line in lines]), 0.01)
    up = _Axis.around(np.concatenate(heights), 0.06)
    if from_zero:
        up = _Axis(0, up.high)
    edges = [(100 * across.share(_numeric(ends))).round(2) for ends in shaded]
    return Chart(
        [(line, _path(line, across, up)) for line in lines],
        _x_ticks(across, lines[0].x),
        up.number_ticks(),
        [(float(left), round(float(right - left), 2)) for left, right in edges],
    )


def _numeric(x: pd.Index) -> np.ndarray:
    if not isinstance(x, pd.DatetimeIndex):
        return x.to_numpy(float)
    return dates.date2num((x.tz_convert(None) if x.tz else x).to_numpy())


def _x_ticks(axis: _Axis, x: pd.Index) -> list[Tick]:
    if not isinstance(x, pd.DatetimeIndex):
        return axis.number_ticks(whole=True)
    zone = x.tz or "UTC"
    locator = dates.AutoDateLocator(zone, minticks=2, maxticks=7)
    values = locator.tick_values(*dates.num2date([axis.low, axis.high], zone))
    formatter = dates.ConciseDateFormatter(
        locator, zone, formats=_DATE_FORMATS, zero_formats=_ROUND_DATE_FORMATS, usetex=False
    )
    return _spaced(axis.ticks(values, formatter.format_ticks(list(values))))


def _spaced(ticks: list[Tick]) -> list[Tick]:
    """Ticks whose labels do not touch, counted outwards from the longest label, which names the day or year."""
    if not ticks:
        return []
    kept = [max(ticks, key=lambda tick: len(tick[1]))]
    gap = _LETTER * len(kept[0][1])
    for tick in sorted(ticks, key=lambda tick: abs(tick[0] - kept[0][0])):
        if all(abs(tick[0] - place) >= gap for place, _ in kept):
            kept.append(tick)
    return sorted(kept)


def _number_labels(values: np.ndarray) -> list[str]:
    """Evenly spaced numbers, with as few digits as tell them apart."""
    largest = np.abs(values).max()
    step = np.ptp(values) / max(len(values) - 1, 1) or 1
    if not 1e-4 < largest < 1e15:
        digits = max(int(np.log10(largest / step or 1)), 0) + 2
        return [f"{value:.{digits}g}" for value in values]
    units = ((1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k"))
    fitting = (pair for pair in units if largest >= max(pair[0], 1e4) and step >= pair[0] / 10)
    unit, suffix = next(fitting, (1, ""))
    decimals = max(-int(np.floor(np.log10(step / unit) + 1e-6)), 0)
    return [f"{value / unit:z,.{decimals}f}{suffix if value else ''}" for value in values]


def _path(line: Line, across: _Axis, up: _Axis) -> str:
    x = across.share(_numeric(line.x))
    if line.upper is None:
        runs = _runs(x, up.share(line.y))
        # A line of no length still shows its round cap, so a value between two gaps is a dot.
        return "".join(f"M{run[0]}h0" if len(run) == 1 else f"M{' '.join(run)}" for run in runs)
    lower = up.share(line.y)
    upper = up.share(line.upper)
    if len(x) == 1:
        x = x + np.array([-0.01, 0.01])
        lower = lower.repeat(2)
        upper = upper.repeat(2)
    sides = zip(_runs(x, lower), _runs(x, upper), strict=True)
    return "".join(f"M{' '.join(below + above[::-1])}Z" for below, above in sides)


def _runs(x: np.ndarray, y: np.ndarray) -> list[list[str]]:
    """The points of each unbroken stretch. Of those in one column of the plot, the lowest and highest stay."""
    points = pd.DataFrame({"x": x, "y": y, "run": np.cumsum(~np.isfinite(y))})[np.isfinite(y)]
    if len(points) > 2 and len(points) > 2 * _COLUMNS * np.ptp(x):
        columns = points.groupby((points["x"] * _COLUMNS).astype(int))["y"]
        points = points.loc[np.unique([*columns.idxmin(), *columns.idxmax(), *points.index[[0, -1]]])]
    runs: dict[float, list[str]] = {}
    for across, height, run in points.to_numpy().tolist():
        runs.setdefault(run, []).append(f"{SIDE * across:.0f},{SIDE * (1 - height):z.0f}")
    return list(runs.values())


def heatmap(cells: np.ndarray) -> str:
    """Values from -1 (blue) through 0 or NaN (clear) to 1 (orange) as a PNG's data URI, a pixel to a cell."""
    cells = np.nan_to_num(cells).clip(-1, 1)[..., None]
    colours = np.where(cells < 0, (37, 99, 235), (222, 96, 30))
    # Sixteen shades look the same as 256, and compress far better.
    pixels = np.concatenate([colours, 17 * np.round(15 * np.abs(cells))], -1).astype(np.uint8)
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, "PNG")
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()
