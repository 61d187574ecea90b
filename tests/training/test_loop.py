import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from pipeline.backtest.backtest import Backtest
from pipeline.backtest.candidates import fit_candidate
from pipeline.backtest.leaderboard import select
from pipeline.config.training import Training
from pipeline.errors import UserError
from pipeline.predictors.base import Job
from pipeline.training import devices, loop
from pipeline.training.fitting import fit_network, useful_origins
from pipeline.training.loop import Diverged, Observer, learning_rate
from pipeline.training.objective import Objective
from pipeline.training.stepper import Stepper
from tests.making import BRIEF, SPLIT, candidate_of, separate, spec_of, task_of, waves, windows_of


def fit(spec, job=None):
    return candidate_of(waves(), spec, job, split=SPLIT)


def same_weights(first, second):
    ours, theirs = (one.scored.state()[1] for one in (first, second))
    return all(np.array_equal(ours[name], theirs[name]) for name in ours)


def gappy():
    frame = waves()
    frame.iloc[100:104, 0] = np.nan
    return frame


def test_a_window_is_the_rows_around_its_origin_and_a_short_series_repeats_its_first():
    windows = windows_of(separate(np.arange(99), np.arange(99) ** 2), lookback=4, horizon=2)
    past, _ = windows.inputs(torch.tensor([50, 101]))
    first, second = np.arange(99), np.arange(99) ** 2
    expected = [
        (first[46:50] - first[:71].mean()) / first[:71].std(),
        (second[[0, 0, 0, 1]] - second[:71].mean()) / second[:71].std(),
    ]
    np.testing.assert_allclose(past[..., 0], expected, rtol=1e-6)


@pytest.mark.parametrize("loss", ["mse", "mae", "huber", "smape"])
def test_losses_equal_their_formula_over_observed_targets(loss):
    frame = gappy()
    windows = windows_of(frame, targets=["a", "b"])
    forecast = torch.linspace(-2, 2, 18).view(1, 6, 3)
    total = Objective(windows, Training(loss=loss, spectral=0)).total(forecast, torch.tensor([99]))
    scale, mean = windows.scaler.scale[:2], windows.scaler.mean[:2]
    guess, truth = forecast[0, :, :2].numpy() * scale + mean, frame.to_numpy()[99:105, :2]
    error = np.abs(guess - truth) / scale
    cells = {
        "mse": error**2,
        "mae": error,
        "huber": np.where(error < 0.5, error**2 / 2, 0.5 * (error - 0.25)),
        "smape": 2 * np.abs(guess - truth) / (np.abs(guess) + np.abs(truth)),
    }
    assert float(total) == pytest.approx(np.nansum(cells[loss]), rel=1e-5)


def test_the_spectral_loss_of_a_constant_error_is_its_one_coefficient():
    windows = windows_of(waves(), horizon=4)
    origins = torch.tensor([50])
    forecast = windows.ahead(windows.values, origins) + 1.5
    assert float(Objective(windows, Training(spectral=1)).total(forecast, origins)) == pytest.approx(9, 1e-4)


@pytest.mark.parametrize(("lowest", "loss"), [(1, "smape"), (0, "huber"), (-1, "huber")])
def test_only_positive_independent_series_train_on_smape_by_default(lowest, loss):
    windows = windows_of(separate(np.arange(99) + 5, np.arange(99) + lowest))
    assert Objective(windows, Training()).loss == loss


def test_a_long_independent_series_gives_only_its_share_of_latest_windows():
    windows = windows_of(separate(np.arange(60_000), np.arange(100)))
    origins = useful_origins(windows, spec_of("ridge"))[0]
    assert origins.tolist() == [*range(42_000 - 5 - 25_000, 42_000 - 5), *range(60_002, 60_070 - 5)]


def test_schedules_have_their_published_shapes():
    def rates(schedule):
        settings = Training(schedule=schedule, learning_rate=1, epochs=5)
        return [learning_rate(settings, step, 10) for step in (0, 10, 25, 30)]

    assert rates("halving") == [1, 1, 0.5, 0.25]
    assert rates("constant") == [1] * 4
    assert rates("cosine")[::2] == pytest.approx([1, 0.5])
    assert [rates("one_cycle")[i] for i in (0, 1, 3)] == pytest.approx([0.04, 1, 0.5])


