"""Training `StepMLP` on rows of features, and running it."""

import math
from typing import NamedTuple

import numpy as np
import torch

from pipeline.config.training import Training
from pipeline.models.step_mlp import StepMLP
from pipeline.training.devices import choose_precision, reproducibly
from pipeline.training.observer import Diverged, Observer
from pipeline.training.replay import ReplayedStep, adamw, set_rate

_ROWS_PER_PASS = 2048
# The mean's squared error is on a wider scale than the pinball loss, and must not steer what both share.
_MEAN_SHARE = 0.004


class Budget(NamedTuple):
    steps: int
    batch: int
    rate: float
    decay: float


def train_rows(
    network: StepMLP,
    rows: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    levels: np.ndarray,
    knee: float,
    budget: Budget,
    settings: Training,
    device: torch.device,
    observer: Observer,
) -> str:
    """Fit the quantiles by the pinball loss, and the mean by least squares. Give the precision that was used.

    `rows` are the numbers, categories, targets and weights. A value is `knee * sinh(target / knee)`.
    """

    def linear(squashed: torch.Tensor) -> torch.Tensor:
        return knee * torch.sinh(squashed.clamp(-3 * knee, 3 * knee) / knee)

    network.to(device).train()
    tensors = [torch.from_numpy(np.ascontiguousarray(cells)).to(device) for cells in rows]
    numbers, categories, target, weight = tensors
    inputs = network.inputs(numbers)
    shares = torch.tensor(levels, dtype=torch.float32, device=device)
    target = target[:, None]
    weight = weight[:, None]
    steps = budget.steps
    optimiser = adamw(list(network.parameters()), budget.decay)
    precision = "float32" if settings.precision == "float16" else settings.precision
    mixed = choose_precision(precision, device, True) == torch.bfloat16

    def learn_from(batch: torch.Tensor) -> torch.Tensor:
        with torch.autocast(device.type, torch.bfloat16, enabled=mixed):
            outputs = network.from_inputs(inputs.index_select(0, batch), categories[batch])
        wanted = target[batch]
        errors = wanted - outputs[..., :-1]
        pinball = (errors * (shares - (errors < 0).float())).mean(-1, keepdim=True)
        excess = linear(wanted) - linear(outputs[..., len(levels) // 2, None].detach())
        loss = ((pinball + _MEAN_SHARE * (excess - outputs[..., -1:]).square()) * weight[batch]).mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        return loss.detach()

    take_step = ReplayedStep(learn_from, [network], optimiser)
    for step, batch in enumerate(torch.randint(len(target), (steps, budget.batch)).to(device)):
        share = min((step + 1) / (0.1 * steps), (steps - step) / (0.9 * steps), 1)
        set_rate(optimiser, budget.rate * share)
        loss = take_step(batch)
        observer.step(step + 1, steps)
    if not math.isfinite(loss.item()):
        raise Diverged("the loss is not finite. Lower rate.")
    network.cpu().eval()
    return "bfloat16" if mixed else "float32"


def run_rows(
    network: StepMLP, numbers: np.ndarray, categories: np.ndarray, threads: int | None
) -> np.ndarray:
    """(R, Q + 1): the mean of the members' outputs."""
    with reproducibly(torch.device("cpu"), threads), torch.no_grad():
        parts = zip(
            *(torch.from_numpy(cells).split(_ROWS_PER_PASS) for cells in (numbers, categories)), strict=True
        )
        return torch.cat([network.eval()(*part).mean(0) for part in parts]).numpy()
