"""Cutting batches of windows from a panel's values, which stay on the device.

Axes: R rows of all stretches, C variables in a window, B windows, L lookback, H horizon, F features.
"""

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pipeline.clock import Places
from pipeline.data.keys import times_at
from pipeline.data.panel import Panel
from pipeline.data.scaling import Scaler
from pipeline.data.stretches import Stretches
from pipeline.training.calendar_features import scaled_features

CPU = torch.device("cpu")
_SERIES_PER_BATCH = 1024
_MOST_EXTRA_AMPLITUDE = 2.0
# A CPU wants a batch in its cache, and a GPU wants few launches.
_GPU_BATCH_FACTOR = 16


@dataclass(frozen=True)
class WindowSpec:
    """How a network sees the series."""

    lookback: int
    horizon: int
    calendar: list[str]
    profile: np.ndarray | None
    """(period, C): taken out of the series before the network, and added to its forecast."""
    adaptivity: np.ndarray | None = None
    """(C,): how far the profile's amplitude follows each window's own, from 0 to 1."""
    season: int = 1


class Windows:
    """Standardised windows by origin, which is a position in the stretches.

    A batch is gathered on the device from its origins alone, and its shapes depend only on how many they are.
    """

    def __init__(
        self,
        panel: Panel,
        stretches: Stretches,
        scaler: Scaler,
        window: WindowSpec,
        device: torch.device = CPU,
        inputs: np.ndarray | None = None,
        last_step_only: bool = False,
    ) -> None:
        """`inputs` (R, groups, K + P) follow the calendar's features, for `WithInputs`."""
        self.panel = panel
        self.stretches = stretches
        self.scaler = scaler
        self.last_step_only = last_step_only
        self.series, self.observed = scaler.standardise(panel, stretches)
        self.is_scored = self.observed & stretches.spread(panel.is_target[stretches.variables])
        self._place(window, device, inputs, None)

    def seen_as(
        self,
        window: WindowSpec,
        device: torch.device = CPU,
        inputs: np.ndarray | None = None,
        drift: np.ndarray | None = None,
    ) -> Self:
        """The same series for another network. `drift` (R, C) turns the profile into what it was at each row."""
        other = copy(self)
        other._place(window, device, inputs, drift)
        return other

    def _place(
        self, window: WindowSpec, device: torch.device, inputs: np.ndarray | None, drift: np.ndarray | None
    ) -> None:
        self.window = window
        self.device = device
        self.values = self._tensor(self.series)
        self.profile = torch.zeros(1, 1, device=device).expand_as(self.values)
        if window.profile is not None:
            profile = window.profile[self.phases(len(window.profile))]
            self.profile = self._tensor(profile if drift is None else profile + drift)
            self.values = self.values - self.profile
        features = np.empty((len(self.series), 0), np.float32)
        if window.calendar:
            features = scaled_features(self.times, window.calendar)
        if inputs is not None:
            features = np.concatenate([features, inputs.reshape(len(features), -1)], 1)
        self.calendar = self._tensor(features)
        self.scored = self._tensor(self.is_scored)
        self._first_rows = self._tensor(self.stretches.bounds[self.stretches.owner])
        self._steps = torch.arange(-window.lookback, window.horizon, device=device)
        self._scored_steps = torch.ones(window.horizon, 1, dtype=torch.bool, device=device)
        self._scored_steps[:-1] = not self.last_step_only
        self._steps_left = self._tensor(self.stretches.steps_left) if self.stretches.cuts_horizons else None
        self._adaptivity = None if window.adaptivity is None else self._tensor(window.adaptivity)

    def _tensor(self, cells: np.ndarray) -> Tensor:
        return torch.from_numpy(cells).to(self.device)

    @cached_property
    def times(self) -> pd.DatetimeIndex:
        """(R,), for a panel with dates."""
        variables = self.stretches.variables[self.stretches.owner, 0]
        return pd.DatetimeIndex(times_at(self.panel, variables, self.stretches.rows))

    def phases(self, period: int) -> np.ndarray:
        """(R,): each row's place in a cycle."""
        return Places(self.panel.clock, self.times).in_cycle(period)

    @property
    def zero(self) -> np.ndarray:
        """Where the user's zero lies on the standardised scale. It broadcasts against (R, C)."""
        return self.stretches.spread(-self.scaler.mean / self.scaler.scale)

    def with_targets(self, origins: np.ndarray) -> np.ndarray:
        """Those of the windows in which there is something to score."""
        scored_before = np.r_[0, np.cumsum(self.is_scored.any(1))]
        ends = origins + np.minimum(self.window.horizon, self.stretches.steps_left[origins])
        starts = ends - 1 if self.last_step_only else origins
        return origins[scored_before[ends] > scored_before[starts]]

    def batches(self, origins: np.ndarray) -> tuple[Tensor, ...]:
        """The origins on the device, in batches of a size that suits a pass without gradients."""
        factor = _GPU_BATCH_FACTOR if self.device.type == "cuda" else 1
        size = factor * _SERIES_PER_BATCH * 96 // (self.stretches.width * max(96, self.window.lookback))
        return self._tensor(origins).split(min(max(size, 1), factor * 256))

    def inputs(self, origins: Tensor) -> tuple[Tensor, Tensor]:
        """Past (B, L, C) and calendar (B, L + H, F)."""
        rows = self.rows(origins)
        past_rows = rows[:, : self.window.lookback]
        past = _take(self.values, past_rows)
        if self._adaptivity is not None:
            past = past - self._extra_amplitude(origins) * _take(self.profile, past_rows)
        return past, _take(self.calendar, rows)

    def truth(self, origins: Tensor) -> Tensor:
        """(B, H, C): what the network is to forecast, which is the horizon's rows without the profile."""
        truth = self.ahead(self.values, origins)
        if self._adaptivity is None:
            return truth
        return truth - self._extra_amplitude(origins) * self.ahead(self.profile, origins)

    def profile_ahead(self, origins: Tensor) -> Tensor:
        """(B, H, C): what is added to the network's forecast."""
        profile = self.ahead(self.profile, origins)
        return profile if self._adaptivity is None else profile * (1 + self._extra_amplitude(origins))

    def _extra_amplitude(self, origins: Tensor) -> Tensor:
        assert self._adaptivity is not None
        rows = self.rows(origins)[:, : self.window.lookback]
        extra = extra_amplitude(_take(self.values, rows), _take(self.profile, rows), self.window.season)
        return self._adaptivity * extra

    def levels(self, origins: Tensor) -> Tensor:
        """(B, 1, C), on the CPU: how far each window, with its profile, lies from the training mean."""
        rows = self.rows(origins)[:, : self.window.lookback]
        return _take(torch.from_numpy(self.series), rows.cpu()).mean(1, keepdim=True)

    def ahead(self, cells: Tensor, origins: Tensor) -> Tensor:
        """(B, H, C): the horizon's rows of an array (R, C)."""
        return _take(cells, origins[:, None] + self._steps[self.window.lookback :])

    def whole(self, cells: Tensor, origins: Tensor) -> Tensor:
        """(B, L + H, C): likewise the lookback's rows and the horizon's."""
        return _take(cells, self.rows(origins))

    def mask(self, origins: Tensor) -> Tensor:
        """(B, H, C): the cells of the horizon that count."""
        mask = self.ahead(self.scored, origins) & self._scored_steps
        if self._steps_left is None:
            return mask
        return mask & (self._steps[self.window.lookback :] < self._steps_left[origins, None])[..., None]

    def rows(self, origins: Tensor) -> Tensor:
        """(B, L + H). A series that is too short repeats its first row."""
        return torch.maximum(origins[:, None] + self._steps, self._first_rows[origins, None])


def extra_amplitude(rest: Tensor, profile: Tensor, season: int) -> Tensor:
    """(B, 1, C): by what share of the profile (B, L, C) a window's cycle is larger, given the `rest` of the window.

    It is the least-squares slope between their changes over a twelfth of the season, which a trend hardly moves.
    """
    lag = max(season // 12, 1)
    rest = rest[:, lag:] - rest[:, :-lag]
    profile = profile[:, lag:] - profile[:, :-lag]
    slope = (rest * profile).sum(1, keepdim=True) / (profile.square().sum(1, keepdim=True) + 1e-6)
    return slope.clamp(-1.0, _MOST_EXTRA_AMPLITUDE)


def _take(cells: Tensor, rows: Tensor) -> Tensor:
    return cells.index_select(0, rows.flatten()).unflatten(0, rows.shape)
