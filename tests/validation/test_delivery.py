"""The nightly check by itself, on six shops' daily sales with 3% noise."""

import numpy as np
import pandas as pd
import pytest

from pipeline.config.dataset import Problem
from pipeline.config.source import ReadOptions
from pipeline.data.cleaning import clean
from pipeline.data.panel import Reason
from pipeline.io.reading import read_frame
from pipeline.validation.delivery.check import DeliveryCheck
from pipeline.validation.delivery.expected import Expected
from pipeline.validation.delivery.memory import Memory
from pipeline.validation.verdict import action_of
from tests.making import shops, waves

SALES = shops(440, a=100, b=40, c=250, d=60, e=80, f=500)
DAYS = SALES["ds"].unique()
TODAY = 430


class Nights:
    """Checks one delivery after another, as the stage does. The first has the rows before TODAY."""

    def __init__(self, first=None, kind="aligned", issued=None, **settings):
        self.options = ReadOptions(kind=kind)
        problem = Problem(horizons=[7], **settings)
        self.expected = Expected(problem, kind == "independent", issued)
        self.panel, self.memory = None, Memory()
        self.deliver(until(TODAY - 1) if first is None else first)

    def deliver(self, rows, accepts=False):
        """The action of each notice."""
        check = DeliveryCheck(self.panel, self.expected, Memory.from_json(self.memory.to_json()), accepts)
        panel = check.check_history(check.check_dates(read_frame(rows, self.options, self.expected.inputs)))
        if check.refuses:
            self.memory = check.memory_after_refusal()
        else:
            self.panel, self.memory = check.check_values(panel), check.record.memory
        self.notices = check.record.notices
        self.said = " ".join(notice.text for notice in self.notices)
        return list(map(action_of, self.notices))

    def series(self, name):
        """What a model reads of it."""
        panel = clean(self.expected.arranged(self.panel))
        variable = [series or column for series, column in panel.parts].index(name)
        return pd.Series(panel.values[variable], panel.timeline(variable)[: panel.rows]).dropna()

    def end(self, name="a"):
        return DAYS.tolist().index(self.series(name).index[-1])


def until(day, rows=SALES):
    return rows[rows["ds"] <= DAYS[day]]


def scaled(factor, first, last=None, ids="abcdef", rows=SALES):
    chosen = rows["ds"].between(DAYS[first], DAYS[first if last is None else last]) & rows["unique_id"].isin(
        [*ids]
    )
    return rows.assign(y=rows["y"].mask(chosen, rows["y"] * factor))


def without(ids, rows=SALES):
    return rows[~rows["unique_id"].isin([*ids])]


def misdated(rows, days, ids="c"):
    last = (rows["ds"] == rows["ds"].max()) & rows["unique_id"].isin([*ids])
    return rows.assign(ds=rows["ds"].mask(last, rows["ds"] + pd.Timedelta(days=days)))


@pytest.fixture(params=["aligned", "independent"])
def nights(request):
    return Nights(kind=request.param)


def test_clean_nights_and_a_rolling_window_pass_unchanged(nights):
    for day in range(TODAY, TODAY + 8):
        rows = until(day)[lambda rows, day=day: rows["ds"] > DAYS[3 * (day - TODAY)]]
        assert nights.deliver(rows) == []
        assert nights.series("b").tolist() == rows[rows["unique_id"] == "b"]["y"].tolist()


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (until(TODAY)[lambda rows: rows["ds"] > DAYS[TODAY - 5]], "cut short"),
        (until(TODAY - 20), "cut short"),
        (without("bdf", until(TODAY)), "3 of 6 series are gone from the table ('b', 'd', 'f')"),
        (until(TODAY)[: int(0.45 * 6 * TODAY)], "without the newest rows of the last delivery ('c')"),
        (scaled(100, 0, TODAY, rows=until(TODAY)), "restated"),
        (until(TODAY)[lambda rows: rows["ds"].dt.day_of_week == 0], "frequency"),
    ],
    ids=["incremental", "old export", "stores gone", "cut by store", "cents", "weekly"],
)
def test_a_bad_delivery_is_refused_with_its_cause_and_remedy(nights, rows, cause):
    assert nights.deliver(rows) == ["stop"]
    assert cause in nights.said and "--accept-data" in nights.said
    assert nights.deliver(until(TODAY + 1)) == []


@pytest.mark.parametrize(
    ("rows", "end"),
    [
        (without("c", until(TODAY)), TODAY - 1),
        (until(TODAY)[lambda rows: (rows["unique_id"] != "c") | (rows["ds"] < DAYS[300])], TODAY - 1),
        (until(TODAY)[lambda rows: (rows["unique_id"] != "c") | (rows["ds"] > DAYS[300])], TODAY),
        (scaled(100, 0, TODAY, "c", until(TODAY)), TODAY - 1),
    ],
    ids=["gone", "lost its end", "lost its start", "cents"],
)
def test_one_damaged_series_is_taken_from_the_last_good_table(nights, rows, end):
    assert nights.deliver(rows) == ["mask"] and "('c')" in nights.said
    assert nights.series("c").tolist() == until(end).query("unique_id == 'c'")["y"].tolist()
    assert nights.end("a") == TODAY


