"""Columns with a role, what the table records of its ids, and reading later rows as earlier ones were read."""

import numpy as np
import pandas as pd
import pytest

from pipeline.config.source import ReadOptions
from pipeline.data.panel_files import save_panel
from pipeline.errors import UserError
from pipeline.io.reading import read_frame, read_options_of
from pipeline.migrations.tables import load_panel
from tests.seeing import cells_of, series_of, times_of, warnings_of

DAYS = pd.date_range("2024-01-01", periods=20)


def framed(frame, inputs=(), keep=(), like=None, words=None, **options):
    return read_frame(frame, ReadOptions(**options), inputs, keep, like=like, words=words)


def values(table, name):
    return series_of(table, table.names.index(name))


@pytest.fixture
def shops():
    """Two shops, whose last three days have a price and no sales yet."""
    rows = pd.MultiIndex.from_product([[7, 12], DAYS], names=["store_id", "date"]).to_frame(index=False)
    sales = np.where(rows["date"] < DAYS[-3], np.arange(40.0), np.nan)
    return rows.assign(y=sales, price=2.5, region=np.repeat(["West", "NA"], 20))


@pytest.mark.parametrize("kind", ["aligned", "independent"])
@pytest.mark.parametrize("region", ["str", "category"])
def test_inputs_are_read_beside_the_target_up_to_the_last_row(shops, kind, region, tmp_path):
    table = framed(shops.astype({"region": region}), ["price", "region", "absent"], kind=kind, columns="y")
    save_panel(table, tmp_path / "table")
    for one in (table, load_panel(tmp_path / "table")):
        assert (one.id_columns, one.integer_ids, one.parts[one.names.index("12/price")]) == (
            ["store_id"],
            True,
            ("12", "price"),
        )
        assert one.labels == {"region": ["NA", "West"]}
        assert (values(one, "7/region").tolist(), values(one, "12/region").tolist()) == ([1] * 20, [0] * 20)
        np.testing.assert_array_equal(values(one, "7/y"), [*range(17), *[np.nan] * 3])


def test_an_input_is_never_taken_for_an_id_or_a_time(shops):
    rows = shops[:20].assign(product=["a", "b"] * 10, launch=DAYS[::-1], index=range(20))
    table = framed(rows[["launch", "date", "product", "index", "y"]], ["launch", "product", "index"])
    assert (sorted(table.names), table.read_options["time"]) == (
        ["index", "launch", "product", "y"],
        ["date"],
    )


def test_several_id_columns_keep_their_values(shops):
    table = framed(shops, id="region,store_id")
    assert (table.ids, table.keys.to_numpy().tolist()) == (["NA/12", "West/7"], [["NA", "12"], ["West", "7"]])


def test_ids_that_would_share_a_name_are_refused(shops):
    rows = shops.assign(a=np.repeat(["x/y", "x"], 20), b=np.repeat(["z", "y/z"], 20))
    with pytest.raises(UserError, match="both be named 'x/y/z'"):
        framed(rows, id="a,b")


def test_ids_are_integers_only_if_the_source_has_them_so(shops, read):
    assert read(shops.to_csv(index=False)).integer_ids
    assert not read(shops.to_csv(index=False).replace("\n7,", "\n07,")).integer_ids
    assert not framed(shops.astype({"store_id": str})).integer_ids


def test_codes_are_categories_and_a_mistyped_price_is_refused(shops):
    rows = shops[:20].assign(holiday=["0"] * 18 + ["a", "1"], price=["2.5", "3.5"] * 9 + ["2.5x", "4"])
    assert framed(rows, ["holiday"], columns="y").labels == {"holiday": ["0", "1", "a"]}
    assert framed(rows[:5], words={"holiday": False}, columns="y").labels == {"holiday": ["0"]}
    with pytest.raises(UserError, match=r"'2\.5x' in column 'price'"):
        framed(rows, ["price"])


