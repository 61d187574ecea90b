"""Charts put values where their axes say."""

import re

import numpy as np
import pandas as pd
import pytest

from pipeline.report import formats
from pipeline.report.charts import SIDE, Line, chart


def drawn(y, x=None):
    """The chart of one line, and its points in percent from the bottom left."""
    figure = chart([Line(pd.RangeIndex(len(y)) if x is None else x, y, "observed")])
    points = np.array(re.findall(r"(-?\d+),(-?\d+)", figure.paths[0][1]), float).reshape(-1, 2) * 100 / SIDE
    return figure, points[:, 0], 100 - points[:, 1]


def test_a_point_lies_at_the_ticks_of_its_coordinates():
    figure, x, y = drawn([0, 20, 40])
    assert {label: place for place, label in figure.x_ticks}["1"] == pytest.approx(x[1], abs=0.1)
    assert {label: place for place, label in figure.y_ticks}["40"] == pytest.approx(y[2], abs=0.1)


def test_dates_are_labelled_in_the_datas_own_zone():
    hours = pd.date_range("2024-03-09", periods=72, freq="h", tz="Asia/Tokyo")
    figure, x, _ = drawn(np.arange(72), hours)
    assert {label: place for place, label in figure.x_ticks}["Mar 10"] == pytest.approx(x[24], abs=0.1)


def test_a_gap_breaks_the_line_and_a_lone_value_is_a_dot():
    path = drawn([1, 2, np.nan, 3, np.inf, 4, 5])[0].paths[0][1]
    assert (path.count("M"), path.count("h0")) == (3, 1)


def test_a_long_line_is_thinned_but_keeps_its_spike():
    values = np.zeros(50_000)
    values[31_337] = 1
    _, x, y = drawn(values)
    assert len(x) < 500
    assert y.max() > 90
    assert x[y.argmax()] == pytest.approx(62.7, abs=0.5)


@pytest.mark.parametrize(
    "values", [[], [np.nan], [0, 0], [7], [1e-9, 3e-9], [1e9, 1e9 + 1], [-3e6, 4e6], [1e20, 1.001e20], [1e20]]
)
def test_any_range_gets_distinct_labels_and_stays_inside_the_plot(values):
    figure, _, y = drawn(values)
    labels = [label for _, label in figure.y_ticks]
    assert len(set(labels)) == len(labels) >= 2
    assert ((y >= 0) & (y <= 100)).all()


@pytest.mark.parametrize("frequency", ["ms", "s", "5min", "h", "D", "B", "W", "MS", "YS"])
@pytest.mark.parametrize("periods", [3, 37, 200])
@pytest.mark.filterwarnings("error")
def test_any_span_of_time_gets_labels(frequency, periods):
    figure, _, _ = drawn(np.arange(periods), pd.date_range("1999-12-30", periods=periods, freq=frequency))
    assert len({label for _, label in figure.x_ticks}) >= 2


def test_a_rare_gap_is_not_rounded_to_none():
    assert [formats.share(value, 1) for value in (0, 1e-6, 0.055)] == ["0.0%", "<0.1%", "5.5%"]
