"""Choosing the challenger, on validation windows alone."""

import numpy as np

from pipeline.evaluation.significance import compare

_CLEAR_GAIN, _LEVEL = 0.2, 0.05


def choose_challenger(losses: dict[str, np.ndarray], naive: str | None, overlapping: int) -> tuple[str, str]:
    """The model with the least validation error, and why; but the last value unless it is beaten soundly.

    On prices and other random walks, the best of many models beats the last value on validation by luck.
    """
    best, *others = sorted(losses, key=lambda model: losses[model].mean())
    if naive is None or best == naive:
        return best, "It has the least validation error."
    result = compare(losses[best], losses[naive], overlapping)
    gain = result.gain
    if result.windows <= overlapping:
        # Windows that all overlap are one episode, which some model will have guessed. The median one must win.
        rivals = [best, *(model for model in others if model != naive)]
        gain = compare(losses[rivals[(len(rivals) - 1) // 2]], losses[naive], overlapping).gain
    if gain >= _CLEAR_GAIN or result.is_significant(_LEVEL):
        return best, f"It has the least validation error, {result.gain:.0%} below the last value's."
    return naive, f"The best model, {best}, is {result.gain:.0%} better on validation, which may be luck."
