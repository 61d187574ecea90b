import gc
import threading
import weakref

import pytest
import torch

from pipeline.config.training import Training
from pipeline.models import NETWORKS, ClosedForm, Shape
from pipeline.training.objective import Objective
from pipeline.training.stepper import Stepper
from tests.making import waves, windows_of

BATCH = torch.arange(95, 106)


class Sharded(Training):
    shards: int = 1


@pytest.fixture(autouse=True)
def small_shards(monkeypatch):
    monkeypatch.setattr("pipeline.training.stepper._VALUES_PER_SHARD", 1)


def stepper_of(architecture, network=None, **training):
    frame = waves()
    frame.iloc[100:104, 0] = float("nan")
    settings = Sharded(**{"precision": "float32", **training})
    torch.manual_seed(0)
    kind = NETWORKS[architecture]
    built = kind(kind.Config(**network or {}), Shape(24, 6, 3)).train()
    return Stepper(built, Objective(windows_of(frame), settings), settings)


def loss_and_gradient(stepper, most=64):
    loss = stepper.accumulate(BATCH, most)
    return loss, torch.cat([weight.grad.flatten() for weight in stepper.weights if weight.grad is not None])


def with_room_for(stepper, room, error, during="forward"):
    """Make the network run out of memory on more windows than `room`. Gives the sizes that it is tried with."""
    sizes, forward = [], stepper.network.forward_with_loss

    def fail(*_):
        raise error()

    def limited(past, calendar):
        sizes.append(len(past))
        if len(past) > room and during == "backward":
            past.requires_grad_().register_hook(fail)  # By then the weights have gradients.
        elif len(past) > room:
            fail()
        return forward(past, calendar)

    stepper.network.forward_with_loss = limited
    return sizes


@pytest.mark.parametrize("during", ["forward", "backward"])
@pytest.mark.parametrize("error", [torch.OutOfMemoryError, lambda: RuntimeError("MPS backend out of memory")])
def test_out_of_memory_gives_the_same_gradient_from_smaller_parts_and_keeps_their_size(error, during):
    stepper = stepper_of("dlinear")
    expected = loss_and_gradient(stepper)
    sizes = with_room_for(stepper, 4, error, during)
    for _ in range(2):
        torch.testing.assert_close(loss_and_gradient(stepper), expected)
    assert sizes == [11, 6, 3, 3, 3, 2, 3, 3, 3, 2]


@pytest.mark.parametrize("count", [1, 2])
def test_a_failed_attempts_tensors_are_freed_before_the_next(count):
    stepper, held = stepper_of("dlinear", shards=count, threads=1), []
    forward = stepper.network.forward_with_loss

    def limited(past, calendar):
        if len(past) > 3:
            held.append(weakref.ref(past))
            raise torch.OutOfMemoryError
        assert held and not any(tensor() is not None for tensor in held)
        return forward(past, calendar)

    stepper.network.forward_with_loss = limited
    gc.disable()
    try:
        stepper.accumulate(BATCH[:8], 64)
    finally:
        gc.enable()


def test_room_for_one_window_is_enough_and_room_for_none_or_another_error_is_raised():
    stepper = stepper_of("dlinear")
    with_room_for(stepper, 1, torch.OutOfMemoryError)
    assert stepper.windows_that_fit(BATCH[:1]) == 1
    with_room_for(stepper, 0, torch.OutOfMemoryError)
    with pytest.raises(torch.OutOfMemoryError):
        stepper.accumulate(BATCH, 64)
    sizes = with_room_for(stepper, 4, lambda: RuntimeError("shapes differ"))
    with pytest.raises(RuntimeError, match="shapes differ"):
        stepper.accumulate(BATCH, 64)
    assert sizes == [11]


@pytest.mark.parametrize("most", [64, 2])
@pytest.mark.parametrize("architecture", ["timemixer", "mr_transformer"])
def test_shards_give_the_gradient_of_the_whole_batch(architecture, most):
    whole, sharded = (stepper_of(architecture, {"dropout": 0}, shards=count) for count in (1, 3))
    torch.testing.assert_close(
        loss_and_gradient(sharded, most), loss_and_gradient(whole), atol=1e-5, rtol=1e-3
    )


def test_shards_scale_a_float16_loss_as_the_whole_batch_does():
    whole, sharded = (stepper_of("dlinear", shards=count, precision="float16") for count in (1, 3))
    torch.testing.assert_close(loss_and_gradient(sharded), loss_and_gradient(whole), atol=5, rtol=1e-2)


@pytest.mark.parametrize(
    "architecture", [name for name in NETWORKS if not issubclass(NETWORKS[name], ClosedForm)]
)
def test_shards_give_the_same_weights_on_one_core_as_on_four(monkeypatch, architecture):
    def trained(cores):
        monkeypatch.setattr("pipeline.training.stepper.cores", lambda: cores)
        stepper = stepper_of(architecture, shards=4, precision="bfloat16")
        for step in range(2):
            stepper.schedule(step, 0.01)
            stepper.replayed(64)(BATCH)
        return stepper.weights

    torch.testing.assert_close(trained(1), trained(4), atol=0, rtol=0)


def test_shards_and_validation_batches_run_at_the_same_time(monkeypatch):
    monkeypatch.setattr("pipeline.training.stepper.cores", lambda: 2)
    stepper, both = stepper_of("dlinear", shards=2), threading.Barrier(2, timeout=60)

    def meet(*_):
        both.wait()

    stepper.network.register_forward_pre_hook(meet)
    stepper.accumulate(BATCH, 64)

    def work(batch):
        return batch.tolist(), stepper.network(*stepper.objective.windows.inputs(batch)).requires_grad

    assert stepper.validate(work, BATCH[:4].split(2)) == [([95, 96], False), ([97, 98], False)]


def test_a_small_batch_is_not_sharded(monkeypatch):
    monkeypatch.undo()
    stepper = stepper_of("dlinear", shards=4)
    sizes = with_room_for(stepper, 64, torch.OutOfMemoryError)
    stepper.accumulate(BATCH, 64)
    assert sizes == [11]


def test_measuring_the_activations_keeps_none_of_them():
    stepper = stepper_of("timesmr_down")
    outputs = []
    stepper.network.embed.register_forward_hook(
        lambda _, inputs, output: outputs.append(weakref.ref(inputs[0]))
    )
    stepper.windows_that_fit(BATCH[:1])
    gc.collect()
    assert outputs and not any(output() is not None for output in outputs)
