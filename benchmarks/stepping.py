"""One network ready to train and forecast on random windows, and what that costs."""

import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor, nn
from torch.profiler import ProfilerActivity, profile
from torch.utils.flop_counter import FlopCounterMode

from benchmarks.plain import PLAIN
from pipeline.models import NETWORKS, Network, Shape
from pipeline.models.timemixer.config import TimeMixerConfig
from pipeline.training.adam import AdamW
from pipeline.training.replay import Replay

LENGTH = 96
FEATURES = 4
WARM_UP = 2
"""Untimed rounds. The second is when our step is recorded."""


@dataclass
class Runner:
    """A module, the function that runs it, and a batch."""

    module: nn.Module
    run: Callable[[Tensor, Tensor], tuple[Tensor, Tensor | None]]
    variables: int
    batch: int
    bf16: bool = False
    tuned: bool = False
    """Whether to use the pipeline's optimiser and its replay."""

    def __post_init__(self) -> None:
        self.past, self.future = torch.randn(2, self.batch, LENGTH, self.variables)
        self.calendar = torch.rand(self.batch, 2 * LENGTH, FEATURES) - 0.5
        weights: list[Tensor] = list(self.module.parameters())
        self.optimizer = (AdamW if self.tuned else partial(torch.optim.Adam, fused=True))(weights, lr=1e-4)
        self.replay = Replay(self.differentiate, weights)
        self.replay.possible = self.tuned

    def differentiate(self, past: Tensor) -> Tensor:
        self.optimizer.zero_grad()
        with torch.autocast("cpu", torch.bfloat16, enabled=self.bf16):
            forecast, extra = self.run(past, self.calendar)
        loss = nn.functional.mse_loss(forecast, self.future)
        (loss if extra is None else loss + extra).backward()
        return loss.detach()

    def train(self) -> None:
        if not self.module.training:
            self.module.train()
        self.replay(self.past)
        self.optimizer.step()

    @torch.no_grad()
    def forecast(self) -> None:
        if self.module.training:
            self.module.eval()
        self.run(self.past, self.calendar)

    def peak_bytes(self, taped: bool = True) -> int:
        """The weights, Adam's two moments, any tape, and the most that a training step allocates at once."""
        self.train()
        recording = self.replay.recording if taped else None
        self.optimizer.zero_grad()
        with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
            (self.replay if recording else self.differentiate)(self.past)
            self.optimizer.step()
        assert profiler.profiler is not None and profiler.profiler.kineto_results is not None
        events = [event for event in profiler.profiler.kineto_results.events() if event.name() == "[memory]"]
        changes = (event.nbytes() for event in sorted(events, key=lambda event: event.start_ns()))
        kept = recording.tape.bytes if recording else 0
        return max(accumulate(changes)) + kept + 3 * sum(weight.nbytes for weight in self.replay.weights)

    def operations(self) -> int:
        """Floating-point operations in the matrix products of a training step."""
        with FlopCounterMode(display=False) as counter:
            self.module.train()
            self.differentiate(self.past)
        return counter.get_total_flops()


@dataclass
class Case:
    """An architecture at one size, with the ways to run it."""

    name: str
    variables: int
    batch: int
    settings: dict[str, Any] = field(default_factory=dict)

    def network(self) -> Network:
        kind = NETWORKS[self.name]
        return kind(kind.Config(**self.settings), Shape(LENGTH, LENGTH, self.variables, FEATURES))

    def ours(self, bf16: bool) -> Runner:
        network = self.network()

        def run(past: Tensor, calendar: Tensor) -> tuple[Tensor, Tensor | None]:
            if network.training:
                return network.forward_with_loss(past, calendar)
            return network(past, calendar), None

        return Runner(network, run, self.variables, self.batch, bf16 and network.gains_from_bf16, tuned=True)

    def plain(self) -> Runner:
        network = self.network()
        return Runner(network, partial(PLAIN[self.name], network), self.variables, self.batch)

    def neuralforecast(self) -> Runner:
        """neuralforecast's TimeMixer at the same settings."""
        from neuralforecast.models import TimeMixer

        config = TimeMixerConfig(**self.settings)
        model = TimeMixer(
            h=LENGTH,
            input_size=LENGTH,
            n_series=self.variables,
            d_model=config.width,
            d_ff=config.feed_forward,
            dropout=config.dropout,
            e_layers=config.blocks,
            moving_avg=config.window,
            channel_independence=1,
            down_sampling_layers=len(config.lengths(LENGTH)) - 1,
        )
        absent = dict.fromkeys(["futr_exog", "hist_exog", "stat_exog"])

        def run(past: Tensor, calendar: Tensor) -> tuple[Tensor, None]:
            return model({"insample_y": past, **absent}), None

        return Runner(model, run, self.variables, self.batch)


def seconds_in_turn(actions: Sequence[Callable[[], object]], budget: float) -> list[float]:
    """Each action's median processor time, over rounds that run them all, so that drift hits all alike."""
    for action in [*actions] * WARM_UP:
        action()
    times: list[list[float]] = [[] for _ in actions]
    while len(times[0]) < 3 or sum(map(sum, times)) < budget:
        for action, taken in zip(actions, times, strict=True):
            start = time.process_time()
            action()
            taken.append(time.process_time() - start)
    return [statistics.median(taken) for taken in times]


def product_rate(dtype: torch.dtype, size: int = 1024) -> float:
    """Operations a second in a large matrix product."""
    left, right = torch.randn(2, size, size).to(dtype)
    return 2 * size**3 / seconds_in_turn([lambda: left @ right], budget=0.5)[0]
