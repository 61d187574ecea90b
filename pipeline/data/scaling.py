"""Standardising values and filling gaps, from the past alone."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pipeline.data import masked
from pipeline.data.blocks import for_each, in_threads
from pipeline.data.panel import Panel
from pipeline.data.stretches import VALIDATION, Stretches


@dataclass(frozen=True)
class Scaler:
    """A mean and a population standard deviation by variable; NaN for one with nothing to fit on."""

    mean: np.ndarray
    scale: np.ndarray

    @classmethod
    def fit(cls, panel: Panel, stretches: Stretches) -> Self:
        """On the training rows of the stretches' variables, and in their order."""

        def moments(columns: slice) -> np.ndarray:
            values = stretches.values(panel, columns, before=VALIDATION)
            means = stretches.means(values)
            values -= means[:, stretches.owner] if len(stretches.edges) > 1 else means
            variances = stretches.means(np.square(values, out=values))
            return np.stack([means.ravel(), np.sqrt(variances).ravel()])

        mean, scale = np.hstack(list(in_threads(moments, stretches.column_blocks())))
        # A constant has no spread, so later changes are measured against its size.
        is_constant = scale <= 1e-12 * np.abs(mean)
        size = np.where(mean == 0, 1.0, np.abs(mean))
        return cls(mean, np.where(is_constant, size, scale))

    def take(self, positions: np.ndarray) -> Self:
        """For these of its variables. Position -1 stands for one that it does not know."""
        return type(self)(np.append(self.mean, np.nan)[positions], np.append(self.scale, np.nan)[positions])

    def otherwise(self, other: "Scaler") -> Self:
        """With the other's figures for the variables that this one has none for."""
        unfitted = np.isnan(self.mean)
        mean = np.where(unfitted, other.mean, self.mean)
        scale = np.where(unfitted, other.scale, self.scale)
        return type(self)(mean, scale)

    def standardise(self, panel: Panel, stretches: Stretches) -> tuple[np.ndarray, np.ndarray]:
        """(R, C) each: the values in float32, with each gap holding the last value before it; and what was observed."""
        shape = (len(stretches.rows), stretches.width)
        standardised = np.empty(shape, np.float32)
        observed = np.empty(shape, bool)
        mean = stretches.spread(self.mean).T
        scale = stretches.spread(self.scale).T
        starts = stretches.bounds[:-1]

        def fill(columns: slice) -> None:
            with np.errstate(over="ignore", invalid="ignore"):
                values = stretches.values(panel, columns)
                values -= mean[columns]
                values /= scale[columns]
                cells = values.astype(np.float32)
            is_finite = np.isfinite(cells)
            if not is_finite.all():
                cells[~is_finite] = np.nan
                # Before its first observation a series stands at the training mean.
                cells[:, starts] = masked.zeroed(cells[:, starts])
                cells = masked.carried(cells)
            standardised[:, columns] = cells.T
            observed[:, columns] = is_finite.T

        for_each(fill, stretches.column_blocks())
        return standardised, observed


def numbers(array: np.ndarray) -> list[float | None]:
    """The array as JSON holds it, with null for what is not finite."""
    return [value if np.isfinite(value) else None for value in array.tolist()]
