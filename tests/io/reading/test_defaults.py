"""With no option, the reader is right or it stops and asks."""

import json
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from pipeline.config.source import ReadOptions, Source
from pipeline.errors import UserError
from pipeline.io.fetch import source_fingerprint
from pipeline.io.reading import read_frame, read_options_of
from tests.seeing import cells_of, times_of


def counts(rows=90, frequency="D", start="2024-03-04", seed=0, columns=("north", "south")):
    values = np.random.default_rng(seed).integers(40, 400, (rows, len(columns))).astype(float)
    return pd.DataFrame(
        values, pd.date_range(start, periods=rows, freq=frequency, name="time"), list(columns)
    )


def long(frame):
    return frame.rename_axis(columns="shop").stack().reset_index(name="units")


@pytest.mark.parametrize("code", [-9999, -999, -999.9, 9999, 65535, -32768, -200])
def test_a_code_for_missing_is_missing_unless_declared_a_number(code, frame, read, holds):
    frame.iloc[[3, 40, 41], 0] = code
    holds(read(frame.to_csv()), frame.replace(code, np.nan))
    holds(read(missing_value="none"), frame)


def test_two_codes_in_a_column_are_both_missing(frame, read, holds):
    frame.iloc[[3, 40], 0] = [-9999, -999]
    holds(read(frame.to_csv()), frame.replace([-9999, -999], np.nan))


@pytest.mark.parametrize("value", [999, -200, -99])
def test_a_good_day_or_a_refund_is_no_code(value, read, holds):
    sales = counts()
    sales.iloc[7, 0] = value
    holds(read(sales.to_csv()), sales)


def test_a_later_file_corrects_and_a_second_row_in_it_asks(tmp_path, read):
    sales = counts()
    (tmp_path / "days").mkdir()
    sales.to_csv(tmp_path / "days/1.csv")
    (sales[-3:] + 1).to_csv(tmp_path / "days/2.csv")
    assert cells_of(read(path="days")).sum() == sales.sum().sum() + 6
    pd.concat([sales[-3:], sales[-1:] + 1]).to_csv(tmp_path / "days/2.csv")
    with pytest.raises(UserError, match="--repeated"):
        read(path="days")


def test_a_level_is_averaged_and_an_amount_is_asked_about(read, holds):
    hours = counts(96, "h", columns=["temperature", "visits"])
    holds(
        read(hours.to_csv(), frequency="D", columns="temperature"),
        hours[["temperature"]].resample("D").mean(),
    )
    with pytest.raises(UserError, match="--resample sum"):
        read(frequency="D")


def test_blanks_ask_only_among_counts_that_are_never_zero(read, holds):
    sales = counts() % 9
    blanked = sales.where(sales > 2)
    with pytest.raises(UserError, match="--blank zero"):
        read(blanked.to_csv())
    with_a_zero = blanked.mask(sales == 0, 0)
    holds(read(with_a_zero.to_csv()), with_a_zero)
    outage = sales + 1
    outage.iloc[20:50] = np.nan
    holds(read(outage.to_csv()), outage)


@pytest.mark.parametrize("form", ["parquet", "csv"])
@pytest.mark.parametrize("keys", [["shop"], ["date"], ["shop", "date"], ["year", "month", "shop"]])
def test_a_partitioned_folder_has_its_keys_as_columns(form, keys, tmp_path, read, holds):
    sales = counts(12, start="2023-12-25", columns=["007", "a b/c"])
    rows = long(sales)
    times = rows["time"].dt
    if "date" in keys:
        rows = rows.drop(columns="time").assign(date=times.strftime("%F"))
    if "year" in keys:
        rows = rows.assign(year=times.year, month=times.month)
    table = pa.Table.from_pandas(rows, preserve_index=False)
    ds.write_dataset(table, tmp_path / "lake", format=form, partitioning=keys, partitioning_flavor="hive")
    (tmp_path / "lake/_SUCCESS").touch()
    panel = read(path="lake")
    holds(panel, sales)
    holds(read(path="lake", **panel.read_options), sales)


def write_parts(folder, parts):
    for name, rows in parts.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        rows.to_csv(folder / name)


