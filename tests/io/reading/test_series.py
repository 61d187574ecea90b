from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pipeline.data.panel_files import rows_fingerprint
from pipeline.data.timelines import end_to_end, variable_series
from pipeline.errors import UserError
from tests.seeing import cells_of, series_of, times_of, warnings_of

SAMPLE = Path(__file__).parents[3] / "data/raw/nyc_weather.csv"


def long(name="site", **frames):
    return pd.concat(frames, names=[name]).reset_index()


def test_the_sample_equals_its_pivot(read, holds):
    rows = pd.read_csv(SAMPLE, parse_dates=["time_hour"])
    sites = {
        site: part.set_index("time_hour").drop(columns="origin") for site, part in rows.groupby("origin")
    }
    wide = pd.concat(sites, axis=1, sort=True).asfreq("h")
    table = read(path=SAMPLE)
    assert cells_of(table).shape == (8730, 12)
    holds(table, wide.set_axis(wide.columns.map("/".join), axis=1))


def test_the_order_of_rows_does_not_change_a_long_table(frame, read):
    rows = long(s10=frame, s2=frame + 1)
    table = read(rows.to_csv(index=False))
    assert table.names == ["s2/temp", "s2/load", "s10/temp", "s10/load"]
    assert rows_fingerprint(
        read(rows.sample(frac=1, random_state=0).to_csv(index=False))
    ) == rows_fingerprint(table)


def test_ids_are_kept_as_written_and_name_a_single_value_column(frame, read):
    rows = long("store_id", **{"007": frame[["load"]], "NA": frame[["load"]], "Total": frame[["load"]]})
    assert read(rows.to_csv(index=False)).names == ["007", "NA", "Total"]


def test_two_columns_can_name_a_series_together(frame, read):
    rows = long("city", a=frame, b=frame + 1).melt(["city", "time"], var_name="measure")
    assert read(rows.to_csv(index=False)).names == ["a/load", "a/temp", "b/load", "b/temp"]


@pytest.mark.parametrize("names", [["Store", "Dept"], ["plant", "line"]])
def test_whole_numbers_that_make_the_dates_unique_name_series(names, saved):
    weeks = pd.date_range("2022-01-07", periods=30, freq="7D")
    rows = pd.MultiIndex.from_product([[1, 2, 3], [1, 7], weeks], names=[*names, "Date"]).to_frame(
        index=False
    )
    rows = rows.assign(promo=np.arange(180) % 2, sales=np.arange(180) * 7 % 101).drop(index=[4, 70])
    table = saved(rows)
    assert (table.id_columns, cells_of(table).shape) == (names, (30, 12))
    assert series_of(table, table.names.index("3/7/sales")).tolist() == rows["sales"][-30:].tolist()


def test_amounts_and_counts_of_time_name_no_series(read):
    days = pd.date_range("2024-01-01", periods=40).repeat(3)
    amounts = np.concatenate([np.random.default_rng(day).choice(20, 3, replace=False) for day in range(40)])
    for column in ({"quantity": amounts}, {"slot": [1, 2, 3] * 40}):
        with pytest.raises(UserError, match="repeat a time"):
            read(pd.DataFrame({"day": days, **column, "price": np.arange(120) / 7}).to_csv(index=False))


def test_a_misspelled_id_is_named(frame, read):
    rows = long(North=frame, South=frame)
    rows.loc[7, "site"] = "north."
    with pytest.raises(UserError, match=r"line 9.*misspelling of 'North'"):
        read(rows.to_csv(index=False))
    assert (
        "misspelling of 'North'"
        in warnings_of(read(rows[:12].to_csv(index=False) + rows[120:132].to_csv(header=False, index=False)))[
            0
        ]
    )


def test_a_series_that_starts_late_stays_aligned(frame, read):
    table = read(long(a=frame, b=frame[30:]).to_csv(index=False))
    assert (table.read_options["kind"], np.isnan(cells_of(table)).sum(axis=0).tolist()) == (
        "aligned",
        [0, 0, 30, 30],
    )


def test_series_of_other_periods_are_independent(frame, read):
    later = frame[:50].shift(9000, "h")
    table = read(long(a=frame, b=later.drop(later.index[3])).to_csv(index=False))
    assert (table.read_options["kind"], end_to_end(table).bounds.tolist()) == (
        "independent",
        [0, 120, 240, 290, 340],
    )
    position = table.names.index("b/load")
    assert list(variable_series(table, position).index) == list(later.index)
    np.testing.assert_array_equal(series_of(table, position), later["load"].mask(np.arange(50) == 3))


def test_independent_weekly_series_keep_their_own_weekdays(read):
    starts = {"a": "2020-01-06", "b": "2023-01-05"}
    frames = {
        name: pd.DataFrame({"y": 1.5}, pd.date_range(at, periods=9, freq="7D")) for name, at in starts.items()
    }
    table = read(long(**frames).to_csv(index=False))
    assert (table.clock.frequency, list(times_of(table))) == ("7D", [*frames["a"].index, *frames["b"].index])


def test_columns_as_independent_series_lose_their_empty_ends(frame, read):
    frame.iloc[:20, 0] = frame.iloc[100:, 1] = np.nan
    table = read(frame.to_csv(), kind="independent")
    assert (end_to_end(table).bounds.tolist(), times_of(table)[0]) == ([0, 100, 200], frame.index[20])


def test_dates_along_the_header_make_each_row_a_series(frame, read, holds):
    holds(read(frame[["load", "temp"]].T.rename_axis("name").to_csv()), frame[["load", "temp"]])


def test_years_along_the_header_make_each_row_a_series(read):
    table = read("country,2020,2021,2022,2023\nA,1.5,2.5,3.5,4.5\nB,5.5,6.5,7.5,8.5\n")
    assert (table.clock.frequency, series_of(table, 1).tolist()) == ("YS-JAN", [5.5, 6.5, 7.5, 8.5])


def test_ragged_rows_are_independent_series(read):
    table = read("V1,V2,V3,V4,V5\nH1,1,,3,4\nH2,5,6,,\n")
    assert (table.read_options["kind"], table.names, end_to_end(table).bounds.tolist()) == (
        "independent",
        ["H1", "H2"],
        [0, 4, 6],
    )
    np.testing.assert_array_equal(cells_of(table)[:, 0], [1, np.nan, 3, 4, 5, 6])


def test_a_counter_named_like_an_id_is_a_variable(frame, read):
    frame = frame.assign(meter=np.arange(120) // 20)
    assert read(frame.drop(frame.index[17:22]).to_csv()).names == ["temp", "load", "meter"]


def test_with_no_time_a_label_over_long_runs_needs_an_option(frame, read):
    text = long("origin", a=frame, b=frame).drop(columns="time").to_csv(index=False)
    with pytest.raises(UserError, match="--id origin"):
        read(text)
    assert cells_of(read(text, id="origin")).shape == (120, 4)
    assert cells_of(read(text, columns="temp")).shape == (240, 1)
