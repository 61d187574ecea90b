"""Drawing training rows, and what the two step models share."""

from typing import NamedTuple

import numpy as np

from pipeline.config.training import RunSpec
from pipeline.data import masked
from pipeline.data.panel import Panel, WindowSet
from pipeline.predictors.base import Prediction, Predictor, Unsuited
from pipeline.predictors.steps.features import features
from pipeline.predictors.steps.frame import Rows, squashed, unsquashed
from pipeline.predictors.steps.layout import FeatureSet
from pipeline.predictors.steps.logs import from_logs, to_logs

_STEPS_PER_WINDOW = 6
_ROWS_PER_VALUE = 24
_CELLS_PER_PASS = 1_500_000
_ROWS_PER_PASS = 40_000


class Examples(NamedTuple):
    """R rows to learn from."""

    numbers: np.ndarray
    categories: np.ndarray
    sizes: list[int]
    target: np.ndarray
    weight: np.ndarray
    values: int
    """How many different observed values the rows hold. Many rows share one, and are no more evidence for that."""
    evidence: float
    """About how many independent values those are worth."""


def draw(panel: Panel, layout: FeatureSet, most: int, seed: int) -> Examples:
    """About `most` rows, more of them from recent origins."""
    random, horizon, season = np.random.default_rng(seed), panel.horizon, layout.season
    variables = np.flatnonzero(panel.is_target & (panel.first < panel.last))
    first, last = panel.first[variables], panel.last[variables]
    earliest = first + np.minimum(max(season, 3), (last - first + 1) // 2)
    counts = last - earliest + 1
    each = min(horizon, max(_STEPS_PER_WINDOW, min(most // max(int(counts.sum()), 1), _ROWS_PER_VALUE)))
    wanted = most // each
    if counts.sum() <= wanted:
        owners = np.repeat(np.arange(len(variables)), counts)
        ages = np.arange(len(owners)) - np.repeat(counts.cumsum() - counts, counts)
        weights = 1.5 - ages / counts[owners]
    else:
        owners = np.sort(random.choice(len(variables), wanted, p=counts / counts.sum()))
        # The density falls in a line from the newest origin to a quarter of that at the oldest.
        ages = (counts[owners] * (4 - np.sqrt(16 - 15 * random.random(wanted))) / 3).astype(int)
        weights = np.ones(wanted)
    origins = last[owners] - ages
    if season > 7 and counts.sum() > wanted:
        # Tonight's forecast starts at one time of day, so half of the examples do too.
        aligned = origins - (origins - panel.rows) % season
        origins = np.where((random.random(wanted) < 0.5) & (aligned >= earliest[owners]), aligned, origins)
    steps = ((np.arange(each) + random.random((len(origins), each))) * horizon / each).astype(int)
    parts, together, start = [], [], 0
    for windows in WindowSet(variables[owners], origins).parts(_batch(layout, each)):
        own, start = slice(start, start + windows.size), start + windows.size
        rows = features(panel, layout, windows, steps[own])
        places = windows.origins[:, None] + steps[own]
        actual = panel.at(windows.variables, places, np.full(windows.size, panel.rows)).ravel()
        target = squashed((to_logs(actual, rows.unit) - rows.level) / rows.scale)
        kept = np.isfinite(target)
        together.append(target.reshape(-1, each))
        cells = (windows.variables[:, None] * (panel.rows + horizon) + places).ravel()
        weight = (np.repeat(weights[own], each) * rows.importance).astype(np.float32)
        parts.append([one[kept] for one in (rows.numbers, rows.categories, target, weight, cells)])
    numbers, categories, target, weight, cells = map(np.concatenate, zip(*parts, strict=True))
    cells = np.unique(cells)
    # In rare demand, only the demands tell anything.
    values, telling = len(cells), int((panel.values[np.divmod(cells, panel.rows + horizon)] != 0).sum())
    evidence = max(telling, 1) / (1 + _shared_variance(np.concatenate(together)) * (horizon - 1))
    return Examples(numbers, categories, rows.sizes, target, weight / weight.mean(), values, evidence)


def _shared_variance(targets: np.ndarray) -> float:
    """The share of the targets' (B, K) variance that the steps of a window have in common.

    Where a series wanders, a window's steps all err the same way, and tell little more than one of them.
    """
    centred = masked.zeroed(targets - np.nanmean(targets)).astype(float)
    squares, steps = (centred**2).sum(), targets.shape[1]
    return float(np.clip(((centred.sum(1) ** 2).sum() - squares) / ((steps - 1) * squares + 1e-9), 0, 1))


def layout_for(panel: Panel, spec: RunSpec, least: int) -> FeatureSet:
    """Raises `Unsuited` if there are fewer values to learn from."""
    targets = np.flatnonzero(panel.is_target)
    values = int((panel.last - panel.first)[targets].clip(min=0).sum())
    values = min(values, int(masked.count(panel.values[targets[:5000]]).sum()) if values < 1e6 else values)
    if values < least:
        raise Unsuited(f"it needs {least} values to learn from, and there are {values} before the cutoff.")
    return FeatureSet.of(panel, spec.lookback)


def _batch(layout: FeatureSet, steps: int) -> int:
    width = layout.lookback * (2 + len(layout.inputs.known) + steps * bool(layout.inputs.known) // 2)
    return min(_CELLS_PER_PASS // width, _ROWS_PER_PASS // steps)


class StepPredictor(Predictor):
    """Forecasts every step of a window from its row of features."""

    prior = 6.0
    layout: FeatureSet

    def evidence(self, panel: Panel) -> float:
        return self.layout.evidence

    def predict(self, panel: Panel, windows: WindowSet) -> Prediction:
        parts, horizon = [], panel.horizon
        for part in windows.parts(_batch(self.layout, horizon)):
            rows = features(panel, self.layout, part, np.tile(np.arange(horizon), (part.size, 1)))
            quantiles, excess = self.outputs(rows)
            quantiles = unsquashed(np.sort(quantiles, 1))
            # A window of nothing but zeros has no scale, and stays at zero.
            level, scale = rows.level[:, None], masked.zeroed(rows.scale)[:, None]
            mean = (level + scale * (quantiles[:, quantiles.shape[1] // 2, None] + excess[:, None]))[:, 0]
            quantiles = level + scale * quantiles
            if self.layout.logs:
                mean, quantiles = from_logs(mean, quantiles, rows.unit)
            parts.append(Prediction(mean.reshape(-1, horizon), quantiles.reshape(part.size, horizon, -1)))
        return Prediction.joined(parts)

    def outputs(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The quantiles (R, Q) of the squashed target, and by how many scales the mean exceeds the median (R,)."""
        raise NotImplementedError
