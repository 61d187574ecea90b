"""A network learns from its error correction that one variable leads another."""

import numpy as np
import pandas as pd
import pytest

from nightcast import Forecaster

LEAD = 3


def leading_pair(rows=1500, linked=True):
    """`late` repeats the random walk `early` three rows on, so its next steps are in plain sight."""
    walks = np.random.default_rng(0).normal(size=(2, rows + LEAD)).cumsum(1)
    columns = {"early": walks[0, LEAD:], "late": walks[0 if linked else 1, :rows]}
    return pd.DataFrame(columns, pd.date_range("2024-01-01", periods=rows, freq="h"))


def third_step_errors(forecaster):
    rows = forecaster.backtest()
    rows = rows[rows["ds"] - rows["cutoff"] == pd.Timedelta(hours=LEAD)]
    return ((rows["forecast"] - rows["y"]) ** 2).groupby(rows["unique_id"]).mean()


def late(forecast):
    return forecast.loc[forecast["unique_id"] == "late", "forecast"].to_numpy()


@pytest.fixture(scope="module")
def corrected():
    return Forecaster(LEAD, "ridge").fit(leading_pair())


def test_a_leading_variable_takes_most_of_the_error_off_the_one_that_follows(corrected):
    # Three steps of a walk have a variance of 3, which no model of one variable's past can beat.
    errors = third_step_errors(corrected)
    assert errors["late"] < 1 and errors["early"] > 2


def test_the_paper_preset_gets_no_correction():
    assert third_step_errors(Forecaster(LEAD, "ridge", preset="paper").fit(leading_pair()))["late"] > 2


def test_unrelated_variables_leave_each_others_forecasts_alone():
    frame = leading_pair(linked=False)
    forecaster = Forecaster(LEAD, "ridge").fit(frame)
    moved = frame.assign(early=frame["early"].to_numpy()[::-1])
    np.testing.assert_allclose(late(forecaster.predict(moved)), late(forecaster.predict(frame)))


def test_a_wild_variable_moves_the_others_no_further_than_it_did_in_training(corrected):
    frame = leading_pair()
    wild = frame.assign(early=frame["early"] + 1e6 * (np.arange(len(frame)) >= len(frame) - 2))
    with pytest.warns(UserWarning, match="early"):
        moved = late(corrected.predict(wild)) - late(corrected.predict(frame))
    assert np.abs(moved).max() < 6 * np.sqrt(LEAD)


def test_a_saved_model_keeps_its_correction(corrected, tmp_path):
    corrected.save(tmp_path / "model")
    pd.testing.assert_frame_equal(
        Forecaster.load(tmp_path / "model").predict(leading_pair()), corrected.predict()
    )