@pytest.mark.parametrize(("ids", "action"), [("c", "mask"), ("bdf", "stop")])
def test_series_that_stay_gone_leave_with_the_third_delivery_however_often_each_is_run(nights, ids, action):
    for day in (TODAY, TODAY, TODAY, TODAY + 1):
        assert nights.deliver(without(ids, until(day))) == [action]
    assert nights.deliver(without(ids, until(TODAY + 2))) == ["warn"]
    assert sorted(nights.panel.names) == sorted(set("abcdef") - set(ids))
    assert nights.deliver(without(ids, until(TODAY + 3))) == []


def test_a_fault_of_another_kind_does_not_count_towards_new_units(nights):
    assert nights.deliver(without("abcd", until(TODAY))) == ["stop"]
    in_crowns = SALES.assign(y=7.46 * SALES["y"])
    actions = [nights.deliver(until(TODAY + night, in_crowns)) for night in (1, 2, 3)]
    assert actions == [["stop"], ["stop"], ["warn"]]


@pytest.mark.parametrize(("kept", "third"), [(100, "warn"), (5, "stop")])
def test_a_shorter_history_gets_through_by_itself_only_if_it_is_enough_to_learn_from(nights, kept, third):
    windows = (
        until(day)[lambda rows, day=day: rows["ds"] > DAYS[day - kept]] for day in range(TODAY, TODAY + 3)
    )
    assert [nights.deliver(rows) for rows in windows] == [["stop"], ["stop"], [third]]


def test_a_modest_restatement_is_used_and_told(nights):
    assert nights.deliver(scaled(1.2, 0, TODAY, "b", until(TODAY))) == ["warn"] and "20%" in nights.said
    assert nights.deliver(scaled(1.1, TODAY - 2, TODAY, rows=scaled(1.2, 0, TODAY, "b", until(TODAY)))) == []


def test_a_delisted_product_may_stop_and_later_leave_the_table(nights):
    rows = SALES[(SALES["unique_id"] != "c") | (SALES["ds"] < DAYS[TODAY])]
    assert [nights.deliver(until(day, rows)) for day in range(TODAY, TODAY + 5)] == [[]] * 5
    assert nights.deliver(without("c", until(TODAY + 5))) == []


@pytest.mark.parametrize("factor", [0.5, 0.1, 0, 2, 1000])
def test_a_last_day_far_from_its_level_is_set_aside_and_stays_aside_until_it_is_mended(nights, factor):
    rows = scaled(factor, TODAY)
    assert nights.deliver(until(TODAY, rows)) == ["mask"] and f"{DAYS[TODAY]:%Y-%m-%d}" in nights.said
    assert nights.end() == TODAY - 1
    assert nights.deliver(until(TODAY, rows)) == ["mask"]
    for day in (TODAY + 1, TODAY + 9):
        assert nights.deliver(until(day, rows)) == []
        assert nights.end() == day and DAYS[TODAY] not in nights.series("a")
    assert nights.deliver(until(TODAY + 9)) == [] and DAYS[TODAY] in nights.series("a")


@pytest.mark.parametrize(("factor", "ids"), [(0.5, "abcdef"), (1000, "abcdef"), (1000, "c"), (0, "c")])
def test_a_level_that_later_rows_bear_out_gets_through_whole(nights, factor, ids):
    rows = scaled(factor, TODAY, TODAY + 9, ids)
    found = [nights.deliver(until(day, rows)) for day in range(TODAY, TODAY + 10)]
    later = ["warn"] if factor == 0 else []
    assert found == [["mask"]] * 2 + [["warn"]] * 5 + [later] * 3
    assert nights.series("c").tolist() == rows.query("unique_id == 'c'")["y"].tolist()


@pytest.mark.parametrize("factor", [1000, 20, 0, -50])
def test_one_bad_value_costs_no_other_series_its_row(nights, factor):
    assert (
        nights.deliver(until(TODAY, scaled(factor, TODAY, ids="c"))) == ["mask"] and "'c' has" in nights.said
    )
    assert (nights.end("c"), nights.end("a")) == (TODAY - 1, TODAY)
    assert (nights.notices[0].series, nights.notices[0].times) == (("c",), (DAYS[TODAY].isoformat(),))


def test_a_value_that_stays_aside_is_kept_with_its_reason(nights):
    for day in (TODAY, TODAY + 1):
        nights.deliver(until(day, scaled(1000, TODAY, ids="c")))
    assert np.argwhere(nights.panel.hidden == Reason.SET_ASIDE).tolist() == [[2, TODAY]]
    assert nights.panel.values[2, TODAY] > 100_000


