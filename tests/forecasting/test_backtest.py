"""The backtest of the model that is served."""

import numpy as np
import pandas as pd
import pytest

from nightcast import Forecaster
from pipeline.errors import UserError
from pipeline.files import read_json
from tests.making import days, make_project, run_stages, shell, shops, waves

MODELS = ["seasonal_naive", "ets", "theta", "ensemble"]
COLUMNS = ["unique_id", "cutoff", "ds", "y", "forecast", "lo_80", "hi_80", "lo_95", "hi_95"]


def test_the_rows_have_every_series_at_each_origin_beside_what_happened():
    frame = shops(200, a=100, b=40, c=7)
    rows = Forecaster(7, MODELS).fit(frame).backtest()
    assert list(rows) == COLUMNS and set(rows.groupby("cutoff")["unique_id"].nunique()) == {3}
    assert (rows["ds"] - rows["cutoff"]).dt.days.between(1, 7).all()
    joined = rows.merge(frame, on=["unique_id", "ds"])
    np.testing.assert_allclose(joined["y_x"], joined["y_y"])


def test_each_fold_gives_what_a_fit_on_that_night_would_have_served_even_after_a_spike():
    frame = shops(200, a=100, b=40)
    frame.loc[190, "y"] = 9000
    rows = Forecaster(7, MODELS).fit(frame).backtest(folds=2)
    assert sorted(set(rows["cutoff"])) == [days(15)[0], days(8)[0]]
    with pytest.warns(match="cannot be real"):
        served = Forecaster(7, MODELS).fit(frame[frame["ds"] <= days(8)[0]]).predict()
    np.testing.assert_allclose(rows[rows["cutoff"] == days(8)[0]][COLUMNS[4:]], served[COLUMNS[4:]], 1e-6)


def test_the_command_backtests_the_ensemble_and_writes_its_rows(tmp_path):
    project = make_project(tmp_path, waves(), {name: {} for name in MODELS})
    run_stages(project)
    shell(tmp_path, "nightcast", "backtest", "waves", "-o", "rows.csv")
    rows = pd.read_csv(tmp_path / "rows.csv")
    assert set(COLUMNS) <= set(rows) and np.abs(rows["forecast"] / rows["y"] - 1).mean() < 0.06


def test_two_recipes_with_the_same_forecasts_get_the_same_score_at_the_gate(tmp_path):
    run_stages(make_project(tmp_path / "first", waves(), {"ets": {}, "theta": {}, "ensemble": {}}))
    renamed = {"smoothing": {"architecture": "ets"}, "theta": {}, "ensemble": {}}
    project = make_project(tmp_path / "renamed", waves(), renamed)
    (tmp_path / "first/registry").replace(project.registry)
    run_stages(project)
    figures = read_json(project.registry / "waves/h6/index.json")["history"][-1]["figures"]
    assert figures["champion_mse"] == pytest.approx(figures["challenger_mse"], rel=1e-4)


def test_predict_refuses_a_keyword_that_it_does_not_know():
    with pytest.raises(UserError, match="horizon"):
        Forecaster(7, "naive").fit(shops(60, a=1)).predict(horizon=3)
