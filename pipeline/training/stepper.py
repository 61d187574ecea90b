"""One optimisation step, with mixed precision, weight averaging, and batches split to fit in memory."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from copy import deepcopy
from typing import Any, TypeVar

import torch
from torch import Tensor

from pipeline.config.training import Training
from pipeline.cores import cores
from pipeline.models import Network
from pipeline.models.layers.randomness import drawing_from
from pipeline.notices import Notice, tell
from pipeline.training.devices import (
    activation_bytes,
    choose_precision,
    halving_until_it_fits,
    in_parts_that_fit,
)
from pipeline.training.objective import Objective
from pipeline.training.replay import ReplayedStep, adamw, set_rate

Item = TypeVar("Item")
Result = TypeVar("Result")
Groups = dict[str, dict[str, Tensor]]
"""Named sets of named tensors, as a checkpoint holds them."""

# A shard with fewer values than this in its windows spends its time in Python, where threads take turns.
_VALUES_PER_SHARD = 20_000
# With fewer values in a window, a GPU's time goes by the number of kernels, and each cast is one more.
_VALUES_FOR_MIXED_PRECISION = 4_000


class ShardPool:
    """Threads for the shards of a batch, with results that do not depend on how many run at a time.

    More of torch's own threads would change the order of its sums. These change nothing, since each shard is
    computed alone and the results come in order. They also sleep while they wait, where torch's spin, so a
    training can offer to use every core and still share them with another.
    """

    def __init__(self, shards: int, threads: int | None) -> None:
        self.size = min(shards, threads or cores())
        each = max(1, torch.get_num_threads() // shards)
        self._pool = ThreadPoolExecutor(self.size, "shard", _use_threads, (each,))

    def map(self, work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        """`work` of each item, in order. If one fails, the error comes once no other is running."""
        futures = [self._pool.submit(work, item) for item in items]
        try:
            while futures:
                yield futures[0].result()
                del futures[0]
        finally:
            wait([future for future in futures if not future.cancel()])
            futures.clear()  # A failed future and its traceback would keep each other's tensors alive.


def _use_threads(count: int) -> None:
    torch.get_num_threads()  # A thread's first call gives it the process's count, which would undo the next line.
    torch.set_num_threads(count)


class Stepper:
    """Updates a network. Nothing here waits for the device."""

    def __init__(self, network: Network, objective: Objective, settings: Training) -> None:
        self.network = network
        self.objective = objective
        self.settings = settings
        self.device = objective.windows.device
        is_small = network.shape.lookback * network.shape.variables < _VALUES_FOR_MIXED_PRECISION
        self.precision = choose_precision(settings.precision, self.device, network.gains_from_bf16, is_small)
        self.weights: list[Tensor] = list(network.parameters())
        self.optimiser = adamw(self.weights, settings.weight_decay)
        self.scaler = torch.amp.GradScaler(self.device.type, enabled=self.precision == torch.float16)
        self.averaged = deepcopy(network).requires_grad_(False) if settings.averaging else network
        """The network to validate and keep."""
        self.averages: list[Tensor] = list(self.averaged.parameters())
        self.shards: int = settings.shards if self.device.type == "cpu" else 1
        self.pool = ShardPool(self.shards, settings.threads) if self.shards > 1 else None
        self.limit: int | None = None
        """The most windows at a time, once more than that have run out of memory."""
        self._new_share = torch.zeros((), device=self.device)
        """The latest weights' share of their average. A graph would keep a plain number for good."""

    def replayed(self, most: int) -> ReplayedStep:
        """A whole step, at most `most` windows at a time, at the rate that `schedule` has last set."""

        def step(origins: Tensor) -> Tensor:
            loss = self.accumulate(origins, most)
            self.update()
            return loss

        return ReplayedStep(step, [self.network, self.averaged], self.optimiser, self.scaler)

    def autocast(self) -> torch.autocast:
        mixed = self.precision != torch.float32
        # Threads that shared the cache of cast weights would get a hit or a miss by chance.
        return torch.autocast(self.device.type, self.precision if mixed else None, mixed, not self.pool)

    def windows_that_fit(self, origin: Tensor) -> int:
        """How many windows' activations fit in `memory_gb`, from what autograd keeps for one."""

        def bytes_kept(count: int) -> int:
            kept: dict[int, int] = {}

            def measure(tensor: Tensor) -> Tensor:
                kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
                return (
                    tensor.detach()
                )  # A saved output and its own node would keep each other alive for good.

            with torch.autograd.graph.saved_tensors_hooks(measure, lambda tensor: tensor), self.autocast():
                self.network.train().forward_with_loss(*self.objective.windows.inputs(origin.expand(count)))
            return sum(kept.values())

        for_one = bytes_kept(1)
        for_two, count = halving_until_it_fits(bytes_kept, 2)
        if count < 2:
            return 1
        return max(1, activation_bytes(self.settings.memory_gb, self.device) // max(for_two - for_one, 1))

    def accumulate(self, origins: Tensor, most: int) -> Tensor:
        """Leave the batch's gradient on the weights, at most `most` windows at a time, and give its loss.

        If that runs out of memory, the batch starts again in parts of half the size, as do all later ones.
        """
        cells = self.objective.windows.mask(origins).sum().clamp(min=1)

        def attempt(size: int) -> Tensor:
            self.optimiser.zero_grad()
            shape = self.network.shape
            shards = min(self.shards, size, size * shape.lookback * shape.variables // _VALUES_PER_SHARD)
            if shards > 1:
                losses = self._at_once(origins, math.ceil(size / shards), shards, cells)
            else:
                losses = self._in_turn(origins, size, cells)
            return sum(losses[1:], losses[0])

        wanted = min(most, len(origins), self.limit or most)
        total, size = halving_until_it_fits(attempt, wanted)
        if size < wanted:
            self.limit = size
            tell(Notice.note(f"out of memory with {wanted} windows at a time; going on with {size}"))
        return total

    def _losses(self, part: Tensor, windows: int, cells: Tensor) -> tuple[Tensor, Tensor]:
        """This part's share of a batch's loss: to report, and with the network's own loss to differentiate."""
        with self.autocast():
            forecast, own_loss = self.network.forward_with_loss(*self.objective.windows.inputs(part))
        loss = self.objective.total(forecast, part) / cells
        return loss.detach(), loss if own_loss is None else loss + own_loss * len(part) / windows

    def _in_turn(self, origins: Tensor, size: int, cells: Tensor) -> list[Tensor]:
        losses = []
        for part in origins.split(size):
            reported, loss = self._losses(part, len(origins), cells)
            self.scaler.scale(loss).backward()
            losses.append(reported)
        return losses

    def _at_once(self, origins: Tensor, size: int, shards: int, cells: Tensor) -> list[Tensor]:
        """Each shard has its own random numbers and its own gradient, and these are added in order."""
        assert self.pool
        parts = origins.split(size)
        seeds = torch.randint(2**62, (len(parts),)).tolist()
        scale = self.scaler.scale(torch.ones(()))
        weights = [weight for weight in self.weights if weight.requires_grad]

        def differentiate(index: int) -> tuple[Tensor, Sequence[Tensor | None]]:
            with drawing_from(torch.Generator().manual_seed(seeds[index])):
                reported, loss = self._losses(parts[index], len(origins), cells)
            return reported, torch.autograd.grad(loss, weights, scale, allow_unused=True)

        losses = []
        for first in range(0, len(parts), shards):  # More at a time would not fit in memory.
            indices = range(first, min(first + shards, len(parts)))
            for reported, gradients in self.pool.map(differentiate, indices):
                losses.append(reported)
                for weight, gradient in zip(weights, gradients, strict=True):
                    if gradient is not None:
                        # Fused AdamW needs a gradient to be laid out in memory as its weight is.
                        weight.grad = torch.zeros_like(weight) if weight.grad is None else weight.grad
                        weight.grad += gradient
        return losses

    def validate(self, work: Callable[[Tensor], Result], batches: Sequence[Tensor]) -> list[Result]:
        """`work` of each batch, or of its parts that fit in memory, in training's precision without gradients."""

        def run(batch: Tensor) -> list[Result]:
            with torch.no_grad(), self.autocast():
                return in_parts_that_fit(work, batch)

        return [result for parts in (self.pool.map if self.pool else map)(run, batches) for result in parts]

    def schedule(self, step: int, rate: float) -> None:
        """Set the learning rate and the average's decay for this step."""
        set_rate(self.optimiser, rate)
        if self.settings.averaging:
            # The average starts short, so that the initial weights do not linger in it.
            self._new_share.fill_(1 - min(self.settings.averaging, (1 + step) / (10 + step)))

    @torch.no_grad()
    def update(self) -> None:
        if self.settings.clip:
            self.scaler.unscale_(self.optimiser)
            torch.nn.utils.clip_grad_norm_(self.weights, self.settings.clip)
        self.scaler.step(self.optimiser)
        self.scaler.update()
        if not self.settings.averaging:
            return
        if self._new_share.is_cpu:
            torch._foreach_lerp_(self.averages, self.weights, float(self._new_share))
        else:  # Given a tensor, `lerp` takes a kernel for each weight.
            moves = torch._foreach_sub(self.weights, self.averages)
            torch._foreach_mul_(moves, self._new_share)
            torch._foreach_add_(self.averages, moves)

    def state(self) -> tuple[Groups, dict[str, Any]]:
        groups = {f"adam{i}": state for i, state in self.optimiser.state_dict()["state"].items()}
        groups["network"] = self.network.state_dict()
        if self.settings.averaging:
            groups["averaged"] = self.averaged.state_dict()
        return groups, self.scaler.state_dict()

    def restore(self, groups: Groups, scaler: dict[str, Any]) -> None:
        self.network.load_state_dict(groups["network"])
        self.averaged.load_state_dict(groups.get("averaged", groups["network"]))
        moments = {int(name[4:]): state for name, state in groups.items() if name.startswith("adam")}
        self.optimiser.load_state_dict(self.optimiser.state_dict() | {"state": moments})
        self.scaler.load_state_dict(scaler)
