"""Checks each of the five papers' networks on a GPU against the CPU, and times its whole training beside a stock loop.

    python -m benchmarks.gpu [--page docs/speed.md]

It uses generated data, and needs none of the orchestration tools. `--device cpu` times them on a CPU.
"""

import argparse
import math
import time
import warnings
from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.signal import lfilter
from torch import Tensor
from torch.nn import functional

from benchmarks.machine import processor
from benchmarks.pages import Row, publish, table
from benchmarks.plain import PLAIN
from benchmarks.stepping import LENGTH
from pipeline.config.dataset import Problem
from pipeline.config.presets import preset_settings
from pipeline.config.source import ReadOptions
from pipeline.config.training import RunSpec, Training
from pipeline.data.task import Task
from pipeline.errors import UserError
from pipeline.io.reading import read_frame
from pipeline.models import NETWORKS, Network, Shape
from pipeline.training.calendar_features import choose_features
from pipeline.training.devices import choose_device, reproducibly, seed
from pipeline.training.fitting import useful_origins
from pipeline.training.loop import batch_size, learning_rate, train
from pipeline.training.objective import Objective, Origins
from pipeline.training.observer import Observer
from pipeline.training.stepper import Stepper
from pipeline.training.windows import Windows, WindowSpec

PAPERS = ("timesmr_patch", "timesmr_down", "timemixer", "timepro", "unimixer", "mr_transformer")
ROWS = {"train": 4000, "validation": 1000, "test": 200}
TOLERANCE = 1e-3
"""The most by which forecasts or gradients may differ from the CPU's, as a share of their norm."""


def generated_windows(variables: int, device: torch.device) -> tuple[Windows, Origins]:
    """Hourly series, each a daily cycle, a mix of four slow factors that all share, and noise."""
    random = np.random.default_rng(0)
    hours = np.arange(sum(ROWS.values()))[:, None]
    factors = lfilter([0.1], [1, -0.98], random.normal(size=(len(hours), 4)), axis=0)
    values = np.sin(2 * np.pi * hours / 24 + random.uniform(0, 2 * np.pi, variables))
    values += factors @ random.normal(0, 0.5, (4, variables)) + random.normal(0, 0.3, values.shape)
    times = pd.date_range("2016-07-01", periods=len(hours), freq="h", name="time")
    panel = read_frame(pd.DataFrame(values, times).add_prefix("v"), ReadOptions(), (), ())
    problem = Problem.parse({"horizons": [LENGTH], "lookback": LENGTH, "split": ROWS}, "")
    task = Task.of(panel, problem, "generated")
    assert task.split
    window = WindowSpec(LENGTH, LENGTH, choose_features(times, panel.clock, "all"), None)
    windows = Windows(
        task.panel, task.split.stretches, task.split.scaler.take(task.split.order), window, device
    )
    spec = RunSpec.plain("naive", LENGTH).model_copy(update={"lookback": LENGTH})
    return windows, useful_origins(windows, spec)


def difference_from_cpu(network: Network, past: Tensor, calendar: Tensor) -> float:
    """The larger of the forecasts' and the gradients' distance from the CPU's, as a share of their norm.

    Both are in full float32 and without dropout. The weights are shaken, since a zero would hide what it multiplies.
    """
    network = deepcopy(network).cpu().eval()
    with torch.no_grad():
        for weight in network.parameters():
            weight.add_(torch.randn_like(weight), alpha=0.03)

    def outputs(device: torch.device) -> tuple[Tensor, Tensor]:
        moved = deepcopy(network).to(device)
        forecast, own_loss = moved.forward_with_loss(past.to(device), calendar.to(device))
        loss = forecast.square().mean() + (0 if own_loss is None else own_loss)
        gradients = torch.autograd.grad(loss, list(moved.parameters()), materialize_grads=True)
        return forecast.detach().cpu(), torch.cat([gradient.flatten() for gradient in gradients]).cpu()

    with torch.backends.cudnn.flags(enabled=True, allow_tf32=False):
        pairs = zip(outputs(past.device), outputs(torch.device("cpu")), strict=True)
    return float(torch.stack([(there - here).norm() / here.norm() for there, here in pairs]).max())


class Measured(NamedTuple):
    seconds: float
    mse: float
    """On the validation windows, after the best epoch."""
    peak_bytes: int


