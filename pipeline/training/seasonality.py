"""The seasonal profile that is taken out of the series before a network sees them: the candidates, and the choice."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pipeline.clock import DAY
from pipeline.config.training import RunSpec
from pipeline.data.stretches import VALIDATION
from pipeline.errors import UserError
from pipeline.models import Ridge, Shape
from pipeline.training.calendar_features import LEAST_CYCLES
from pipeline.training.objective import Origins, solve
from pipeline.training.windows import Windows

# Of a row's weight in a recent profile, as a share of the training rows.
_HALF_LIFE = 0.15
# The earliest rows have no past to average, and take the profile of this many first seasons.
_FIRST_SEASONS = 7
_SERIES_TO_PROBE = 20_000
# A candidate with this much more error than a variable's best gets 1/e of that one's share in its blend.
_TOLERANCE = 0.01


class Seasonality(NamedTuple):
    """A profile (period, C), how it differed at each training row (R, C), and how far it follows a window (C,)."""

    profile: np.ndarray | None = None
    drift: np.ndarray | None = None
    adaptivity: np.ndarray | None = None


def mean_profiles(windows: Windows) -> dict[str, np.ndarray]:
    """(period, C) means of the training rows by phase: over one season, and for sub-daily data a week.

    Each also has a `recent_` form that weighs the later rows more, for a shape that drifts.
    """
    clock = windows.panel.clock
    season = windows.panel.season
    rows = _training_rows(windows)
    if not windows.stretches.together or not clock.is_dated or season < 2 or rows < LEAST_CYCLES * season:
        return {}
    is_weekly = clock.length * season == DAY and rows >= LEAST_CYCLES * 7 * season
    period = 7 * season if is_weekly else season
    phases = windows.phases(period)[:rows]
    values = windows.series[:rows]
    observed = windows.observed[:rows]
    if observed.all():
        observed = observed[:, :1]
    else:
        values = values * observed
    age = np.arange(rows, dtype=np.float32)[::-1] / rows
    profiles = {}
    for prefix, weights in (("", np.ones_like(age)), ("recent_", 0.5 ** (age / _HALF_LIFE))):
        by_phase = csr_array((weights, (phases, np.arange(rows))), (period, rows))
        sums = (by_phase @ values).reshape(period // season, season, -1)
        counts = (by_phase @ observed).reshape(period // season, season, -1)
        daily = sums.sum(0) / np.maximum(counts.sum(0), 1e-9)
        profiles[f"{prefix}season"] = daily
        if is_weekly:
            # Each hour of the week has a seventh of the daily profile's evidence, so it is shrunk towards that.
            week = np.where(counts > 0, sums / np.maximum(counts, 1e-9), daily)
            profiles[f"{prefix}week"] = ((week + daily) / 2).reshape(period, -1)
    return profiles


def profile_drift(windows: Windows) -> np.ndarray:
    """(R, C): the recent profile as it stood a horizon before each training row, less its last form.

    Later rows get zero. Only the shape counts: a change of level is left in the series.
    """
    season = windows.panel.season
    rows = _training_rows(windows)
    phase = windows.phases(season)[:rows]
    cycle = (np.arange(rows) + phase[0]) // season
    sums, counts = np.zeros((2, cycle[-1] + 1, season, windows.stretches.width), np.float32)
    sums[cycle, phase] = windows.series[:rows] * windows.observed[:rows]
    counts[cycle, phase] = windows.observed[:rows]
    decay = 0.5 ** (season / (_HALF_LIFE * rows))
    for running in (sums, counts):
        for later in range(1, len(running)):
            running[later] += decay * running[later - 1]
    means = sums / np.maximum(counts, 1e-9)
    known = counts > 0
    change = (means - means[-1]) * known
    change -= known * change.sum(1, keepdims=True) / np.maximum(known.sum(1, keepdims=True), 1)
    earliest_cycle = min(_FIRST_SEASONS - 1, cycle[-1])
    known_cycle = np.maximum(cycle - math.ceil(windows.window.horizon / season), earliest_cycle)
    drift = np.zeros(windows.series.shape, np.float32)
    drift[:rows] = change[known_cycle, phase]
    return drift


def _training_rows(windows: Windows) -> int:
    return int(windows.stretches.is_before(VALIDATION).sum())


def choose_profile(windows: Windows, spec: RunSpec, origins: Origins) -> Seasonality:
    """Under `auto`, the candidate, or the blend of them, that gives a quick ridge the least validation error."""
    wanted = spec.training.profile
    if wanted == "none":
        return Seasonality()
    profiles = mean_profiles(windows)
    if wanted in profiles:
        return Seasonality(profiles[wanted])
    if wanted != "auto":
        raise UserError(
            f"{spec.model} asks for `profile: {wanted}`, which needs aligned variables, a time column and "
            "three such cycles of training rows. Use `profile: auto`."
        )
    if not profiles:
        return Seasonality()
    candidates = [Seasonality(), *map(Seasonality, profiles.values())]
    # Early rows fit the recent profile badly, which teaches a network to distrust it. They fit their own.
    candidates.append(Seasonality(profiles["recent_season"], profile_drift(windows)))
    # The hours of a cycle last longer than its size: sunshine peaks at noon all year, and is far weaker in winter.
    if windows.window.lookback >= 2 * windows.panel.season:
        longest = profiles.get("week", profiles["season"])
        for profile, share in ((longest, 0.5), (profiles["season"], 1.0)):
            candidates.append(Seasonality(profile, None, np.full(windows.stretches.width, share, np.float32)))
    errors = [_probe(windows, origins, candidate) for candidate in candidates]
    candidates.append(_blend(candidates, np.stack(errors)))
    errors.append(_probe(windows, origins, candidates[-1]))
    return candidates[np.argmin(np.sum(errors, 1))]


def _probe(plain: Windows, origins: Origins, candidate: Seasonality) -> np.ndarray:
    """(C,): ridge's squared validation error."""
    window = replace(
        plain.window, season=plain.panel.season, profile=candidate.profile, adaptivity=candidate.adaptivity
    )
    windows = plain.seen_as(window, drift=candidate.drift)
    ridge = Ridge(Ridge.Config(), Shape(window.lookback, window.horizon, windows.stretches.width))
    solve(ridge, windows, origins, _SERIES_TO_PROBE)
    errors = np.zeros(ridge.shape.variables)
    for batch in windows.batches(origins.validation):
        missed = ridge(*windows.inputs(batch)) - windows.truth(batch)
        errors += (missed * windows.mask(batch)).square().sum((0, 1)).numpy()
    return errors


