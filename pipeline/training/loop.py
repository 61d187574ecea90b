"""The one training loop: epochs, the learning rate, early stopping, and a checkpoint to resume from."""

import json
import math
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from pipeline.config.training import Training
from pipeline.files import replacing
from pipeline.training.devices import seed
from pipeline.training.objective import Origins
from pipeline.training.observer import Diverged, Epoch, Observer
from pipeline.training.stepper import Groups, Stepper

# Going on from trained weights starts at this share of the peak learning rate.
_REFIT_RATE = 0.3
_LARGEST_BATCH = 32


def batch_size(settings: Training, variables: int) -> int:
    if settings.batch_size != "auto":
        return settings.batch_size
    return 128 if variables == 1 else min(max(384 // variables, 4), _LARGEST_BATCH)


def _batch_on_device(stepper: Stepper, windows: int, steps: int, most: int) -> int:
    """Wide windows come in small batches only to spare a CPU. A GPU takes as many steps, with more in each."""
    size = batch_size(stepper.settings, stepper.network.shape.variables)
    if stepper.settings.batch_size != "auto" or stepper.device.type != "cuda":
        return size
    return max(size, min(_LARGEST_BATCH, windows // steps, most))


def steps_per_epoch(settings: Training, batches: int) -> int:
    """Neighbouring windows repeat each other, so a few passes are enough, with validation in between."""
    if settings.steps_per_epoch == "auto":
        return min(batches, max(50, min(math.ceil(0.4 * batches), 400)))
    return min(batches, settings.steps_per_epoch or batches)


def learning_rate(settings: Training, step: int, steps_per_epoch: int) -> float:
    """A function of the step alone, so that a resumed run needs no scheduler's state."""
    progress = step / (steps_per_epoch * settings.epochs)
    match settings.schedule:
        case "halving":
            share = 0.5 ** max(0, step // steps_per_epoch - 1)
        case "cosine":
            share = _cosine(1, 0, progress)
        case "one_cycle" if progress < settings.warmup:
            share = _cosine(1 / 25, 1, progress / settings.warmup)
        case "one_cycle":
            share = _cosine(1, 0, (progress - settings.warmup) / (1 - settings.warmup))
        case _:
            share = 1
    return settings.learning_rate * share


def _cosine(start: float, end: float, progress: float) -> float:
    return end + (start - end) * (1 + math.cos(math.pi * progress)) / 2


def train(stepper: Stepper, origins: Origins, observer: Observer, checkpoint: Path | None) -> list[Epoch]:
    """Train, and leave the network with the weights that did best on the validation windows."""
    network = stepper.network
    settings = stepper.settings
    training = torch.from_numpy(origins.training).to(stepper.device)
    size = batch_size(settings, network.shape.variables)
    steps = steps_per_epoch(settings, math.ceil(len(training) / size))
    most = stepper.windows_that_fit(training[:1])
    size = _batch_on_device(stepper, len(training), steps, most)
    take_step = stepper.replayed(most)
    history: list[Epoch] = []
    best: dict[str, Tensor] = {}
    saved = _load_checkpoint(checkpoint) if checkpoint else None
    # A checkpoint of a longer training has passed the weights that this one should end with.
    if saved and len(saved[1]["history"]) <= settings.epochs:
        groups, record = saved
        stepper.restore(groups, record["scaler"])
        best = groups.get("best", {})
        history = record["history"]

    while not _is_over(history, settings):
        epoch = len(history)
        started = time.perf_counter()
        # Seeding each epoch makes a resumed run draw the batches and dropout of an unbroken one.
        seed(int(np.random.SeedSequence([settings.seed, epoch]).generate_state(1)[0]), stepper.device)
        batches = training[torch.randperm(len(training))[: steps * size]].split(size)
        network.train()
        losses = []
        for step, batch in enumerate(batches, epoch * steps):
            stepper.schedule(step, learning_rate(settings, step, steps))
            losses.append(take_step(batch))
            observer.step(step + 1, steps * settings.epochs)
        loss = validation_loss(stepper, origins.validation)
        step_losses = torch.stack(losses).tolist()
        total = sum(step_losses)
        finite = math.isfinite(loss) and math.isfinite(total)
        history.append(
            {
                "epoch": epoch + 1,
                "steps": steps,
                "train_loss": total / steps if finite else None,
                "val_loss": loss if finite else None,
                "learning_rate": learning_rate(settings, (epoch + 1) * steps - 1, steps),
                "seconds": time.perf_counter() - started,
            }
        )
        if _best_epoch(history) == epoch:
            best = {name: tensor.clone() for name, tensor in stepper.averaged.state_dict().items()}
        if checkpoint:
            groups, scaler = stepper.state()
            _save_checkpoint(checkpoint, groups | {"best": best}, {"history": history, "scaler": scaler})
        curve = [value if math.isfinite(value) else None for value in step_losses]
        observer.epoch(history[-1] | {"step_losses": curve})

    if not best:
        raise Diverged("the loss was not finite in the first epoch. Lower learning_rate, or set clip.")
    network.load_state_dict(best)
    return history


def go_on(stepper: Stepper, origins: np.ndarray, fresh: np.ndarray, steps: int, observer: Observer) -> None:
    """Train a trained network further. Half of each batch comes from the fresh origins, which it has not seen."""
    network = stepper.network.train()
    settings = stepper.settings
    most = stepper.windows_that_fit(torch.from_numpy(origins[:1]).to(stepper.device))
    size = _batch_on_device(stepper, len(origins), steps, most)
    random = np.random.default_rng(settings.seed)
    batches = np.where(
        np.arange(steps * size).reshape(steps, size) % 2,
        random.choice(origins, (steps, size)),
        random.choice(fresh, (steps, size)),
    )
    take_step = stepper.replayed(most)
    total = torch.zeros((), device=stepper.device)
    seed(settings.seed, stepper.device)
    for step, batch in enumerate(torch.from_numpy(batches).to(stepper.device)):
        share = min((step + 1) / (0.2 * steps), (steps - step) / (0.8 * steps))
        stepper.schedule(step, _REFIT_RATE * settings.learning_rate * share)
        total += take_step(batch)
        observer.step(step + 1, steps)
    if not math.isfinite(total):
        raise Diverged("the loss on the newest rows was not finite.")
    network.load_state_dict(stepper.averaged.state_dict())


def validation_loss(stepper: Stepper, origins: np.ndarray) -> float:
    """MSE, which the leaderboard ranks by; or sMAPE for a network that trains on it."""
    network = stepper.averaged.eval()
    objective = stepper.objective
    windows = objective.windows
    loss = "smape" if objective.loss == "smape" else "mse"

    def sums(batch: Tensor) -> tuple[Tensor, Tensor]:
        forecast = network(*windows.inputs(batch))
        return objective.total(forecast, batch, loss), windows.mask(batch).sum()

    totals, counts = zip(*stepper.validate(sums, windows.batches(origins)), strict=True)
    return float(torch.stack(totals).sum() / torch.stack(counts).sum().clamp(min=1))


def _best_epoch(history: list[Epoch]) -> int | None:
    finite = [i for i, record in enumerate(history) if record["val_loss"] is not None]
    return min(finite, key=lambda i: history[i]["val_loss"], default=None)


def _is_over(history: list[Epoch], settings: Training) -> bool:
    if not history:
        return False
    best = _best_epoch(history)
    if best is None or history[-1]["val_loss"] is None:
        return True
    return len(history) >= settings.epochs or len(history) - 1 - best >= settings.patience


def _save_checkpoint(path: Path, groups: Groups, record: dict[str, Any]) -> None:
    """The state after an epoch, as one safetensors file."""
    tensors = {
        f"{group}/{name}": tensor.detach().cpu().contiguous()
        for group, members in groups.items()
        for name, tensor in members.items()
    }
    with replacing(path) as draft:
        draft.write_bytes(save(tensors, {"record": json.dumps(record)}))


def _load_checkpoint(path: Path) -> tuple[Groups, dict[str, Any]] | None:
    """What was saved, or None if the file is absent or damaged, in which case training starts afresh."""
    groups: Groups = {}
    try:
        with safe_open(path, "pt") as file:
            for key in file.keys():  # noqa: SIM118 (not a mapping)
                group, name = key.split("/", 1)
                groups.setdefault(group, {})[name] = file.get_tensor(key).clone()
            return groups, json.loads(file.metadata()["record"])
    except (FileNotFoundError, SafetensorError):
        return None
