"""What the trainer, the evaluation and the registry rely on, for every network and variant."""

import pytest
import torch
from safetensors.torch import load, save

from pipeline.errors import UserError
from pipeline.models import NETWORKS, ClosedForm, Shape
from tests.models.variants import VARIANTS, build, shaken, windows

SHAPES = {
    "one_variable_one_step": Shape(lookback=45, horizon=1, variables=1),
    "horizon_past_lookback": Shape(lookback=96, horizon=100, variables=7, calendar=4, season=24),
    "wide_without_time": Shape(lookback=45, horizon=12, variables=207),
}
SMALL = Shape(lookback=45, horizon=12, variables=5, calendar=3)
LEARNED = [name for name, network in NETWORKS.items() if not issubclass(network, ClosedForm)]
every_variant = pytest.mark.parametrize(("name", "settings"), VARIANTS.values(), ids=VARIANTS)


def objective(network, past, calendar):
    forecast, extra = network.forward_with_loss(past, calendar)
    return forecast.square().mean() + (0 if extra is None else extra)


@every_variant
@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_contract(name, settings, shape):
    network = shaken(build(name, shape, **settings))
    past, calendar = windows(shape, batch=2)
    past[0, :, 0] = 3.0

    if name in LEARNED:
        objective(network, past, calendar).backward()
        for key, weight in network.named_parameters():
            assert weight.grad is not None and weight.grad.isfinite().all(), key
            # With one variable there is nothing for a scan to carry.
            assert weight.grad.any() or shape.variables == 1, key

    reloaded = build(name, shape, seed=1, **settings).eval()
    reloaded.load_state_dict(load(save(network.state_dict())))
    with torch.no_grad():
        forecast = network.eval()(past, calendar)
        assert forecast.shape == (2, shape.horizon, shape.variables)
        assert forecast.isfinite().all()
        assert torch.equal(reloaded(past, calendar), forecast)
        torch.testing.assert_close(network(past[1:], calendar[1:]), forecast[1:], rtol=1e-3, atol=1e-3)


@every_variant
def test_no_tensor_is_made_on_a_fixed_device(name, settings):
    network = build(name, SMALL, **settings).to("meta")
    loss = objective(network, *(x.to("meta") for x in windows(SMALL)))
    if name in LEARNED:
        loss.backward()
    assert loss.is_meta


@every_variant
def test_bfloat16_stays_close_to_float32_far_from_zero(name, settings):
    network = build(name, SMALL, **settings).eval()
    past, calendar = windows(SMALL)
    past = past + (1000 if settings.get("normalize", True) else 0)
    if isinstance(network, ClosedForm):
        past = past - 1000
    with torch.autocast("cpu", torch.bfloat16):
        reduced, _ = network.forward_with_loss(past, calendar)
    assert reduced.dtype == torch.float32
    assert (reduced - network(past, calendar)).abs().mean() < 0.05
    if name in LEARNED:
        reduced.square().mean().backward()
        assert all(w.grad.isfinite().all() for w in network.parameters() if w.grad is not None)


@pytest.mark.parametrize("name", NETWORKS)
@pytest.mark.parametrize("lookback", [1, 2, 8, 13, 26])
def test_defaults_work_at_short_lookbacks(name, lookback):
    shape = Shape(lookback, horizon=6, variables=2, calendar=1)
    assert build(name, shape)(*windows(shape)).isfinite().all()


@pytest.mark.parametrize("name", LEARNED)
def test_divergence_gives_a_non_finite_loss_and_no_crash(name):
    past, calendar = windows(SMALL)
    loss = objective(build(name, SMALL), past * torch.nan, calendar)
    loss.backward()
    assert loss.isnan()


@pytest.mark.parametrize("name", LEARNED)
def test_the_global_generator_decides_all_randomness(name):
    network, inputs = build(name, SMALL), windows(SMALL)
    state = torch.get_rng_state()
    first = network(*inputs)
    torch.set_rng_state(state)
    assert torch.equal(network(*inputs), first)


@pytest.mark.parametrize("name", NETWORKS)
def test_mixes_variables_tells_the_truth(name):
    network = shaken(build(name, SMALL)).eval()
    past, calendar = windows(SMALL)
    changed = torch.cat([past[..., :1].flip(1), past[..., 1:]], -1)
    moved = (network(changed, calendar) - network(past, calendar))[..., 1:].abs().max()
    assert (moved > 1e-6) == network.mixes_variables


@pytest.mark.parametrize("name", NETWORKS)
def test_every_setting_is_described(name):
    assert all(field.description for field in NETWORKS[name].Config.model_fields.values())


@pytest.mark.parametrize(
    ("name", "settings", "named"),
    [
        ("timesmr_patch", {"sizes": [48]}, "sizes"),
        ("timesmr_down", {"dropout": 1}, "dropout"),
        ("timesmr_down", {"cell": "gated"}, "cell"),
        ("timemixer", {"halvings": 6}, "halvings"),
        ("timepro", {"patch": 46}, "patch"),
        ("timepro", {"width": 15}, "width"),
        ("unimixer", {"patch": 4, "stride": 5}, "stride"),
        ("unimixer", {"heads": 5}, "heads"),
        ("unimixer", {"patch_mixer": False, "global_context": False}, "patch_mixer"),
        ("mr_transformer", {"segments": 40}, "segments"),
        ("mr_transformer", {"overlap": 46}, "overlap"),
        ("mr_transformer", {"long_term": False, "short_term": False}, "long_term"),
        ("patchtst", {"heads": 5}, "heads"),
        ("itransformer", {"heads": 5}, "heads"),
    ],
)
def test_a_setting_that_cannot_work_is_refused_by_name_before_building(name, settings, named):
    with pytest.raises((UserError, ValueError), match=named):
        NETWORKS[name].Config.parse(settings, "models.mine").check(lookback=45, horizon=12)
