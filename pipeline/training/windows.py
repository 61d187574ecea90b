"""Cutting batches of windows out of series that stay on the device."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from pipeline.clock import calendar
from pipeline.data.table import Table

_SERIES_PER_BATCH = 1024


@dataclass(frozen=True)
class WindowSpec:
    """How a network sees the series."""

    lookback: int
    horizon: int
    calendar: list[str]
    profile: np.ndarray | None
    """(period, C): taken out of the series before the network, and added to its forecast."""


class Windows:
    """Windows by origin: the row of the first forecast step."""

    def __init__(
        self,
        table: Table,
        window: WindowSpec,
        device: torch.device,
        drift: np.ndarray | None = None,
        inputs: np.ndarray | None = None,
    ) -> None:
        """`drift` (T, C) is added to the profile, to train on it as it stood at each row.

        `inputs` (T, G, K + P) follow the calendar's features, for `WithInputs`.
        """
        self.window, self.device = window, device
        self.values = torch.from_numpy(table.values).to(device)
        self.profile = torch.zeros(1, 1, device=device).expand_as(self.values)
        if window.profile is not None:
            cycle = window.profile[calendar.phases(table, len(window.profile))]
            self.profile = torch.from_numpy(cycle if drift is None else cycle + drift).to(device)
            self.values = self.values - self.profile
        features = calendar.features(table, window.calendar)
        if inputs is not None:
            features = np.concatenate([features, inputs.reshape(len(features), -1)], 1)
        self.calendar = torch.from_numpy(features).to(device)
        self.first_row = torch.from_numpy(np.repeat(table.bounds[:-1], np.diff(table.bounds))).to(device)
        self.steps = torch.arange(-window.lookback, window.horizon, device=device)

    def inputs(self, origins: Tensor) -> tuple[Tensor, Tensor]:
        """Past (B, L, C) and calendar (B, L + H, F). A series that is too short repeats its first row."""
        rows = self._rows(origins)
        return _take(self.values, rows[:, : self.window.lookback]), _take(self.calendar, rows)

    def _rows(self, origins: Tensor) -> Tensor:
        return torch.maximum(origins[:, None] + self.steps, self.first_row[origins, None])

    def ahead(self, cells: Tensor, origins: Tensor) -> Tensor:
        """(B, H, C): the horizon's rows of an array shaped like the series."""
        return _take(cells, origins[:, None] + self.steps[self.window.lookback :])

    def whole(self, cells: Tensor, origins: Tensor) -> Tensor:
        """(B, L + H, C): likewise the lookback's rows and the horizon's."""
        return _take(cells, self._rows(origins))

    def batches(self, origins: np.ndarray) -> tuple[Tensor, ...]:
        """The origins on the device, in batches of a size that suits a pass without gradients."""
        size = _SERIES_PER_BATCH * 96 // (self.values.shape[1] * max(96, self.window.lookback))
        return torch.from_numpy(origins).to(self.device).split(min(max(size, 1), 256))


def _take(cells: Tensor, rows: Tensor) -> Tensor:
    return cells.index_select(0, rows.flatten()).unflatten(0, rows.shape)