def test_a_small_partition_is_a_series_and_batches_are_one(tmp_path, read, holds):
    sales = counts(columns=["units"])
    write_parts(tmp_path / "a", {"region=1/000000_0": sales, "region=2/000000_0": sales[:2] + 1})
    panel = read(path="a", kind="aligned")
    assert (panel.names, panel.integer_ids) == (["1", "2"], True)
    assert np.nansum(cells_of(panel), axis=0).tolist() == [sales["units"].sum(), sales["units"][:2].sum() + 2]
    write_parts(tmp_path / "b", {"batch=1/x.csv": sales[:50], "batch=2/x.csv": sales[50:]})
    holds(read(path="b"), sales)
    holds(read(path="a/region=1/000000_0"), sales)


def test_the_parts_of_a_partition_do_not_correct_one_another(tmp_path, read):
    sales = counts(columns=["units"])
    write_parts(tmp_path / "a", {"shop=x/part-0.csv": sales, "shop=x/part-1.csv": sales[:1] + 1})
    with pytest.raises(UserError, match="--repeated"):
        read(path="a")


def test_a_renamed_partition_is_a_change(tmp_path):
    write_parts(tmp_path / "a", {"shop=x/0.csv": counts()})
    before = source_fingerprint(Source(path="a"), tmp_path, tmp_path / "cache")
    (tmp_path / "a/shop=x").rename(tmp_path / "a/shop=y")
    assert source_fingerprint(Source(path="a"), tmp_path, tmp_path / "cache") != before


def prometheus(frame, label="instance"):
    result = [
        {
            "metric": {"__name__": "requests", "job": "api", "code": "200", label: name},
            "values": [[time.timestamp(), str(value)] for time, value in frame[name].items()],
        }
        for name in frame
    ]
    return json.dumps({"status": "success", "data": {"resultType": "matrix", "result": result}})


def test_prometheus_series_are_named_by_the_labels_that_differ(read, holds):
    cores = counts(40, "30s", columns=["0", "1", "2"]).tz_localize("UTC")
    cores.iloc[5, 1] = np.nan
    holds(read(prometheus(cores, "cpu")), cores)
    holds(read(prometheus(cores[["0"]])), cores[["0"]].set_axis(["value"], axis=1))


def test_units_are_converted_to_one_that_later_rows_keep(read):
    days = pd.date_range("2024-01-01", periods=4, name="time")
    cells = {"disk": ["512 MiB", "1.5 GiB", "", "0"], "wait": ["900ms", "1.25 s", "2 min", "500 µs"]}
    rows = pd.DataFrame(cells | {"seat": ["12A", "7C", "9A", "1B"]}, days)
    panel = read(rows.to_csv())
    np.testing.assert_allclose(cells_of(panel).T, [[512, 1536, np.nan, 0], [900, 1250, 120_000, 0.5]])
    later = read_frame(rows[1:].assign(disk="2 GiB"), ReadOptions(), like=read_options_of(panel))
    assert cells_of(later)[0].tolist() == [2048, 1250]
    assert cells_of(read(units=["disk=GiB"]))[:2, 0].tolist() == [0.5, 1.5]


def test_quantities_name_no_series(read, holds):
    memory = counts(200) % 60
    rows = long(memory)
    rows["units"] = rows["units"].map("{:.0f} MiB".format)
    holds(read(rows[["time", "units", "shop"]].to_csv(index=False)), memory)