@pytest.mark.parametrize("architecture", ["timesmr_down", "mr_transformer"])
def test_a_split_batch_gives_the_gradient_of_the_whole(architecture):
    windows, spec = windows_of(gappy()), spec_of(architecture, **BRIEF, dropout=0)
    fitted = fit_network(windows, spec, Observer()).fitted
    objective = Objective(windows.seen_as(fitted.window), spec.training)
    stepper, gradients = Stepper(fitted.network.train(), objective, spec.training), []
    for most in (7, 2):
        stepper.accumulate(torch.arange(95, 102), most)
        gradients.append(torch.cat([weight.grad.flatten() for weight in stepper.weights]))
    torch.testing.assert_close(*gradients, atol=1e-5, rtol=1e-3)
    roomy = stepper.windows_that_fit(torch.tensor([50]))
    tight = Stepper(fitted.network, objective, Training(memory_gb=0.001, precision="float32"))
    assert 1 <= tight.windows_that_fit(torch.tensor([50])) <= roomy / 500


def test_a_seed_fixes_the_weights_and_leaves_the_callers_generator_alone():
    state = torch.get_rng_state()
    first, again, other = (fit(spec_of("timesmr_patch", **BRIEF, seed=s)) for s in (1, 1, 2))
    assert same_weights(first, again) and not same_weights(first, other)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("with_ensemble", [False, True])
def test_changing_test_rows_changes_no_scaler_weight_or_challenger(with_ensemble):
    def contest(frame):
        backtest = Backtest.of(task_of(frame, split=SPLIT))
        specs = [spec_of("naive"), spec_of("ridge"), spec_of("timesmr_down", **BRIEF)]
        return select(
            backtest, {spec.model: [fit_candidate(backtest, spec, Job())] for spec in specs}, with_ensemble
        )

    changed = waves()
    changed.iloc[480:] = 1e3
    first, second = contest(waves()), contest(changed)
    assert first.challenger.recipe.model == second.challenger.recipe.model
    for model, ours in first.entrants.items():
        theirs, scores = second.entrants[model], (first.scores[model], second.scores[model])
        assert all(same_weights(*pair) for pair in zip(ours.members, theirs.members, strict=True))
        assert scores[0]["val_mse"] == scores[1]["val_mse"]
        np.testing.assert_allclose(ours.weights, theirs.weights, rtol=1e-9)
        assert scores[0]["overall"]["mse"] != scores[1]["overall"]["mse"]


@pytest.mark.parametrize("losses", [[3, 1, 2, 2, 0], [3, 1, float("nan"), 0, 0]])
def test_training_stops_early_and_keeps_the_best_finite_epoch(monkeypatch, losses):
    states = []

    def scripted(stepper, *_):
        states.append({name: tensor.clone() for name, tensor in stepper.averaged.state_dict().items()})
        return losses[len(states) - 1]

    monkeypatch.setattr(loop, "validation_loss", scripted)
    spec = spec_of("dlinear", **BRIEF | {"epochs": 5, "patience": 2})
    fitted, history, _ = fit_network(windows_of(waves()), spec, Observer())
    assert len(history) < 5
    torch.testing.assert_close(fitted.network.state_dict(), states[1], rtol=0, atol=0)


@pytest.mark.parametrize("rate", [1e30, 1e4])
def test_a_run_that_blows_up_is_reported_as_diverged(rate):
    with pytest.raises(Diverged, match="learning_rate"):
        fit(spec_of("dlinear", **BRIEF, learning_rate=rate))