def test_a_sum_averages_prices_and_keeps_the_last_category():
    hours = pd.date_range("2024-01-01", periods=72, freq="h")
    rows = pd.DataFrame({"y": 1, "price": [2, 4] * 36, "sky": ["rain", "sun"] * 36}, hours)
    table = framed(rows, ["price", "sky"], ["y"], frequency="D", resample="sum")
    assert cells_of(table).tolist() == [[24, 3, 1]] * 3


def test_one_row_for_each_id_is_read_like_the_history(shops):
    like = read_options_of(framed(shops, ["price"], columns="y"))
    rows = shops[shops["date"] == DAYS[-1]].drop(columns="y")
    table = framed(rows, ["price"], like=like)
    assert (table.clock.frequency, table.parts) == ("D", [("7", "price"), ("12", "price")])
    assert framed(rows[:1], ["price"], like=like).parts == [("7", "price")]


def test_later_rows_keep_the_order_of_day_and_month_and_the_decimal_mark(shops, read):
    like = read_options_of(read(shops.to_csv(index=False, sep=";", decimal=",", date_format="%d/%m/%Y")))
    table = framed(pd.DataFrame({"date": ["01/02/2024"], "price": ["1.250"]}), like=like)
    assert (times_of(table)[0], cells_of(table)[0, 0]) == (pd.Timestamp("2024-02-01"), 1250)


def test_later_rows_of_another_step_are_not_resampled_unasked(shops, frame):
    assert framed(frame, like=read_options_of(framed(shops))).clock.frequency == "h"


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Chicago", "Australia/Sydney", "America/St_Johns"])
def test_offsets_that_change_give_local_time(zone, read):
    times = pd.date_range("2023-02-01", "2023-05-01", freq="h", tz=zone)
    table = read(pd.DataFrame({"y": 1.5}, times).to_csv())
    assert list(times_of(table).tz_localize(None)) == list(times.tz_localize(None))
    later = pd.Timestamp("2023-12-01", tz="UTC")
    assert later.tz_convert(times_of(table).tz).utcoffset() == later.tz_convert(zone).utcoffset()


@pytest.mark.parametrize("options", [{}, {"frequency": "D", "resample": "sum"}, {"kind": "independent"}])
@pytest.mark.parametrize("days", [[0], [0, 9, 19]])
def test_a_few_future_rows_take_the_step_of_the_history(shops, options, days):
    like = read_options_of(framed(shops, ["price"], columns="y", **options))
    rows = shops[shops["date"].isin(DAYS[days])][["store_id", "date", "price"]]
    table = framed(rows, ["price"], like=like)
    assert (table.clock.frequency, warnings_of(table)) == ("D", [])
    np.testing.assert_array_equal(
        values(table, "12"), [2.5 if i in days else np.nan for i in range(days[-1] + 1)]
    )


def test_future_prices_are_averaged_over_a_part_of_a_period_and_not_over_closed_days():
    hours = pd.date_range("2024-01-01", periods=480, freq="h")
    summed = framed(pd.DataFrame({"y": 1, "price": 1}, hours), ["price"], frequency="D", resample="sum")
    table = framed(pd.DataFrame({"price": [2, 4] * 45}, hours[:90]), ["price"], like=read_options_of(summed))
    assert cells_of(table)[:, 0].tolist() == [3] * 4
    workdays = framed(pd.DataFrame({"y": 1, "price": 1}, DAYS[DAYS.day_of_week < 5]), ["price"])
    table = framed(pd.DataFrame({"price": range(8)}, DAYS[:8]), ["price"], like=read_options_of(workdays))
    assert (table.clock.frequency, cells_of(table)[:, 0].tolist()) == ("B", [0, 1, 2, 3, 4, 7])


def test_future_rows_with_no_zone_are_in_that_of_the_history():
    like = read_options_of(
        framed(pd.DataFrame({"y": 1, "price": 1}, DAYS.tz_localize("Asia/Tokyo")), ["price"])
    )
    table = framed(pd.DataFrame({"price": [2]}, DAYS[-1:]), ["price"], like=like)
    assert times_of(table)[0] == pd.Timestamp("2024-01-20", tz="Asia/Tokyo")
