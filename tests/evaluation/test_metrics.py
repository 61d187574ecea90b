import numpy as np
import pytest

from pipeline.backtest import splits
from pipeline.backtest.naive2 import owa, seasonal_indices
from pipeline.backtest.run_files import load_candidate
from pipeline.config.params import parse_params
from pipeline.data.task import Task
from pipeline.io.reading import read_source
from pipeline.stages import ingest, plan, train, validate
from pipeline.stages import prepare as prepare_stage
from tests.making import SPLIT, candidate_of, make_project, spec_of, waves


def scores_of(frame, spec=None, **settings):
    return candidate_of(frame, spec or spec_of("naive"), split=SPLIT, **settings).split_scores


def test_every_measure_equals_a_plain_loop_in_the_users_units():
    frame = waves()
    frame.iloc[500:503, 1] = np.nan
    frame.iloc[520, 0] = 0
    scores = scores_of(frame, mape=True)
    truth = np.stack([frame.to_numpy()[origin : origin + 6] for origin in range(480, 595)])
    guess = np.stack([frame.ffill().to_numpy()[origin - 1 : origin] for origin in range(480, 595)])
    error, scale = np.abs(truth - guess), frame[:420].std(ddof=0).to_numpy()
    cells = {
        "mse": (error / scale) ** 2,
        "mae": error / scale,
        "mae_units": error,
        "rmse_units": error**2,
        "smape": 200 * error / (np.abs(truth) + np.abs(guess)),
        "mase": error / frame[:480].diff(24).abs().mean().to_numpy(),
        "mape": 100 * error / np.where(truth == 0, np.nan, truth),
    }
    for name, values in cells.items():
        power = 0.5 if name == "rmse_units" else 1
        for part, axes in (("overall", None), ("by_step", (0, 2)), ("by_variable", (0, 1))):
            np.testing.assert_allclose(scores[part][name], np.nanmean(values, axes) ** power, rtol=1e-5)


def test_metrics_do_not_depend_on_the_batch_size(monkeypatch):
    spec = spec_of("timesmr_patch", epochs=1, steps_per_epoch=2)
    whole = scores_of(waves(), spec)
    for origins in (1, 32):
        monkeypatch.setattr("pipeline.data.folds._CELLS_PER_BATCH", origins * 6 * 3)
        other = scores_of(waves(), spec)
        assert other["overall"] == pytest.approx(whole["overall"], rel=1e-6) and len(other["losses"]) == 115


def test_single_step_scoring_counts_the_last_step_alone():
    every, last = (scores_of(waves(), score=which) for which in ("all_steps", "last_step"))
    assert last["overall"]["mse"] == pytest.approx(every["by_step"]["mse"][-1])


def test_seasonal_indices_recover_a_multiplicative_season_and_ignore_noise():
    season = np.array([0.8, 1.0, 1.3, 0.9])
    np.testing.assert_allclose(seasonal_indices(np.tile(season, 30) * 50, 4), season)
    assert seasonal_indices(50 + np.random.default_rng(0).normal(size=120), 4).tolist() == [1] * 4
    assert owa({"smape": 5, "mase": 3}, {"smape": 10, "mase": 2}) == 1


@pytest.mark.parametrize(
    ("name", "horizon", "windows", "mse", "mae", "yesterday"),
    [
        ("ETTh1", 96, 2785, 1.294371, 0.713181, 0.512225),
        ("ETTh1", 720, 2161, 1.335121, 0.755045, 0.655405),
        ("ETTm1", 96, 11425, 1.213897, 0.664785, 0.422696),
        ("Exchange", 96, 1422, 0.081126, 0.196357, None),
        ("Weather", 96, 10444, 0.259133, 0.254220, None),
    ],
)
def test_the_stages_give_the_known_answers(mirror, tmp_path, name, horizon, windows, mse, mae, yesterday):
    expected = {"naive": {"mse": mse, "mae": mae}} | (
        {"seasonal_naive": {"mse": yesterday}} if yesterday else {}
    )
    project = make_project(
        tmp_path, waves(), dict.fromkeys(expected), source=name, horizons=[horizon], lookback=96
    )
    plan.run(project)
    for stage in (ingest, validate, prepare_stage):
        stage.run(project, "waves")
    for model, errors in expected.items():
        train.run(project, "waves", model)
        scores = load_candidate(project.trained("waves", model) / f"h{horizon}").split_scores
        assert len(scores["losses"]) == windows
        assert {key: scores["overall"][key] for key in errors} == pytest.approx(errors, abs=5e-6)


@pytest.mark.parametrize(
    ("name", "smape", "mase"), [("M4-Hourly", 18.383, 2.395), ("M4-Weekly", 9.161, 2.777)]
)
def test_naive2_gives_the_m4_competitions_figures(mirror, tmp_path, name, smape, mase):
    dataset = parse_params({"defaults": {}, "models": {}, "datasets": {"m4": {"source": name}}}).datasets[
        "m4"
    ]
    errors = splits.naive2_scores(Task.of(read_source(dataset.source, tmp_path, tmp_path), dataset, "m4"))
    assert (errors["smape"], errors["mase"]) == pytest.approx((smape, mase), abs=1e-3)