KILLED = """
import os, signal, sys
from pathlib import Path
from types import SimpleNamespace
from pipeline.predictors.base import Job
from pipeline.training.loop import Observer
from tests.making import SPLIT, candidate_of, spec_of, waves

class Killer(Observer):
    def step(self, done, total):
        if done == 10:
            os.kill(os.getpid(), signal.SIGKILL)

job = Job(observer=Killer(), checkpoint=Path(sys.argv[1]))
candidate_of(waves(), spec_of("timesmr_down", epochs=4, steps_per_epoch=4), job, split=SPLIT)
"""


def test_a_killed_run_resumes_from_its_last_epoch_and_ends_with_the_same_weights(tmp_path):
    checkpoint, steps = tmp_path / "checkpoint", []
    killed = subprocess.run([sys.executable, "-c", KILLED, checkpoint], cwd=Path(__file__).parents[2])
    assert killed.returncode == -signal.SIGKILL
    observer = Observer()
    observer.step = lambda done, total: steps.append(done)
    spec = spec_of("timesmr_down", epochs=4, steps_per_epoch=4)
    resumed = fit(spec, Job(observer=observer, checkpoint=checkpoint))
    assert steps == list(range(9, 17))
    assert same_weights(resumed, fit(spec))
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:100])
    assert same_weights(resumed, fit(spec, Job(checkpoint=checkpoint)))


@pytest.mark.parametrize(("cuda", "mps", "expected"), [(1, 1, "cuda"), (0, 1, "mps"), (0, 0, "cpu")])
def test_auto_takes_cuda_then_mps_then_the_cpu(monkeypatch, cuda, mps, expected):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: cuda)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: mps)
    assert devices.choose_device("auto").type == expected
    if not cuda:
        with pytest.raises(UserError, match="no such device"):
            devices.choose_device("cuda")


def test_an_older_gpu_gets_float16_and_its_loss_scaling_trains(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_bf16_supported", lambda **_: False)
    assert devices.choose_precision("auto", torch.device("cuda"), False) == torch.float16
    spec = spec_of("dlinear", steps_per_epoch=10, epochs=3, precision="float16", clip=1, profile="none")
    history = fit(spec).fits[-1].history
    assert history[-1]["val_loss"] < history[0]["val_loss"]


def test_under_a_split_a_variable_that_is_mostly_still_hands_no_weight_to_the_baselines():
    """Like rain: in a dry spell its typical change is next to nothing, and any model but the last value seems wild."""
    frame, random = waves(1500), np.random.default_rng(0)
    frame["rain"] = random.exponential(5, 1500) * (np.arange(1500) < 900) + random.normal(0, 1e-3, 1500)
    backtest = Backtest.of(task_of(frame, split=SPLIT))
    runs = {"mlp": [fit_candidate(backtest, spec_of("context_mlp", epochs=3, steps_per_epoch=40), Job())]}
    scores = select(backtest, runs, True).scores
    assert scores["ensemble"]["val_mse"] < 1.05 * scores["mlp"]["val_mse"]


def test_each_epoch_hands_its_step_losses_to_the_observer_and_stores_none():
    records = []
    observer = Observer()
    observer.epoch = records.append
    history = fit_network(windows_of(waves()), spec_of("dlinear", **BRIEF), observer).history
    assert [len(record["step_losses"]) for record in records] == [4, 4]
    assert np.mean(records[1]["step_losses"]) == pytest.approx(history[1]["train_loss"])
    assert "step_losses" not in history[0]


@pytest.mark.parametrize(
    ("device", "setting", "windows", "most", "size"),
    [
        ("cpu", "auto", 20_000, 99, 4),
        ("cuda", 4, 20_000, 99, 4),
        ("cuda", "auto", 20_000, 99, 32),
        ("cuda", "auto", 4_000, 99, 10),
        ("cuda", "auto", 20_000, 7, 7),
    ],
)
def test_a_gpu_takes_more_wide_windows_as_far_as_the_epoch_and_memory_go(
    device, setting, windows, most, size
):
    network = SimpleNamespace(shape=SimpleNamespace(variables=862))
    stepper = SimpleNamespace(
        settings=Training(batch_size=setting), network=network, device=torch.device(device)
    )
    assert loop._batch_on_device(stepper, windows, 400, most) == size
