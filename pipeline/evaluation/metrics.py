"""Error measures over every window of a split: overall, by step and by variable."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pipeline.data.prepared import Prepared
from pipeline.data.scaling import numbers
from pipeline.evaluation.errors import Forecasts, Truth

# A standardised float32 value this close to the variable's zero was a zero.
_ZERO = 1e-6


@dataclass(frozen=True)
class Scores:
    """`mse` and `mae` are on the standardised scale. The other measures come from the user's units."""

    overall: dict[str, float | None]
    by_step: dict[str, list[float | None]]
    by_variable: dict[str, list[float | None]]
    window_losses: np.ndarray

    def to_json(self) -> dict[str, Any]:
        return {"overall": self.overall, "by_step": self.by_step, "by_variable": self.by_variable}


def truth_of(prepared: Prepared, horizon: int) -> Truth:
    return Truth(prepared.table, prepared.scored, horizon, prepared.last_step_only)


def seasonal_error(prepared: Prepared) -> np.ndarray:
    """MASE's divisor by name: the mean absolute change over one season, in the rows before the test split."""
    table, lag = prepared.table, prepared.season
    usable = prepared.observed & prepared.rows_before("test")[:, None]
    position = np.arange(len(table.values)) - np.repeat(table.bounds[:-1], np.diff(table.bounds))
    pairs = usable & np.roll(usable, lag, 0) & (position >= lag)[:, None]
    change = np.abs(table.values - np.roll(table.values, lag, 0)) * pairs
    return table.reduce(np.add, change, float) / np.maximum(table.reduce(np.add, pairs, int), 1)


class _Mean:
    """A running mean of cells, by step and by name."""

    def __init__(self, horizon: int, shape: tuple[int, int]) -> None:
        self.by_step, self.by_name = np.zeros((2, horizon)), np.zeros((2, *shape))

    def add(self, cells: np.ndarray, mask: np.ndarray, weight: np.ndarray, parts: np.ndarray) -> None:
        """Add cells (B, H, C) times a weight (B, C). A weight of zero leaves a series out."""
        for row, (terms, factor) in enumerate(((cells, weight), (mask, (weight > 0).astype(float)))):
            self.by_step[row] += np.einsum("bhc,bc->h", terms, factor)
            np.add.at(self.by_name[row], parts, terms.sum(1) * factor)


def score(prepared: Prepared, forecasts: Forecasts, horizon: int, batch_size: int | None = None) -> Scores:
    """Score every test window."""
    truth, shape = truth_of(prepared, horizon), (len(prepared.edges), prepared.table.values.shape[1])
    scale = np.nan_to_num(prepared.scaler.scale).reshape(shape)
    zero = np.nan_to_num(prepared.scaler.mean / prepared.scaler.scale).reshape(shape)
    divisor = seasonal_error(prepared).reshape(shape)
    per_season = np.divide(1, divisor, out=np.zeros(shape), where=divisor > 0)
    means: dict[str, _Mean] = {}
    losses = []
    for origins in truth.batches(prepared.origins("test", horizon), batch_size):
        parts = prepared.table.part_of(origins)
        values, mask = truth.ahead(origins)
        forecast = forecasts(origins).astype(float)
        counted = mask.astype(float)
        absolute = np.abs(forecast - values) * counted
        square, ones = absolute**2, np.ones_like(scale[parts])
        offset = zero[parts][:, None]
        size, tiny = np.abs(values + offset), _ZERO * (1 + np.abs(offset))
        both = size + np.abs(forecast + offset)
        terms = {
            "mse": (square, counted, ones),
            "mae": (absolute, counted, ones),
            "mae_units": (absolute, counted, scale[parts]),
            "rmse_units": (square, counted, scale[parts] ** 2),
            "smape": (absolute * (both > tiny) / np.maximum(both, tiny), counted, 200 * ones),
            "mase": (absolute, counted, per_season[parts]),
        }
        if prepared.mape:
            terms["mape"] = (
                absolute * (size > tiny) / np.maximum(size, tiny),
                counted * (size > tiny),
                100 * ones,
            )
        for name, term in terms.items():
            means.setdefault(name, _Mean(horizon, shape)).add(*term, parts)
        counts = counted.sum((1, 2))
        losses.append(square.sum((1, 2))[counts > 0] / counts[counts > 0])

    def finish(name: str, sums: np.ndarray) -> list[float | None]:
        with np.errstate(invalid="ignore"):
            return numbers((sums[0] / sums[1]) ** (0.5 if name == "rmse_units" else 1))

    return Scores(
        {name: finish(name, mean.by_step.sum(1, keepdims=True))[0] for name, mean in means.items()},
        {name: finish(name, mean.by_step) for name, mean in means.items()},
        {name: finish(name, mean.by_name.reshape(2, -1)) for name, mean in means.items()},
        np.concatenate(losses),
    )
