"""What only a CUDA device can show. `make test-gpu` runs these."""

import itertools

import numpy as np
import pytest
import torch

from benchmarks.gpu import TOLERANCE, difference_from_cpu
from nightcast import Forecaster
from pipeline.config.training import Training
from pipeline.models import NETWORKS, ClosedForm, Network, Shape
from pipeline.training import replay
from pipeline.training.devices import reproducibly, seed
from pipeline.training.fitting import fit_network
from pipeline.training.objective import Objective
from pipeline.training.observer import Observer
from pipeline.training.stepper import Stepper
from tests.making import shops, spec_of, waves, windows_of
from tests.models.variants import VARIANTS, build, windows

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")

CUDA = torch.device("cuda", 0)
SHAPE = Shape(48, 6, 7)
LEARNED = {key: case for key, case in VARIANTS.items() if not issubclass(NETWORKS[case[0]], ClosedForm)}


@pytest.fixture
def notes(monkeypatch):
    told = []
    monkeypatch.setattr(replay, "tell", lambda notice: told.append(notice.text))
    return told


def trained(network, replayed=True, sizes=(8, 8, 8, 5, 8, 8), **training):
    """The losses of a few steps at a changing rate, the averaged weights, and the step."""
    settings = Training(**training)
    plain = windows_of(waves(variables=7), lookback=48)
    with reproducibly(CUDA, 1):
        stepper = Stepper(
            network.to(CUDA).train(), Objective(plain.seen_as(plain.window, CUDA), settings), settings
        )
        take_step = stepper.replayed(stepper.windows_that_fit(torch.tensor([60], device=CUDA)))
        seed(0, CUDA)
        losses = []
        for step, size in enumerate(sizes):
            stepper.schedule(step, 1e-3 * (1 + step))
            batch = torch.arange(size, device=CUDA) + 60 + 10 * step
            if replayed:
                losses.append(take_step(batch))
            else:
                losses.append(stepper.accumulate(batch, 64))
                stepper.update()
    return torch.stack(losses), torch.cat([weight.flatten() for weight in stepper.averages]), take_step


@pytest.mark.parametrize(("name", "settings"), LEARNED.values(), ids=LEARNED)
def test_every_variant_equals_the_cpu_and_trains_as_one_graph(name, settings, notes):
    shape = Shape(lookback=45, horizon=13, variables=7, calendar=2)
    past, calendar = windows(shape)
    assert difference_from_cpu(build(name, shape, **settings), past.cuda(), calendar.cuda()) < TOLERANCE
    losses, _, step = trained(build(name, SHAPE, **settings), sizes=(8, 8, 8), precision="bfloat16")
    assert not notes and step.graph and losses.isfinite().all()


@pytest.mark.parametrize("training", [{}, {"precision": "float16", "clip": 1}, {"precision": "bfloat16"}])
def test_replayed_steps_follow_the_batches_the_rate_the_dropout_and_the_average(training, notes):
    replayed = trained(build("unimixer", SHAPE), **training)
    eager = trained(build("unimixer", SHAPE), replayed=False, **training)
    assert not notes
    torch.testing.assert_close(replayed[:2], eager[:2], rtol=1e-3, atol=1e-4)


class Quirky(Network):
    def __init__(self, quirk):
        super().__init__(Network.Config(), SHAPE)
        torch.manual_seed(0)
        self.linear = torch.nn.Linear(48, 6)
        self.quirk = quirk

    def forward(self, past, calendar):
        return torch.dropout(self.linear(past.mT).mT * self.quirk(past), 0.1, self.training)


@pytest.mark.parametrize(
    "quirk",
    [lambda past: float(past.std()), lambda past: torch.cuda.synchronize() or 1],
    ids=["reads a value", "breaks the capture"],
)
def test_a_step_that_waits_for_the_host_goes_on_eagerly_with_a_note(quirk, notes):
    losses, weights, step = trained(Quirky(quirk))
    assert step.graph is None and len(notes) == 1 and "cannot run as a CUDA graph" in notes[0]
    torch.testing.assert_close((losses, weights), trained(Quirky(quirk), replayed=False)[:2])
    torch.cuda.empty_cache()
    assert trained(build("dlinear", SHAPE))[2].graph


def test_a_step_that_changes_in_python_is_not_frozen_in_a_graph(notes):
    calls = itertools.count(1)
    assert trained(Quirky(lambda past: next(calls)))[2].graph is None
    assert "differs from an eager step" in notes[0]


def test_a_resumed_training_ends_as_an_unbroken_one(tmp_path, notes):
    def weights(epochs, checkpoint):
        spec = spec_of("context_mlp", epochs=epochs, steps_per_epoch=5, schedule="halving", device="cuda")
        with reproducibly(CUDA, 1):
            return fit_network(windows_of(waves()), spec, Observer(), checkpoint).fitted.network.state_dict()

    weights(2, tmp_path / "checkpoint")
    torch.testing.assert_close(weights(4, tmp_path / "checkpoint"), weights(4, None), rtol=1e-2, atol=1e-3)
    assert not notes


@pytest.mark.parametrize("device", ["cpu", "cuda"])
def test_a_fit_leaves_the_callers_cuda_generator_alone(device):
    torch.rand(3, device=CUDA)
    before = torch.cuda.get_rng_state()
    Forecaster(6, ["dlinear", "step_mlp", "ensemble"], device=device, epochs=1, preset="fast").fit(waves())
    assert torch.equal(torch.cuda.get_rng_state(), before)


@pytest.mark.parametrize("model", ["timepro", "timesmr_down", "step_mlp"])
def test_a_model_with_inputs_that_was_fitted_on_the_gpu_forecasts_alike_once_loaded(model, tmp_path, notes):
    sales = shops(north=100, south=50, east=70)
    sales["promotion"] = (sales.index % 11 == 0).astype(float)
    sales["y"] *= 1 + 0.5 * sales["promotion"]
    is_past = sales["ds"] <= "2024-08-16"
    plan = sales[~is_past].drop(columns="y")
    forecaster = Forecaster(7, model, targets="y", known="promotion", device="cuda").fit(sales[is_past])
    forecast = forecaster.predict(future=plan)
    forecaster.save(tmp_path / "model")
    loaded = Forecaster.load(tmp_path / "model").predict(sales[is_past], future=plan)
    np.testing.assert_allclose(loaded["forecast"], forecast["forecast"], rtol=5e-3)
    both = forecast.merge(sales, on=["unique_id", "ds"])
    assert np.abs(both["forecast"] / both["y"] - 1).mean() < 0.06
    assert not notes
