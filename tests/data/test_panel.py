"""The panel as read: its layout, its keys, its stored form, and the roles that are given to it."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

from pipeline.config.source import ReadOptions, Source
from pipeline.data.arranging import with_roles
from pipeline.data.extent import without_plan
from pipeline.data.future import with_future
from pipeline.data.panel import Reason
from pipeline.data.panel_files import rows_fingerprint, save_panel
from pipeline.data.roles import Roles
from pipeline.data.timelines import aligned_with, resized, variable_series
from pipeline.errors import UserError
from pipeline.io.reading import read_frame, read_future, read_source
from pipeline.migrations.tables import load_panel
from tests.making import problem

BOTH_KINDS = pytest.mark.parametrize("kind", ["aligned", "independent"])


def rows(store, start, count, **columns):
    times = pd.date_range(start, periods=count, unit="us")
    return pd.DataFrame({"store": store, "ds": times, "y": np.arange(1.0, count + 1), **columns})


def two_stores(kind):
    frame = pd.concat([rows("a", "2024-01-01", 8), rows("b", "2024-01-03", 4)])
    return read_frame(frame, ReadOptions(kind=kind))


def from_csv(folder, frame, inputs, **options):
    frame.to_csv(folder / "rows.csv", index=False)
    return read_source(Source(path="rows.csv", **options), folder, folder, inputs)


def given_roles(source, **settings):
    return with_roles(source, Roles.of(source, problem(**settings)), 2)


def test_series_that_share_no_dates_take_the_rows_of_the_longest_and_no_more():
    frame = pd.concat([rows(f"s{year}", f"{year}-01-01", 10 + year % 3) for year in range(1990, 2020)])
    panel = read_frame(frame, ReadOptions())
    assert panel.values.shape == (30, 12)
    for variable, (_, expected) in enumerate(frame.groupby("store")):
        assert variable_series(panel, variable).to_dict() == expected.set_index("ds")["y"].to_dict()


def test_one_long_series_among_very_many_is_refused_before_the_memory_is_taken():
    short = pd.DataFrame({"store": np.arange(1, 20_001).repeat(2), "step": [0, 1] * 20_000, "y": 1.0})
    long = pd.DataFrame({"store": 0, "step": np.arange(60_000), "y": 1.0})
    with pytest.raises(UserError, match="20,001 variables, and the longest has 60,000 rows"):
        read_frame(pd.concat([short, long]), ReadOptions(id="store", time="step"))


@pytest.mark.parametrize(
    ("codes", "keys"),
    [
        (["1.1", "1.10", "2"], ["1.1", "1.10", "2"]),
        (["01", "1", ""], ["01", "1", ""]),
        (["5.0", "12.0", ""], ["5", "12", ""]),
        (["A/S Nord", "01", "total"], ["A/S Nord", "01", "total"]),
    ],
    ids=["decimals", "leading zero", "whole numbers exported as floats", "words"],
)
def test_static_codes_are_keys_as_they_were_written(tmp_path, codes, keys):
    stores = [rows(store, "2024-01-01", 30, area=code) for store, code in zip("cab", codes, strict=True)]
    save_panel(from_csv(tmp_path, pd.concat(stores), ["area"]), tmp_path / "rows.parquet")
    panel = given_roles(load_panel(tmp_path / "rows.parquet"), static=["area"])
    assert list(panel.keys.columns) == ["store", "area"]
    assert dict(panel.keys.to_numpy().tolist()) == dict(zip("cab", keys, strict=True))


def test_a_slash_in_one_of_several_id_columns_stays_in_its_key():
    frame = pd.concat([rows("A/S Nord", "2024-01-01", 9, item="x"), rows("B", "2024-01-01", 9, item="y/z")])
    panel = given_roles(read_frame(frame, ReadOptions(id=["store", "item"])))
    assert panel.keys.to_numpy().tolist() == [["A/S Nord", "x"], ["B", "y/z"]]


def test_a_newcomer_has_its_keys_as_they_were_written(tmp_path):
    history = pd.concat([rows(store, "2024-01-01", 9, area="1.1") for store in "ab"])
    source = from_csv(tmp_path, history, ["area"])
    plan = from_csv(
        tmp_path, rows("A/S", "2024-01-10", 2, area="1.10").drop(columns="y"), ["area"], id="store"
    )
    newcomers = with_future(source, plan, Roles.of(source, problem(static=["area"]))).newcomers
    assert [newcomer["keys"] for newcomer in newcomers] == [{"store": "A/S", "area": "1.10"}]


@BOTH_KINDS
def test_a_stored_panel_comes_back_with_the_reason_for_each_hidden_cell(tmp_path, kind):
    panel = two_stores(kind)
    panel = panel.hide(panel.values == 2, Reason.BROKE_A_RULE).hide(panel.values == 8, Reason.SET_ASIDE)
    save_panel(panel, tmp_path / "rows.parquet")
    stored = load_panel(tmp_path / "rows.parquet")
    np.testing.assert_array_equal(stored.values, panel.values)
    np.testing.assert_array_equal(stored.hidden, panel.hidden)
    assert np.bincount(stored.hidden.ravel()).tolist() == [13, 0, 2, 1]
    assert (stored.parts, stored.clock, stored.notices) == (panel.parts, panel.clock, panel.notices)
    assert rows_fingerprint(stored) == rows_fingerprint(panel)


@BOTH_KINDS
def test_two_panels_are_aligned_by_id_and_date(kind):
    later = read_frame(
        pd.concat([rows("c", "2024-01-05", 4), rows("b", "2024-01-05", 4)]), ReadOptions(id="store")
    )
    panel = two_stores(kind)
    cells = aligned_with(panel, later)
    assert np.isnan(cells[0]).all()
    of_b = pd.Series(cells[1], panel.timeline(1)).dropna()
    assert of_b[:"2024-01-06"].to_dict() == {pd.Timestamp("2024-01-05"): 1, pd.Timestamp("2024-01-06"): 2}


def test_a_series_that_loses_or_gains_last_rows_keeps_its_dates():
    panel = two_stores("independent")
    changed = resized(panel, panel.spans[:, 1] + [-3, 2])
    assert variable_series(changed, 0).to_dict() == variable_series(panel, 0)[:5].to_dict()
    longer = variable_series(changed, 1)
    assert list(longer.index) == list(pd.date_range("2024-01-03", periods=6))
    np.testing.assert_array_equal(longer, [1, 2, 3, 4, np.nan, np.nan])


@BOTH_KINDS
def test_a_plan_with_no_ids_gives_every_series_its_words(kind):
    history = pd.concat([rows(store, "2024-01-01", 8, sky=["rain", "sun"] * 4) for store in "ab"])
    source = read_frame(history, ReadOptions(kind=kind), ["sky"])
    plan = pd.DataFrame({"ds": pd.date_range("2024-01-09", periods=2), "sky": ["snow", "sun"]})
    future = read_future(source, ["sky"], partial(read_frame, plan, ReadOptions()))
    planned = with_future(source, future, Roles.of(source, problem(known=["sky"])))
    (sky,) = given_roles(planned, known=["sky"]).known
    assert np.array(sky.labels)[sky.values[:, -3:].astype(int)].tolist() == [["sun", "snow", "sun"]] * 2


@BOTH_KINDS
def test_another_plan_leaves_the_fingerprint_of_the_history_as_it_is(kind):
    history = pd.concat([rows(store, "2024-01-01", 8, price=2.0) for store in "ab"])

    def fingerprint(days, price):
        plan = rows("a", "2024-01-09", days, price=price).assign(y=np.nan)
        source = read_frame(pd.concat([history, plan]), ReadOptions(kind=kind), ["price"])
        return rows_fingerprint(without_plan(source, ["price"]))

    assert fingerprint(2, 3.0) == fingerprint(5, 4.0) == fingerprint(0, 0.0)


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_series_with_periods_of_their_own_hold_their_dates_once(zone):
    days = pd.date_range("2024-03-01", periods=90, tz=zone)
    rows = pd.DataFrame({"unique_id": ["a"] * 30 + ["b"] * 60, "ds": days, "y": np.arange(90.0)})
    panel = read_frame(rows, ReadOptions())
    assert [times[-1] for times in panel.timelines] == [days[29], days[89]]
    assert panel.ticks[1].tolist() == days[30:].as_unit("us").asi8.tolist()
    assert np.shares_memory(panel.ticks, panel.timelines[1].asi8)
    assert panel.select([1, 0]).ticks.tolist() == panel.ticks[::-1].tolist()