def test_a_day_that_only_some_stores_have_delivered_waits_for_the_others(nights):
    rows = until(TODAY)
    assert nights.deliver(rows[(rows["ds"] < DAYS[TODAY]) | (rows["unique_id"] < "c")]) == ["mask"]
    assert "2 of the usual 6" in nights.said and nights.end() == TODAY - 1
    assert nights.deliver(until(TODAY + 1)) == [] and len(nights.series("a")) == TODAY + 2


@pytest.mark.parametrize(("days", "ids"), [(2, "c"), (5, "c"), (31, "c"), (90, "c"), (31, "abcdef")])
def test_a_row_dated_ahead_is_named_and_moves_no_series(nights, days, ids):
    assert nights.deliver(misdated(until(TODAY), days, ids)) == ["mask"]
    assert "'c'" in nights.said and f"{DAYS[TODAY] + pd.Timedelta(days=days):%Y-%m-%d}" in nights.said
    assert max(times[-1] for times in nights.panel.timelines) == DAYS[TODAY if ids == "c" else TODAY - 1]
    assert nights.deliver(until(TODAY + 1)) == [] and nights.end("c") == TODAY + 1


def test_a_lone_series_row_dated_ahead_stays_aside_as_the_gap_closes():
    one = SALES[SALES["unique_id"] == "a"]
    nights, stray = Nights(until(TODAY - 1, one)), one[one["ds"] == DAYS[TODAY + 5]]
    for day in range(TODAY, TODAY + 4):
        assert nights.deliver(pd.concat([until(day, one), stray])) == ["mask"] and nights.end() == day
    assert nights.deliver(until(TODAY + 6, one)) == [] and nights.end() == TODAY + 6


def test_mending_a_date_that_an_earlier_table_kept_is_no_loss_of_rows(nights):
    nights.panel = read_frame(misdated(until(TODAY), 31), nights.options)
    assert nights.deliver(until(TODAY + 1)) == [] and nights.end("c") == TODAY + 1


def test_a_true_holiday_is_no_fault():
    rows = shops(440, a=100, b=40, c=250, d=60).assign(ds=lambda rows: rows["ds"] + pd.Timedelta(days=124))
    christmas = pd.Timestamp("2024-12-25")
    assert rows["ds"].max() == christmas

    def found(closed, rows=rows, **expected):
        rows = rows.assign(y=rows["y"].mask(rows["ds"].isin(closed), 0))
        return Nights(rows[rows["ds"] < christmas], **expected).deliver(rows)

    assert found([christmas]) == ["mask"]
    assert found([christmas], holidays="DE") == []
    assert found([christmas, pd.Timestamp("2023-12-25")]) == []
    flagged = rows.assign(closed=(rows["ds"] == christmas).astype(int))
    assert found([christmas], flagged, known=["closed"]) == []


def test_a_surge_that_the_issued_forecast_foresaw_is_no_fault():
    rows = until(TODAY, scaled(3, TODAY))
    issued = rows[rows["ds"] == DAYS[TODAY]]
    issued = issued.assign(forecast=0.9 * issued["y"], lo_95=0.7 * issued["y"], hi_95=1.1 * issued["y"])
    assert Nights().deliver(rows) == ["mask"] and Nights(issued=issued).deliver(rows) == []


def test_hourly_rows_lose_only_their_unfinished_end():
    frame = waves(1000).tz_localize("UTC").tz_convert("Europe/Berlin")
    nights, cut = Nights(frame[:976], season=24), frame.copy()
    cut.iloc[-5:] = 0
    assert nights.deliver(cut) == ["mask"] and "5 rows" in nights.said
    assert nights.series("b").tolist() == frame["b"][:-5].tolist()


def test_a_rolling_window_of_rows_with_no_dates_is_no_fault():
    frame = waves(300).reset_index(drop=True)
    assert Nights(frame[:200], season=1).deliver(frame[30:230].reset_index(drop=True)) == []


def test_a_gone_series_keeps_its_inputs_under_tonights_labels():
    rows = SALES.assign(region=SALES["unique_id"].map(dict(zip("abcdef", "wwzzxx", strict=True))))
    rows = rows.assign(region=rows["region"].replace({"w": "west", "z": "zone", "x": "east"}))
    nights = Nights(until(TODAY - 1, rows), static=["region"])
    assert nights.deliver(without("ef", until(TODAY, rows))) == ["mask"]
    panel = nights.panel
    regions = {
        name: panel.labels["region"][int(panel.values[i, 0])]
        for i, name in enumerate(panel.names)
        if "region" in name
    }
    assert (regions["a/region"], regions["c/region"], regions["e/region"]) == ("west", "zone", "east")