def numbered_weeks(sundays):
    """A week that starts on a Sunday belongs to the year of its Wednesday."""
    wednesdays = sundays + pd.Timedelta(days=3)
    return pd.DataFrame({"year": wednesdays.year, "week": (wednesdays.day_of_year - 1) // 7 + 1})


@pytest.mark.parametrize("start", ["2007-05-06", "2014-06-01", "2015-06-07", "2025-03-02"])
@pytest.mark.parametrize("joined", [False, True])
def test_weeks_that_start_on_sunday_follow_one_another(start, joined, read, holds):
    cases = counts(110, "W-SUN", start)
    weeks = numbered_weeks(cases.index)
    if joined:
        weeks = pd.DataFrame({"week": 100 * weeks["year"] + weeks["week"]})
    rows = weeks.join(cases.reset_index(drop=True))
    panel = read(rows.to_csv(index=False))
    holds(panel, cases)
    later = read_frame(rows[-5:], ReadOptions(), like=read_options_of(panel))
    assert list(times_of(later)) == list(cases.index[-5:])


def with_labels(frame, random):
    """A word for each row, and some rows again with one or two other words."""
    again = frame.iloc[random.choice(len(frame), len(frame) // 4, replace=False)]
    words = random.choice(["clear", "cloudy"], len(frame))
    parts = [frame.assign(sky=words), again.assign(sky="mist"), again[::3].assign(sky="rain")]
    return pd.concat(parts).sort_index().to_csv()


def with_second_lines(frame, random):
    rows = random.choice(len(frame), random.integers(1, 4), replace=False)
    rest = frame.copy()
    rest.iloc[rows] -= 3
    return pd.concat([rest, 0 * frame.iloc[rows] + 3]).sort_index().to_csv()


def with_finer_rows(frame, _):
    later = frame.set_axis(frame.index + (frame.index[1] - frame.index[0]) / 2)
    return pd.concat([frame - 7, 0 * later + 7]).sort_index().to_csv()


def with_periods(frame, random):
    word = random.choice(["to", "-"])
    step = frame.index[1] - frame.index[0]
    return frame.set_axis([f"{time} {word} {time + step}" for time in frame.index]).to_csv()


def with_units(frame, _):
    cells = frame[1:].map(lambda value: f"{value:.0f} MiB" if value < 256 else f"{value / 1024} GiB")
    return pd.concat([frame[:1].map("{:.0f} MiB".format), cells]).to_csv()


def with_a_code(frame, random):
    """In one more row, which is empty in the clean file."""
    after = 2 * frame.index[-1].value - frame.index[-2].value
    return (
        frame.to_csv() + f"{pd.Timestamp(after)}" + f",{random.choice([-9999, -999, 99999])}" * frame.shape[1]
    )


CHANGES = {
    "a code for missing": with_a_code,
    "second lines": with_second_lines,
    "finer rows": with_finer_rows,
    "blank zeros": lambda frame, _: frame.replace(0, np.nan).to_csv(),
    "absent zeros": lambda frame, _: long(frame).query("units > 0").to_csv(index=False),
    "a repeating label": with_labels,
    "periods": with_periods,
    "units": with_units,
    "dates with spaces": lambda frame, _: frame.to_csv(date_format="%d %m %Y %H:%M"),
    "semicolons and words": lambda frame, _: frame.assign(**dict.fromkeys("abcde", "to be paid")).to_csv(
        sep=";"
    ),
    "a name too many": lambda frame, _: frame.to_csv(quoting=1).replace("\n", ',"Zone A"\n', 1),
    "a sentence": lambda frame, _: (
        f"What all our shops sold this year\n{frame.reset_index().to_string(index=False)}"
    ),
    "prometheus": lambda frame, _: prometheus(frame),
}
ANSWERS = {"second lines": "repeated=sum", "finer rows": "resample=sum"}
ANSWERS |= {"blank zeros": "blank=zero", "absent zeros": "absent=zero"}


@pytest.mark.parametrize("change", CHANGES)
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=12)
@given(
    rows=st.integers(60, 200),
    frequency=st.sampled_from(["10min", "h", "D"]),
    day=st.integers(0, 3000),
    width=st.integers(1, 3),
    seed=st.integers(0, 999),
)
def test_one_change_gives_the_same_panel_or_a_stop_whose_advice_gives_it(
    change, rows, frequency, day, width, seed, read
):
    random = np.random.default_rng(seed)
    start = pd.Timestamp("2016-01-13") + pd.DateOffset(months=day // 30)
    clean = counts(rows, frequency, start, seed, ["east", "north", "south"][:width])
    if "zeros" in change:
        clean = clean % 8 + 1
        has_sales = random.random(clean.shape) > 0.35
        has_sales[[0, -1]] = True
        clean = clean * has_sales
    options = {"frequency": frequency} if change == "finer rows" else {}
    try:
        panel = read(CHANGES[change](clean, random), **options)
    except UserError as stop:
        option, answer = ANSWERS[change].split("=")
        assert re.search(rf"--{option} [^.]*{answer}", str(stop))
        panel = read(**options, **{option: answer})
    np.testing.assert_allclose(cells_of(panel)[:rows], clean)
    assert np.isnan(cells_of(panel)[rows:]).all()
    assert list(times_of(panel)[:rows].tz_localize(None)) == list(clean.index)
