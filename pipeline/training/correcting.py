"""Fitting the error correction of a trained network, by ridge regression of its errors."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from pipeline.data.splits import thinned
from pipeline.models.error_correction import ErrorCorrection, departures
from pipeline.training.fitting import FittedNetwork, useful_origins
from pipeline.training.windows import Windows

_TRAINING_WINDOWS = 1500
_MOST_SLOPES = 1_000_000
"""There are 2 C x H x C of them, which at horizon 24 allows 144 variables."""
_PENALTIES = (0.01, 0.1, 1.0)
"""Relative to each departure's own sum of squares."""
_LEAST_GAIN = 0.02
_CLIPPED_SHARE = 0.01


def with_correction(fitted: FittedNetwork, windows: Windows) -> FittedNetwork:
    """The network with a correction, if one saves 2% of its squared error on the validation windows.

    Those windows choose the penalty, and then join the training windows for the slopes that are kept.
    """
    variables = windows.stretches.width
    horizon = fitted.window.horizon
    if variables < 2 or 2 * variables**2 * horizon > _MOST_SLOPES:
        return fitted
    training, validation = useful_origins(windows, fitted.spec)
    causes, errors, _ = _examples(fitted, windows, thinned(training, _TRAINING_WINDOWS))
    held_causes, held_errors, held_mask = _examples(fitted, windows, validation)
    limits = causes.abs().quantile(1 - _CLIPPED_SHARE, 0)
    causes = causes.clamp(-limits, limits)
    held_causes = held_causes.clamp(-limits, limits)

    def validation_error(penalty: float) -> float:
        corrected = held_errors + held_causes @ _ridge(causes, -errors, penalty) * held_mask
        return float(corrected.square().sum())

    least, penalty = min((validation_error(penalty), penalty) for penalty in _PENALTIES)
    if not least < (1 - _LEAST_GAIN) * float(held_errors.square().sum()):
        return fitted
    slopes = _ridge(torch.cat([causes, held_causes]), -torch.cat([errors, held_errors]), penalty)
    return replace(fitted, correction=ErrorCorrection(slopes.view(-1, horizon, variables), limits))


def _examples(fitted: FittedNetwork, windows: Windows, origins: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
    """The departures (B, 2 C), forecast less truth (B, H C), and which of those errors count."""
    errors, mask = fitted.errors(windows, origins)
    causes = torch.cat([departures(windows.inputs(batch)[0].cpu()) for batch in windows.batches(origins)])
    return causes, errors.flatten(1), mask.flatten(1)


def _ridge(causes: Tensor, targets: Tensor, penalty: float) -> Tensor:
    gram = causes.double().T @ causes.double()
    # The small constant keeps the system solvable where a variable never moves.
    gram += torch.diag(penalty * gram.diagonal() + 1e-6 * len(causes))
    return torch.linalg.solve(gram, (causes.T @ targets).double()).float().contiguous()
