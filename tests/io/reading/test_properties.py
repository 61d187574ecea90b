import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from pipeline.config.source import ReadOptions
from pipeline.io.reading import read_frame
from tests.io.reading import sheets
from tests.seeing import times_of

FREQUENCIES = ["s", "10s", "7min", "15min", "h", "6h", "D", "3D", "B", "W-WED", "2W-SUN", "28D"]
FREQUENCIES += ["MS", "ME", "BMS", "BME", "2MS", "6ME", "QS-FEB", "QE-DEC", "YS-JAN", "YE-JUN"]
starts = st.datetimes(pd.Timestamp("1975-01-01"), pd.Timestamp("2035-01-01")).map(
    lambda moment: pd.Timestamp(moment).floor("h")
)
cells = st.floats(allow_infinity=False) | st.floats(-5000, 5000).map(lambda number: round(number, 3))


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=60)
@given(
    values=arrays(float, st.tuples(st.integers(3, 30), st.integers(1, 4)), elements=cells),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|.", ",,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    pattern=st.sampled_from(["%Y-%m-%d %H:%M:%S", "%d.%m.%Y %H:%M", "%d %b %Y %H:%M"]),
    start=starts,
    backwards=st.booleans(),
)
def test_what_is_written_is_read_back_exactly(
    values, marks, encoding, pattern, start, backwards, read, holds
):
    values[0] = 0.25
    times = pd.date_range(start, periods=len(values), freq="h")
    frame = pd.DataFrame(values, times, [f"débit {i}" for i in range(values.shape[1])])
    text = frame[:: -1 if backwards else 1].to_csv(sep=marks[0], decimal=marks[1], date_format=pattern)
    holds(read(text.encode(encoding)), frame)


@settings(max_examples=150)
@given(
    frequency=st.sampled_from(FREQUENCIES),
    start=starts,
    zone=st.sampled_from([None, "America/New_York", "Asia/Kolkata"]),
    gaps=st.sets(st.integers(1, 58), max_size=12),
    seed=st.integers(0, 99),
)
def test_any_regular_grid_is_found_again_and_continued(frequency, start, zone, gaps, seed, holds):
    times = pd.date_range(start.replace(hour=9), periods=65, freq=frequency, tz=zone)
    frame = pd.DataFrame({"v": np.arange(60.0)}, times[:60])
    frame.iloc[list(gaps)] = np.nan
    table = read_frame(frame.dropna().sample(frac=1, random_state=seed), ReadOptions())
    holds(table, frame)
    assert list(table.clock.following(times_of(table)[-1], 5)) == list(times[60:])
    holds(read_frame(frame.dropna(), ReadOptions(frequency=table.clock.frequency)), frame)


@given(
    step=st.sampled_from(["min", "10min", "h", "D"]),
    reach=st.floats(0, 0.1),
    late=st.booleans(),
    seed=st.integers(0, 99),
)
def test_jitter_is_absorbed(step, reach, late, seed, holds):
    frame = pd.DataFrame({"v": np.arange(200.0)}, pd.date_range("2024-05-01", periods=200, freq=step))
    length = (frame.index[1] - frame.index[0]).total_seconds()
    errors = np.random.default_rng(seed).uniform(0 if late else -reach, reach, 200) * length
    holds(read_frame(frame.set_axis(frame.index + pd.to_timedelta(errors, "s")), ReadOptions()), frame)


def _long(frame, pattern):
    cells = frame.set_axis(frame.index.strftime(pattern)).stack()
    return [["period", "item", "units"], *([*keys, value] for keys, value in cells.items())]


def _down(frame, pattern):
    return [["period", *frame], *([time.strftime(pattern), *row] for time, *row in frame.itertuples())]


def _years_among(frame, pattern):
    return _down(frame, pattern) + [
        [year, *sums] for year, *sums in frame.groupby(frame.index.year).sum().itertuples()
    ]


def _totals(frame, pattern):
    rows = sheets.with_total_column(sheets.across(frame, pattern))
    return [*rows, sheets.total_of(rows[1:])]


def _marked(frame, pattern):
    rows = _down(frame, pattern)
    return [*rows[:-2], *([*row[:-1], f"{row[-1]}*", "provisional"] for row in rows[-2:])]


def _outline(frame, pattern, compact):
    frame = frame.set_axis(frame.index.strftime(pattern))
    header = ["Row Labels", "Units"] if compact else ["Product", "Period", "Units"]
    return [header, *sheets.groups(((name, frame[[name]]) for name in frame), compact)]


WRITERS = {
    "a compact outline": lambda *given: _outline(*given, compact=True),
    "a tabular outline": lambda *given: _outline(*given, compact=False),
    "across with words": lambda frame, pattern: sheets.across(frame, f"{pattern} Act"),
    "wide": _down,
    "long": _long,
    "years among the rows": _years_among,
    "marks and remarks": _marked,
    "across": sheets.across,
    "across with totals": _totals,
    "across with codes": lambda *given: sheets.with_codes(_totals(*given)),
    "across with flags": lambda *given: sheets.with_flags(sheets.across(*given)),
    "across with subtotals": lambda frame, pattern: sheets.with_subtotal_columns(
        sheets.across(frame, pattern), frame
    ),
}
CLOCKS = [("MS", "%b %Y"), ("MS", "%Y-%m"), ("QS", "%Y-%m-%d"), ("W-MON", "%d %b %Y"), ("D", "%Y-%m-%d")]
CLOCKS += [("SMS", "%Y-%m-%d"), ("4W-SAT", "%d.%m.%Y")]


@pytest.mark.parametrize("layout", WRITERS)
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=15)
@given(
    shape=st.tuples(st.integers(2, 9), st.integers(14, 50)),
    clock=st.sampled_from(CLOCKS),
    start=starts,
    seed=st.integers(0, 999),
    decimals=st.integers(0, 2),
    zeros=st.sampled_from([0, 0.3]),
    separator=st.sampled_from([",", ";", "\t"]),
    in_report=st.booleans(),
)
def test_a_panel_in_any_layout_is_read_back(
    layout, shape, clock, start, seed, decimals, zeros, separator, in_report, read, holds
):
    frame = sheets.panel(*shape, clock[0], start.normalize(), seed) / 10**decimals
    blank = np.random.default_rng(seed).random(frame.shape) < zeros
    blank[[0, -2, -1]] = False
    rows = WRITERS[layout](frame.mask(blank), clock[1])
    if in_report:
        rows = [["Our report"], ["site", "height"], ["roof", 12], ["yard", 0], [], ["Sales"], *rows]
    table = read(sheets.as_csv(rows, separator), blank="zero" if zeros else None)
    holds(table, frame.mask(blank, 0).round(decimals))