@dataclass
class Trial:
    """One network on one table. Both loops start from the same weights, with the same batch size and schedule."""

    name: str
    windows: Windows
    origins: Origins
    settings: Training

    def network(self) -> Network:
        seed(self.settings.seed, self.windows.device)
        shape = Shape(LENGTH, LENGTH, self.windows.stretches.width, len(self.windows.window.calendar))
        kind = NETWORKS[self.name]
        return kind(kind.Config(), shape).to(self.windows.device)

    def ours(self, settings: Training) -> float:
        with reproducibly(self.windows.device, settings.threads):
            stepper = Stepper(self.network(), Objective(self.windows, settings), settings)
            history = train(stepper, self.origins, Observer(), None)
        return min(epoch["val_loss"] or math.inf for epoch in history)

    def stock(self, settings: Training) -> float:
        """The plain twin in float32, with torch's defaults. Its data too is on the device."""
        windows = self.windows
        network = self.network()
        optimiser = torch.optim.Adam(network.parameters())
        training, validation = (torch.from_numpy(origins).to(windows.device) for origins in self.origins)
        size = batch_size(settings, network.shape.variables)

        def loss_of(batch: Tensor) -> Tensor:
            forecast, own_loss = PLAIN[self.name](network, *windows.inputs(batch))
            loss = functional.mse_loss(forecast, windows.ahead(windows.values, batch))
            return loss if own_loss is None else loss + own_loss

        errors = []
        for epoch in range(settings.epochs):
            network.train()
            batches = training[torch.randperm(len(training))].split(size)[: settings.steps_per_epoch]  # type: ignore[misc]
            for step, batch in enumerate(batches, epoch * len(batches)):
                optimiser.param_groups[0]["lr"] = learning_rate(settings, step, len(batches))
                optimiser.zero_grad()
                loss_of(batch).backward()
                optimiser.step()
            network.eval()
            with torch.no_grad():
                total = sum(loss_of(batch) * len(batch) for batch in validation.split(size))
            errors.append(float(total) / len(validation))
        return min(errors)

    def measure(self, loop: Callable[[Training], float]) -> Measured:
        """After three steps that load the kernels. A CPU's time is processor time, and its memory is not measured."""
        loop(self.settings.model_copy(update={"epochs": 1, "steps_per_epoch": 3}))
        if self.windows.device.type != "cuda":
            started = time.process_time()
            mse = loop(self.settings)
            return Measured(time.process_time() - started, mse, 0)
        torch.cuda.empty_cache()
        torch.cuda.reset_peak_memory_stats()
        started = time.perf_counter()
        mse = loop(self.settings)
        torch.cuda.synchronize()
        return Measured(time.perf_counter() - started, mse, torch.cuda.max_memory_allocated())


def trials(arguments: argparse.Namespace, device: torch.device) -> Iterator[Trial]:
    for variables in arguments.variables:
        windows, origins = generated_windows(variables, device)
        for name in arguments.networks:
            settings = {
                **preset_settings("default", name, None, LENGTH),
                "epochs": arguments.epochs,
                "patience": arguments.epochs,
                "steps_per_epoch": arguments.steps,
                "batch_size": 32 if device.type == "cuda" else "auto",
                "precision": arguments.precision,
                "threads": 1,
                # A stock loop has neither the spectral loss nor the average of the weights.
                "loss": "mse",
                "spectral": 0,
                "averaging": 0,
            }
            yield Trial(name, windows, origins, Training.model_validate(settings))


def row_of(trial: Trial) -> Row:
    variables = trial.windows.stretches.width
    stock = trial.measure(trial.stock)
    ours = trial.measure(trial.ours)
    row = [
        f"`{trial.name}`",
        f"{variables} x {batch_size(trial.settings, variables)}",
        f"{trial.settings.epochs} x {trial.settings.steps_per_epoch}",
        f"{stock.seconds:.2f} / {ours.seconds:.2f}",
        f"**{stock.seconds / ours.seconds:.1f}**",
        f"{stock.mse:.4f} / {ours.mse:.4f}",
    ]
    if trial.windows.device.type != "cuda":
        return row
    batch = torch.from_numpy(trial.origins.validation[:2]).to(trial.windows.device)
    difference = difference_from_cpu(trial.network(), *trial.windows.inputs(batch))
    if not difference <= TOLERANCE:
        raise SystemExit(f"{trial.name} at {variables} variables differs from the CPU by {difference:.1e}.")
    return [*row, f"{stock.peak_bytes / 2**20:,.0f} / {ours.peak_bytes / 2**20:,.0f}", f"{difference:.0e}"]


def report(arguments: argparse.Namespace, device: torch.device) -> Iterator[str]:
    header = [
        "network",
        "variables x batch",
        "epochs x steps",
        "seconds (stock / ours)",
        "ratio",
        "MSE (stock / ours)",
    ]
    hardware = f"one thread of an {processor()}"
    if device.type == "cuda":
        header += ["memory, MB (stock / ours)", "from the CPU"]
        hardware = f"an {torch.cuda.get_device_name(device)}"
    yield f"Measured on {hardware}, with torch {torch.__version__} and `precision: {arguments.precision}`.\n"
    yield from table(header, map(row_of, trials(arguments, device)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--device", choices=["cuda", "cpu"], default="cuda")
    parser.add_argument("--networks", nargs="+", choices=PLAIN, default=PAPERS)
    parser.add_argument("--variables", nargs="+", type=int, default=[7, 321, 862])
    parser.add_argument("--epochs", type=int, default=4)
    parser.add_argument("--steps", type=int, default=50, help="steps in an epoch")
    parser.add_argument("--precision", default="auto", help="of our loop")
    parser.add_argument("--page", type=Path, help="a Markdown page whose table to replace")
    arguments = parser.parse_args()
    try:
        device = choose_device(arguments.device)
    except UserError as error:
        parser.error(str(error))
    if device.type == "cpu":
        torch.set_num_threads(1)
    # The twin of TimesMR shares its network's weights, which cuDNN copies into one block at each call.
    warnings.filterwarnings("ignore", "RNN module weights are not part")
    publish(report(arguments, device), f"benchmarks.gpu on {device.type}", arguments.page)


if __name__ == "__main__":
    main()
