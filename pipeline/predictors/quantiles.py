"""Reading any quantile, and the bands, off the levels that a forecast holds."""

import numpy as np

from pipeline.predictors.base import LEVELS, Prediction

BANDS = (80, 95)


def quantile(quantiles: np.ndarray, level: float, levels: np.ndarray = LEVELS) -> np.ndarray:
    """(..., Q) -> (...): linear in the log-odds, between the levels that are held and beyond them."""
    known, wanted = (np.log(share / (1 - share)) for share in (levels, np.float64(level)))
    if (same := np.isclose(levels, level)).any():
        return quantiles[..., same.argmax()]
    above = int(np.clip(known.searchsorted(wanted), 1, len(levels) - 1))
    low, high = quantiles[..., above - 1], quantiles[..., above]
    return low + (high - low) * (wanted - known[above - 1]) / (known[above] - known[above - 1])


def band(prediction: Prediction, level: int) -> tuple[np.ndarray, np.ndarray]:
    """The central interval, stretched to hold the mean, which for rare demand can lie above it."""
    assert prediction.quantiles is not None
    low, high = (quantile(prediction.quantiles, 0.5 + side * level / 200) for side in (-1, 1))
    return np.minimum(low, prediction.mean), np.maximum(high, prediction.mean)


def forecast_columns(prediction: Prediction, levels: list[float]) -> dict[str, np.ndarray]:
    """`forecast`, the bands, and the quantiles at these levels, each (B, H)."""
    assert prediction.quantiles is not None
    columns = {"forecast": prediction.mean}
    for level in BANDS:
        columns[f"lo_{level}"], columns[f"hi_{level}"] = band(prediction, level)
    return columns | {f"q_{level}": quantile(prediction.quantiles, level) for level in levels}


def within(prediction: Prediction, low: np.ndarray, high: np.ndarray) -> Prediction:
    """Inside bounds (B, 1) or (B, H) that are NaN at an open end."""
    assert prediction.quantiles is not None
    low, high = np.nan_to_num(low, nan=-np.inf), np.nan_to_num(high, nan=np.inf)
    return Prediction(
        prediction.mean.clip(low, high), prediction.quantiles.clip(low[..., None], high[..., None])
    )
