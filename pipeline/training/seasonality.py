"""Choosing the seasonal profile that is taken out of the series before a network sees them."""

import numpy as np
import torch

from pipeline.config.training import RunSpec
from pipeline.data.prepared import Prepared
from pipeline.errors import UserError
from pipeline.models import Ridge, Shape
from pipeline.training.objective import Objective
from pipeline.training.solving import solve
from pipeline.training.windows import Framing, Windows

_SERIES_TO_PROBE = 20_000
# A candidate with this much more error than a variable's best gets 1/e of that one's share in its blend.
_TOLERANCE = 0.01


def choose_profile(
    prepared: Prepared, spec: RunSpec, origins: tuple[np.ndarray, np.ndarray]
) -> np.ndarray | None:
    """Under `auto`, whichever gives a quick ridge regression the least validation error.

    The candidates are no profile, each of the prepared ones, and a blend of those for each variable.
    """
    wanted = spec.training.profile
    if wanted in prepared.profiles:
        return prepared.profiles[wanted]
    if wanted not in ("auto", "none"):
        raise UserError(
            f"{spec.model} asks for `profile: {wanted}`, which needs aligned variables, a time column and "
            "three such cycles of training rows. Use `profile: auto`."
        )
    if wanted == "none" or not prepared.profiles:
        return None
    profiles = list(prepared.profiles.values())
    errors = [_probe(prepared, spec, origins, profile) for profile in (None, *profiles)]
    blend = _blend(profiles, np.stack(errors))
    errors.append(_probe(prepared, spec, origins, blend))
    return (None, *profiles, blend)[np.argmin(np.sum(errors, 1))]


def _probe(
    prepared: Prepared, spec: RunSpec, origins: tuple[np.ndarray, np.ndarray], profile: np.ndarray | None
) -> np.ndarray:
    """(C,): ridge's squared validation error with this profile."""
    windows = Windows(prepared.table, Framing(spec.lookback, spec.horizon, [], profile), torch.device("cpu"))
    objective = Objective(prepared, windows, spec.training)
    ridge = Ridge(Ridge.Config(), Shape(spec.lookback, spec.horizon, prepared.table.values.shape[1]))
    solve(ridge, objective, origins, _SERIES_TO_PROBE)
    errors = np.zeros(ridge.shape.variables)
    for batch in windows.batches(origins[1]):
        missed = ridge(*windows.inputs(batch)) - windows.ahead(windows.values, batch)
        errors += (missed * objective.mask(batch)).square().sum((0, 1)).numpy()
    return errors


def _blend(profiles: list[np.ndarray], errors: np.ndarray) -> np.ndarray:
    """Each variable's own mix, from the errors (1 + profiles, C) with no profile and with each."""
    errors = errors + 1e-12
    # One variable is thin evidence, so the verdict of all counts for half. It alone decides for a mere input.
    scores = (np.log(errors) + np.log(errors.sum(1, keepdims=True))) / 2
    shares = np.exp((scores.min(0) - scores) / _TOLERANCE)
    shares /= shares.sum(0)
    period = max(map(len, profiles))
    tiled = np.stack([np.tile(profile, (period // len(profile), 1)) for profile in profiles])
    return np.einsum("kpc,kc->pc", tiled, shares[1:]).astype(np.float32)