def _blend(candidates: list[Seasonality], errors: np.ndarray) -> Seasonality:
    """Each variable's own mix of the candidates, from their errors (candidates, C)."""
    errors = errors + 1e-12
    # One variable is thin evidence, so the verdict of all counts for half. It alone decides for a mere input.
    scores = (np.log(errors) + np.log(errors.sum(1, keepdims=True))) / 2
    shares = np.exp((scores.min(0) - scores) / _TOLERANCE)
    shares = (shares / shares.sum(0)).astype(np.float32)

    def mix(parts: Sequence[np.ndarray | None]) -> np.ndarray:
        given = [part * share for part, share in zip(parts, shares, strict=True) if part is not None]
        longest = max(map(len, given))
        return np.sum([np.tile(part, (longest // len(part), 1)) for part in given], 0)

    profiles, drifts, adaptivities = zip(*candidates, strict=True)
    if all(adaptivity is None for adaptivity in adaptivities):
        return Seasonality(mix(profiles), mix(drifts))
    by_row = [None if adaptivity is None else adaptivity[None] for adaptivity in adaptivities]
    # The first candidate has no profile, so its share says nothing of how far the others' is to follow.
    return Seasonality(mix(profiles), mix(drifts), mix(by_row)[0] / (shares[1:].sum(0) + 1e-12))
