"""Moving the series' means towards the forecasts of the levels above them.

It is MinT with a diagonal covariance (Wickramasuriya, Athanasopoulos and Hyndman, 2019). With the summing matrix A, the
series' means b and variances V, and the nodes' forecasts u and variances W:

    b + V A' (A V A' + W)^-1 (u - A b)

V comes from the bands. W is the diagonal of A V A' times (1 - w) / w, where w is the weight that the backtest gives a
level's own forecasts against the sums of its series. With w = 0 everywhere this is bottom-up. The upper levels are then
served as the sums of the series, so they add up exactly.
"""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from pipeline.config.training import RunSpec
from pipeline.data import masked
from pipeline.data.card import DataCard
from pipeline.data.judge import Marks, find_marks
from pipeline.data.panel import Panel, WindowSet
from pipeline.data.sizes import error_scale
from pipeline.data.upper_levels import UpperLevels
from pipeline.forecasting.blend import forecast_cleaned
from pipeline.predictors.base import NORMAL, Prediction, Predictor, Unavailable, within
from pipeline.predictors.table import predictor_class

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_DOUBTFUL_GAP = 2.0
"""A node's weight is halved where it is this many times further from the sum of its series than is usual. The series
then know something that it does not, such as a closure or a plan with no precedent."""
_PASSES = 3


@dataclass(frozen=True)
class Reconciliation:
    """What the backtest has found of a hierarchy. `backtest.reconciling` fits it."""

    models: dict[str, float] = field(default_factory=dict)
    """The shares in the nodes' forecasts: of the bundle's members by position, and of simple models by name."""
    weights: dict[str, float] = field(default_factory=dict)
    """By level, w above."""
    usual_gaps: dict[str, float] = field(default_factory=dict)
    """By level, the 95% quantile of |u - A b| in units of the node's typical change."""

    def apply(
        self,
        members: list[Predictor],
        card: DataCard,
        panel: Panel,
        windows: WindowSet,
        base: Prediction,
        marks: Marks | None = None,
    ) -> Prediction:
        """`base` is the served forecast of these windows, which have one origin."""
        if not any(self.weights.values()) or not panel.shared_clock or not windows.size:
            return base
        origin = int(windows.origins[0])
        seen = panel if origin == panel.rows else panel.until(origin, with_plan=True)
        if marks:
            seen = marks.hidden_in(seen)
        upper = UpperLevels.of(seen, card.roles, card.hierarchy, windows.variables, origin)
        nodes = upper.windows(np.array([origin]))
        if not nodes.size:
            return base
        bottom_up = (upper.summing @ base.mean)[nodes.variables]
        gaps = np.full((len(upper.levels), panel.horizon), np.nan)
        gaps[nodes.variables] = self._forecast(members, upper.panel, nodes) - bottom_up
        scales = np.ones((len(upper.levels), 1))
        scales[nodes.variables, 0] = error_scale(upper.panel, nodes)
        bounds = card.bounds(panel)[:, windows.variables, None]
        weights = self.weights_of(upper.levels, gaps / scales)
        means = reconciled(upper.summing, base.mean, variances(base), gaps, weights, bounds)
        return moved(base, means, bounds)

    def weights_of(self, levels: np.ndarray, scaled_gaps: np.ndarray) -> np.ndarray:
        """(U, K), and zero where a node has no forecast."""
        weights = np.array([self.weights.get(level, 0.0) for level in levels])
        usual = np.array([self.usual_gaps.get(level, 0.0) for level in levels])
        surprise = np.abs(scaled_gaps) / (_DOUBTFUL_GAP * usual[:, None] + 1e-9)
        return masked.zeroed(weights[:, None] / (1 + surprise**4))

    def _forecast(self, members: list[Predictor], panel: Panel, windows: WindowSet) -> np.ndarray:
        """The nodes' means. A member that cannot run is left out, as it is for the series."""
        marks = find_marks(panel, windows)
        total = np.zeros((windows.size, panel.horizon))
        shares = np.zeros(1)
        for name, share in self.models.items():
            model = members[int(name)] if name.isdecimal() else simple_model(name, panel.horizon)
            try:
                total += share * forecast_cleaned(model.predict, panel, windows, marks).mean
            except Unavailable:
                continue
            shares += share
        return masked.ratio(np.where(np.isfinite(total), total, np.nan), shares)


def simple_model(name: str, horizon: int) -> Predictor:
    """One that has nothing to learn, such as `ets`."""
    spec = RunSpec.plain(name, horizon)
    return predictor_class(spec)(spec)


def variances(prediction: Prediction) -> np.ndarray:
    """By the 95% band, since rare demand often has an 80% band of no width."""
    assert prediction.quantiles is not None
    return np.square((prediction.quantiles[..., -1] - prediction.quantiles[..., 0]) / np.ptp(NORMAL))


def reconciled(
    summing: "csr_array",
    means: np.ndarray,
    variance: np.ndarray,
    gaps: np.ndarray,
    weights: np.ndarray,
    bounds: np.ndarray,
) -> np.ndarray:
    """The means (B, K), given the nodes' gaps u - A b and weights (U, K), and bounds (2, B, 1) with NaN for none.

    A mean that passes a bound is held there, and the others are solved for again.
    """
    bottom_up_variance = summing @ variance
    is_used = (weights > 1e-6) & (bottom_up_variance > 0)
    node_variance = np.where(is_used, bottom_up_variance * (1 - weights) / np.maximum(weights, 1e-6), 1.0)
    held = np.zeros_like(means)
    gaps = np.where(is_used, gaps, 0)
    for _ in range(_PASSES):
        pulls = _solve(summing, variance, node_variance, is_used, gaps - summing @ held)
        free = means + held + variance * (summing.T @ pulls)
        result = np.fmin(np.fmax(free, bounds[0]), bounds[1])
        if not (is_beyond := (result != free) & (variance > 0)).any():
            break
        held = np.where(is_beyond, result - means, held)
        variance = np.where(is_beyond, 0, variance)
    return result


def _solve(
    summing: "csr_array",
    variance: np.ndarray,
    node_variance: np.ndarray,
    is_used: np.ndarray,
    gaps: np.ndarray,
) -> np.ndarray:
    """(A V A' + W)^-1 gaps for all K columns at once, by conjugate gradients, which never form the matrix."""
    from scipy.sparse.linalg import LinearOperator, cg

    unit = is_used / np.sqrt(summing @ variance + node_variance)
    spreading = summing.T.tocsr()

    def times(flat: np.ndarray) -> np.ndarray:
        pulls = unit * flat.reshape(gaps.shape)
        return (unit * (summing @ (variance * (spreading @ pulls)) + node_variance * pulls)).ravel()

    system = LinearOperator((gaps.size, gaps.size), times, dtype=float)
    return unit * cg(system, (unit * gaps).ravel(), rtol=1e-9, maxiter=200)[0].reshape(gaps.shape)


def moved(prediction: Prediction, means: np.ndarray, bounds: np.ndarray) -> Prediction:
    """With these means. The quantiles move as far, but less near a lower bound, so that a likely zero stays zero."""
    assert prediction.quantiles is not None
    low = bounds[0][..., None]
    shares = masked.ratio(prediction.quantiles - low, prediction.mean[..., None] - low)
    shifts = masked.otherwise(shares.clip(0, 1), 1.0) * (means - prediction.mean)[..., None]
    return within(Prediction(means, prediction.quantiles + shifts), *bounds)
