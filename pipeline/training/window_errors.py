"""A network's errors on its own standardised table, batch by batch, so that no more than a batch is ever held."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from pipeline.data.table import Table

Forecasts = Callable[[np.ndarray], np.ndarray]
"""From origins (B,) to standardised forecasts (B, H, C)."""

_CELLS_PER_BATCH = 400_000
_CELLS_TO_REMEMBER = 50_000_000


@dataclass(frozen=True)
class Truth:
    """What forecasts at one horizon are compared with."""

    table: Table
    """Standardised and filled."""
    scored: np.ndarray
    horizon: int
    last_step_only: bool = False

    def batches(self, origins: np.ndarray, size: int | None = None) -> Iterator[np.ndarray]:
        size = size or max(1, _CELLS_PER_BATCH // (self.horizon * self.table.values.shape[1]))
        return (origins[start : start + size] for start in range(0, len(origins), size))

    def ahead(self, origins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The true values (B, H, C), and which of them count."""
        rows = origins[:, None] + np.arange(self.horizon)
        mask = self.scored[rows]
        if self.last_step_only:
            mask[:, :-1] = False
        return self.table.values[rows], mask

    def errors(self, forecasts: Forecasts, origins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Forecast less truth (B, H, C), zero where a cell does not count, and which cells count."""
        values, mask = self.ahead(origins)
        return np.where(mask, forecasts(origins) - values, 0), mask

    def window_losses(self, forecasts: Forecasts, origins: np.ndarray) -> np.ndarray:
        """Each window's MSE, leaving out windows in which nothing was observed."""
        losses = [np.zeros(0)]
        for batch in self.batches(origins):
            errors, mask = self.errors(forecasts, batch)
            counts = mask.sum((1, 2))
            losses.append(np.square(errors).sum((1, 2), float)[counts > 0] / counts[counts > 0])
        return np.concatenate(losses)

    def last_value(self, origins: np.ndarray) -> np.ndarray:
        """The naive forecast, the yardstick for every other."""
        return np.repeat(self.table.values[origins - 1][:, None], self.horizon, 1)


def remembered(forecasts: Forecasts, origins: np.ndarray, cells_per_window: int) -> Forecasts:
    """Forecasts at these sorted origins, computed once if they fit in memory."""
    if len(origins) * cells_per_window > _CELLS_TO_REMEMBER:
        return forecasts
    kept = forecasts(origins)
    return lambda wanted: kept[np.searchsorted(origins, wanted)]
