"""Learning rates as a function of the step alone, so that a resumed run needs no scheduler state."""

import math

from pipeline.config.training import Training


def learning_rate(settings: Training, step: int, steps_per_epoch: int) -> float:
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
