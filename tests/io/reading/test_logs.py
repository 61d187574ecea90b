"""Logs of events, steps with no row, and steps that change midway."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pipeline.config.source import ReadOptions
from pipeline.data.panel_files import rows_fingerprint
from pipeline.errors import UserError
from pipeline.io.reading import assembly, read_frame
from tests.seeing import cells_of, notes_of, warnings_of

BY_DAY = {"frequency": "D", "resample": "sum"}


def till(rows=400, days=150, seed=0):
    random = np.random.default_rng(seed)
    seconds = np.sort(random.integers(0, days * 86400, rows))
    return pd.DataFrame(
        {
            "sold": pd.Timestamp("2023-02-01") + pd.to_timedelta(seconds, "s"),
            "units": random.integers(1, 4, rows),
        }
    )


@settings(max_examples=80, derandomize=True)
@given(
    seed=st.integers(0, 999),
    rows=st.integers(30, 400),
    repeats=st.integers(0, 400),
    rounding=st.sampled_from(["s", "min", "h", "D"]),
    zone=st.sampled_from([None, "Europe/Berlin", "America/Sao_Paulo", "Asia/Kolkata"]),
    stamped=st.booleans(),
    frequency=st.sampled_from(["h", "D", "B", "W", "MS", "D Mon-Sat"]),
)
def test_a_summed_log_keeps_its_total_under_any_order_repeats_and_zone(
    seed, rows, repeats, rounding, zone, stamped, frequency
):
    log = till(rows, 300, seed)
    log["sold"] = log["sold"].dt.floor(rounding)
    if stamped:
        log["sold"] = log["sold"].dt.tz_localize("UTC")
    log = pd.concat([log, log.sample(repeats, replace=True, random_state=seed)])
    log = log.sample(frac=1, random_state=seed)
    for how, total in (("sum", log["units"].sum()), ("count", len(log))):
        table = read_frame(log, ReadOptions(frequency=frequency, resample=how, timezone=zone))
        if not any("unfinished" in note for note in notes_of(table)):
            assert np.nansum(cells_of(table)) == total
            continue
        # What is left out is the newest rows, and less than a usual period has.
        rows_of = log.assign(units=1) if how == "count" else log
        assert np.nansum(cells_of(table)) in rows_of.sort_values("sold")["units"].cumsum().to_numpy()
        assert total - np.nansum(cells_of(table)) < 3 * np.nanmax(cells_of(table))


@pytest.mark.parametrize("rounding", ["s", "D"])
def test_equal_lines_all_count_and_a_day_with_none_is_zero(saved, rounding):
    log = till().assign(sold=lambda log: log["sold"].dt.floor(rounding))
    log = pd.concat([log, log[::3]]).sort_values("sold")
    expected = log.resample("D", on="sold")["units"].sum()
    assert (expected == 0).any()
    assert cells_of(saved(log, **BY_DAY))[:, 0].tolist() == expected.tolist()
    assert np.isnan(cells_of(saved(log, **BY_DAY, absent="missing"))).sum() == (expected == 0).sum()
    with pytest.raises(UserError, match="--frequency D --resample sum"):
        saved(log)


@pytest.mark.parametrize("title", ["# Source: the shop\n", "Details,Values\n", "```csv\n"])
def test_a_logs_usual_names_are_its_header(read, title):
    log = till().rename(columns={"sold": "sold_at"})
    serials = (log["sold_at"] - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
    for rows in (log, log.assign(sold_at=serials)):
        table = read(title + rows.to_csv(index=False), **BY_DAY)
        assert (table.names, table.clock.frequency, cells_of(table).sum()) == (
            ["units"],
            "D",
            log["units"].sum(),
        )


def test_rows_are_counted_with_no_value_column(saved):
    log = till(days=152).assign(topic=["bill", "fault"] * 200).drop(columns="units")
    table = saved(log, frequency="W", resample="count", id="topic")
    expected = pd.crosstab(log["sold"].dt.to_period("W"), log["topic"])
    assert (table.names, cells_of(table).tolist()) == (["bill", "fault"], expected.to_numpy().tolist())


def test_the_codes_of_a_log_are_not_summed(saved):
    rows = np.arange(400)
    log = till().assign(order_id=rows // 2, customer=52_000 + rows * 7, item=4_006_381_333_931 + rows)
    assert saved(log, **BY_DAY).names == ["units"]


@pytest.mark.parametrize("doubled", [[], [30]])
def test_a_gap_in_a_meters_readings_stays_missing_under_a_sum(saved, doubled):
    hours = pd.date_range("2024-01-01", periods=240, freq="h")
    rows = pd.DataFrame({"time": hours, "kwh": 0.5})[hours.day != 5]
    table = saved(pd.concat([rows, rows.iloc[doubled]]), **BY_DAY)
    np.testing.assert_array_equal(cells_of(table)[2:6, 0], [12, 12, np.nan, 12])


def test_a_last_week_that_is_not_over_is_left_out(saved):
    log = till(2000, days=70)  # it ends on a Tuesday
    weeks = log.resample("W", on="sold")["units"].sum()
    assert cells_of(saved(log, frequency="W", resample="sum"))[:, 0].tolist() == weeks[:-1].tolist()


def test_a_day_that_lacks_many_readings_has_no_sum(saved):
    hours = pd.date_range("2024-01-01", periods=480, freq="h").delete(slice(50, 60))
    rows = pd.DataFrame({"time": hours, "kwh": 0.5})
    np.testing.assert_array_equal(cells_of(saved(rows, **BY_DAY))[1:4, 0], [12, np.nan, 12])
    assert cells_of(saved(rows, **BY_DAY, absent="zero"))[2, 0] == 7


def test_days_with_no_sale_are_zero_beside_other_products_and_asked_about_alone(saved):
    days, random = pd.date_range("2024-01-01", periods=200), np.random.default_rng(1)
    sales = pd.DataFrame({"jam": random.poisson(1, 200), "tea": 1 + random.poisson(9, 200)}, days)
    rows = sales.stack().rename_axis(["date", "product"]).reset_index(name="units").query("units > 0")
    assert "--absent missing" in warnings_of(saved(rows))[0]
    assert cells_of(saved(rows)).tolist() == sales.to_numpy().tolist()
    with pytest.raises(UserError, match="--absent zero"):
        saved(rows.query("product == 'jam'"))
    assert warnings_of(saved(rows, absent="missing")) == []
    assert cells_of(saved(rows, absent="zero")).tolist() == sales.to_numpy().tolist()


def test_gaps_in_a_thermometers_readings_raise_no_question(saved):
    hours = pd.date_range("2024-01-01", periods=500, freq="h")
    rows = pd.DataFrame({"time": hours, "temp": 20 + np.sin(np.arange(500) / 9)})
    assert warnings_of(saved(rows.sample(frac=0.8, random_state=0))) == []


def changing(first, second):
    """Ten days at one step and two at another, of one unit a minute."""
    times = pd.date_range("2024-01-01", "2024-01-11", freq=f"{first}min", inclusive="left")
    later = pd.date_range("2024-01-11", "2024-01-13", freq=f"{second}min", inclusive="left")
    return pd.DataFrame({"time": times.append(later), "wh": [first] * len(times) + [second] * len(later)})


@pytest.mark.parametrize(("first", "second"), [(60, 15), (30, 1), (15, 60)])
def test_a_step_that_changes_is_named_and_a_sum_keeps_every_row(saved, first, second):
    with pytest.raises(UserError, match="--resample sum"):
        saved(changing(first, second))
    coarser = max(first, second)
    assert cells_of(saved(changing(first, second), resample="sum"))[:, 0].tolist() == [coarser] * (
        17280 // coarser
    )


@pytest.mark.parametrize("second", [30, 1])
def test_rows_that_become_finer_than_a_stored_step_are_asked_about(read, second):
    with pytest.raises(UserError, match="--resample sum"):
        read(changing(60, second).to_csv(index=False), frequency="h")


@pytest.mark.parametrize("options", [{}, {"absent": "zero"}, {"kind": "independent"}])
def test_the_quick_way_for_large_panels_gives_the_same_table(monkeypatch, options):
    days = pd.date_range("2024-01-01", periods=90)
    rows = pd.MultiIndex.from_product([list("cab"), days[days.day_of_week < 6]], names=["id", "date"])
    rows = rows.to_frame(index=False).assign(y=range(len(rows))).sample(frac=0.9, random_state=0)
    slow = read_frame(rows, ReadOptions(**options))
    monkeypatch.setattr(assembly, "MANY_ROWS", 0)
    monkeypatch.setattr(assembly, "on_dated_steps", None)
    assert rows_fingerprint(read_frame(rows, ReadOptions(**options))) == rows_fingerprint(slow)
