"""Times TimeMixer's whole training under the `paper` preset beside neuralforecast's steps alone.

Run `python -m benchmarks.training [--output docs/speed.md]` in the repository, with benchmarks/requirements.txt
installed. On several cores the times are wall times, so the machine must be idle. On one they are processor times.
"""

import argparse
import importlib.metadata
import importlib.util
import os
import statistics
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.optim.optimizer import register_optimizer_step_post_hook

from benchmarks.machine import processor
from benchmarks.pages import publish, table
from benchmarks.stepping import LENGTH, Runner
from nightcast import Forecaster
from pipeline.config.presets import preset_settings
from pipeline.cores import cores
from pipeline.errors import count
from pipeline.training.devices import cpu_has_bfloat16

PAPER = preset_settings("paper", "timemixer", None, LENGTH)
VARIABLES = 7
BATCHES = 66
"""In an epoch of ETTh1, whose validation and test parts each have a third as many rows as its training part."""
CLOCK = time.process_time if cores() == 1 else time.perf_counter


@dataclass
class Timing:
    """One training."""

    steps: int
    seconds: float
    cpu_seconds: float


def ours(batches: int, epochs: int, precision: str) -> Timing:
    """`Forecaster.fit` on generated hourly data, with just enough rows to fill every batch."""
    train = batches * PAPER["batch_size"] + 2 * LENGTH - 1
    split = {"train": train, "validation": train // 3, "test": train // 3}
    hours = np.arange(sum(split.values()))[:, None]
    noise = np.random.default_rng(0).normal(0, 0.5, (len(hours), VARIABLES))
    times = pd.date_range("2016-07-01", periods=len(hours), freq="h")
    frame = pd.DataFrame(np.sin(2 * np.pi * hours / 24 + np.arange(VARIABLES)) + noise, times).add_prefix("v")
    settings = {"epochs": epochs, "precision": precision, "device": "cpu"}
    forecaster = Forecaster(
        LENGTH, "timemixer", preset="paper", lookback=LENGTH, split=split, refit=False, **settings
    )
    steps = []
    with register_optimizer_step_post_hook(lambda *_: steps.append(1)):
        started = CLOCK(), time.process_time()
        forecaster.fit(frame)
        return Timing(len(steps), CLOCK() - started[0], time.process_time() - started[1])


def neuralforecast() -> Runner:
    """Its network alone, at the same settings."""
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    from neuralforecast.models import TimeMixer

    model = TimeMixer(
        h=LENGTH,
        input_size=LENGTH,
        n_series=VARIABLES,
        d_model=PAPER["width"],
        d_ff=PAPER["feed_forward"],
        dropout=PAPER["dropout"],
        e_layers=PAPER["blocks"],
        moving_avg=25,
        channel_independence=1,
        down_sampling_layers=3,
    )
    absent = dict.fromkeys(["futr_exog", "hist_exog", "stat_exog"])

    def run(past: Tensor, calendar: Tensor) -> tuple[Tensor, None]:
        return model({"insample_y": past, **absent}), None

    return Runner(model, run, VARIABLES, PAPER["batch_size"])


def step_seconds(runner: Runner, steps: int) -> list[float]:
    """Times of steps on all cores, after one to warm up."""
    torch.set_num_threads(cores())
    times = []
    for _ in range(steps + 1):
        started = CLOCK()
        runner.train()
        times.append(CLOCK() - started)
    return times[1:]


def report(batches: int, epochs: int, samples: int) -> Iterator[str]:
    versions = f"torch {torch.__version__}, neuralforecast {importlib.metadata.version('neuralforecast')}"
    yield f"Measured on {processor()}, {count(cores(), 'core')}, {versions}.\n"
    peer, timings = neuralforecast(), {}
    ours(batches=1, epochs=1, precision="float32")  # So that no import is timed.
    theirs = step_seconds(peer, samples)
    for precision in ("float32", "bfloat16") if cpu_has_bfloat16() else ("float32",):
        timings[precision] = ours(batches, epochs, precision)
        theirs += step_seconds(peer, samples)
    step = statistics.median(theirs)
    rows = (
        [
            precision,
            str(timing.steps),
            f"{timing.seconds:.1f}",
            f"{timing.cpu_seconds / timing.seconds:.1f}",
            f"{step * timing.steps:.1f}",
            f"{step * timing.steps / timing.seconds:.2f}",
        ]
        for precision, timing in timings.items()
    )
    header = [
        "our precision",
        "steps",
        "our whole training, s",
        "cores busy",
        "their steps alone, s",
        "ratio",
    ]
    yield from table(header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=PAPER["epochs"])
    parser.add_argument("--batches", type=int, default=BATCHES, help="steps in an epoch")
    parser.add_argument("--samples", type=int, default=12, help="their steps to time around each training")
    parser.add_argument("--output", type=Path, help="a Markdown page whose table to replace")
    arguments = parser.parse_args()
    if not importlib.util.find_spec("neuralforecast"):
        parser.error("neuralforecast is not installed. Run: pip install -r benchmarks/requirements.txt")
    lines = report(arguments.batches, arguments.epochs, arguments.samples)
    publish(lines, "benchmarks.training", arguments.output)


if __name__ == "__main__":
    main()
