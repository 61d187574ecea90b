"""Running a small network's forward and backward passes from a tape, as a CUDA graph would on a GPU.

On a CPU, a fifth of such a step goes to Python, autograd, autocast and allocation rather than to arithmetic.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import torch
from torch import Tensor

from pipeline.training.tape import Departed, Tape

# A tape keeps all of a step's tensors alive, and a step larger than this is nearly all arithmetic anyway.
_MOST_BYTES = 96 * 2**20
# Steps in a row that the tape does not fit, after which a new one is worth its recording.
_MISSES = 8


@dataclass(frozen=True)
class Recording:
    """A tape, with the tensor that it reads and those that it writes."""

    tape: Tape
    batch: Tensor
    loss: Tensor
    gradients: list[Tensor | None]


class Replay:
    """Stands in for `step`, which takes a batch, sets the weights' gradients anew, and gives the loss.

    The results are the same to the last bit: a tape is used only once it has matched `step` on a second batch.
    `step` runs by itself on a batch of another size, or one that takes another branch. It must change nothing
    but the gradients and the random state, and depend on nothing that changes but tensors updated in place.
    """

    def __init__(self, step: Callable[[Tensor], Tensor], weights: list[Tensor]) -> None:
        self.step, self.weights = step, weights
        self.recording: Recording | None = None
        self.possible = True
        self.previous: Tensor | None = None
        self.misses = _MISSES

    def __call__(self, batch: Tensor) -> Tensor:
        if not (self.possible and batch.is_cpu):
            return self.step(batch)
        previous, self.previous = self.previous, batch
        if self.misses >= _MISSES and previous is not None and previous.shape == batch.shape:
            return self._renew(previous, batch)
        if (loss := self._play(batch)) is not None:
            self.misses = 0
            return loss
        self.misses += 1
        return self.step(batch)

    def _play(self, batch: Tensor) -> Tensor | None:
        """The loss; or None, with the random state untouched, if the tape does not fit this batch."""
        recording = self.recording
        if recording is None or recording.batch.shape != batch.shape:
            return None
        state = torch.get_rng_state()
        recording.batch.copy_(batch)
        try:
            recording.tape.play()
        except Departed:
            torch.set_rng_state(state)
            return None
        for weight, gradient in zip(self.weights, recording.gradients, strict=True):
            weight.grad = gradient
        return recording.loss.clone()

    def _renew(self, previous: Tensor, batch: Tensor) -> Tensor:
        """Record on the previous batch, and check the tape against a true step on this one."""
        self.recording, self.misses = None, 0
        inputs = previous.clone()
        with torch.random.fork_rng(devices=[]), Tape(_MOST_BYTES) as tape:
            recorded = self.step(inputs)
        if not tape.complete:
            self.possible = False
            return self.step(batch)
        self.recording = Recording(tape, inputs, recorded, self._gradients())
        played = None
        # Should torch refuse a recorded operation, that costs the tape and not the training.
        with torch.random.fork_rng(devices=[]), suppress(RuntimeError):
            played = self._play(batch)
        loss = self.step(batch)
        if played is None:
            self.recording = None
        elif not all(map(_same, [played, *self.recording.gradients], [loss, *self._gradients()])):
            self.recording, self.possible = None, False
        return loss

    def _gradients(self) -> list[Tensor | None]:
        return [weight.grad for weight in self.weights]


def _same(one: Tensor | None, other: Tensor | None) -> bool:
    return one is other if one is None or other is None else torch.equal(one, other)
