"""The check of a forecast, on forecasts that are written by hand."""

import numpy as np
import pandas as pd
import pytest

from pipeline.validation.forecast_check import check_forecast
from tests.making import task_of, waves

ROWS = waves(612)


def forecast(first, steps=6, names="abc", rows=ROWS):
    long = rows[first : first + steps][[*names]].rename_axis("ds").reset_index()
    long = long.melt("ds", var_name="unique_id", value_name="forecast")
    return long.assign(lo_95=0.9 * long["forecast"], hi_95=1.1 * long["forecast"])


def kinds(rows, previous=None, history=ROWS[:600], replanned=()):
    return [alert.kind for alert in check_forecast(rows, 6, task_of(history).panel, previous, replanned)]


def test_a_sound_forecast_passes_with_or_without_an_earlier_one():
    assert (
        kinds(forecast(600))
        == kinds(forecast(600), forecast(598))
        == kinds(forecast(600), forecast(500))
        == []
    )


def test_rows_above_the_series_are_left_alone():
    rows = forecast(600).assign(level="series")
    assert kinds(rows, pd.concat([rows, rows[:6].assign(level="total", unique_id="total")])) == []


@pytest.mark.parametrize(
    "rows", [forecast(600, names="ab"), forecast(600)[:-1], forecast(600).assign(forecast=np.nan)]
)
def test_a_living_series_that_lacks_steps_is_named(rows):
    assert kinds(rows, forecast(598)) == ["partial"]


def test_a_silent_series_is_named_only_as_it_leaves_the_forecast():
    history = ROWS[:600].copy()
    history.iloc[590:, 2] = np.nan
    assert kinds(forecast(600, names="ab"), forecast(598), history) == ["ended"]
    assert kinds(forecast(600, names="ab"), forecast(598, names="ab"), history) == []


@pytest.mark.parametrize("first", [599, 601])
def test_a_forecast_that_starts_early_or_late_is_named(first):
    assert kinds(forecast(first)) == ["misplaced"]


def test_a_notice_names_the_series_and_the_times_that_it_is_about():
    rows = pd.concat([forecast(600, names="ac"), forecast(601, names="b")], ignore_index=True)
    [notice] = check_forecast(rows, 6, task_of(ROWS[:600]).panel, None)
    assert notice.series == ("b",) and notice.times == ("2024-01-26T01:00:00",)


def test_a_start_that_one_series_has_carried_past_the_others_is_named():
    history = ROWS[:600].copy()
    history.iloc[590:, 1:] = np.nan
    assert kinds(forecast(600), history=history) == ["misplaced"]


@pytest.mark.parametrize("factor", [0.3, 5])
def test_a_jump_needs_a_cause_in_the_new_rows_or_the_plan(factor):
    moved = ROWS.copy()
    moved.iloc[599:, 0] *= factor
    assert kinds(forecast(600, rows=moved), forecast(598)) == ["jump"]
    assert kinds(forecast(600, rows=moved), forecast(598), moved[:600]) == []
    assert kinds(forecast(600, rows=moved), forecast(598), replanned=[""]) == []


def test_with_no_step_in_common_a_forecast_is_held_against_the_history():
    assert kinds(forecast(600, rows=ROWS * [300, 1, 1]), forecast(594)) == ["jump"]
