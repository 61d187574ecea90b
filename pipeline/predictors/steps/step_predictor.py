"""What the two step models share: drawing rows to learn from, and forecasting each step from its row."""

from typing import NamedTuple

import numpy as np

from pipeline.config.training import RunSpec
from pipeline.data import masked
from pipeline.data.panel import Panel, WindowSet
from pipeline.predictors.base import MEDIAN, Job, Prediction, Predictor, Unsuited, target_span
from pipeline.predictors.steps.feature_set import FeatureSet
from pipeline.predictors.steps.features import features
from pipeline.predictors.steps.frame import Rows
from pipeline.predictors.steps.transforms import from_logs, squashed, to_logs, unsquashed

_LEAST_STEPS_PER_WINDOW = 6
_MOST_STEPS_PER_WINDOW = 24
_CELLS_PER_PASS = 1_500_000
_ROWS_PER_PASS = 40_000
_SECONDS_PER_ROW = 4e-5
"""About what a core takes to learn from a row, or to forecast one."""


class StepPredictor(Predictor):
    """Forecasts every step of a window from its row of features."""

    prior = 6.0
    layout: FeatureSet

    def evidence(self, panel: Panel) -> float:
        return self.layout.evidence

    def serving_seconds(self, panel: Panel) -> float:
        available = target_span(panel) * min(panel.horizon, _LEAST_STEPS_PER_WINDOW)
        learned = min(rows_for(panel, self.spec.settings["rows"]), available)
        return _SECONDS_PER_ROW * (learned + int(panel.is_target.sum()) * panel.horizon)

    def predict(self, panel: Panel, windows: WindowSet) -> Prediction:
        horizon = panel.horizon
        predictions = []
        for part in windows.parts(_windows_per_pass(self.layout, horizon)):
            rows = features(panel, self.layout, part, np.tile(np.arange(horizon), (part.size, 1)))
            quantiles, excess = self.outputs(rows)
            quantiles = unsquashed(np.sort(quantiles, 1))
            # A window of nothing but zeros has no scale, and stays at zero.
            scale = masked.zeroed(rows.scale)
            mean = rows.level + scale * (quantiles[:, MEDIAN] + excess)
            quantiles = rows.level[:, None] + scale[:, None] * quantiles
            if self.layout.logs:
                mean, quantiles = from_logs(mean, quantiles, rows.unit)
            predictions.append(
                Prediction(mean.reshape(-1, horizon), quantiles.reshape(part.size, horizon, -1))
            )
        return Prediction.joined(predictions)

    def outputs(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The quantiles (R, Q) of the squashed target, and by how many scales the mean exceeds the median (R,)."""
        raise NotImplementedError


class Examples(NamedTuple):
    """R rows to learn from."""

    layout: FeatureSet
    """With the names of the columns, and the evidence that these rows are."""
    numbers: np.ndarray
    categories: np.ndarray
    sizes: list[int]
    target: np.ndarray
    weight: np.ndarray
    values: int
    """How many different observed values the rows hold. Many rows share one, and are no more evidence for that."""


def effort(job: Job) -> float:
    """The share of its rows and steps that a fit can afford. At the default settings, all of them take about 30 s."""
    return min(job.seconds / 30, 1.0)


def rows_for(panel: Panel, most: int) -> float:
    """Rows that share their target tell little more than one of them, so a small panel gets a third of the most."""
    return float(np.clip(target_span(panel), most / 3, most))


def layout_for(panel: Panel, spec: RunSpec, least_values: int) -> FeatureSet:
    """Raises `Unsuited` if there are fewer values to learn from."""
    targets = np.flatnonzero(panel.is_target)
    values = target_span(panel)
    if values < 1e6:
        values = min(values, int(masked.count(panel.values[targets[:5000]]).sum()))
    if values < least_values:
        raise Unsuited(
            f"it needs {least_values} values to learn from, and there are {values} before the cutoff."
        )
    return FeatureSet.of(panel, spec.lookback)


def draw(panel: Panel, layout: FeatureSet, most: int, seed: int) -> Examples:
    """About `most` rows, more of them from recent origins."""
    windows, steps, window_weights = _draw_steps(panel, layout.season, most, np.random.default_rng(seed))
    steps_per_window = steps.shape[1]
    row_length = panel.rows + panel.horizon
    size = max(_windows_per_pass(layout, steps_per_window), 1)
    batches = []
    targets_by_window = []
    for start in range(0, windows.size, size):
        chosen = slice(start, start + size)
        batch = windows.take(chosen)
        rows = features(panel, layout, batch, steps[chosen])
        target_rows = batch.origins[:, None] + steps[chosen]
        actual = panel.at(batch.variables, target_rows, np.full(batch.size, panel.rows)).ravel()
        target = squashed((to_logs(actual, rows.unit) - rows.level) / rows.scale)
        weight = (window_weights[chosen].repeat(steps_per_window) * rows.importance).astype(np.float32)
        cells = (batch.variables[:, None] * row_length + target_rows).ravel()
        is_observed = np.isfinite(target)
        batches.append(
            [column[is_observed] for column in (rows.numbers, rows.categories, target, weight, cells)]
        )
        targets_by_window.append(target.reshape(-1, steps_per_window))
    numbers, categories, target, weight, cells = map(np.concatenate, zip(*batches, strict=True))

    cells = np.unique(cells)
    # In rare demand, only the demands tell anything.
    nonzero = int((panel.values[np.divmod(cells, row_length)] != 0).sum())
    shared = _shared_variance(np.concatenate(targets_by_window))
    learned = {
        "numbers": rows.number_names,
        "categories": list(rows.category_sizes),
        "evidence": max(nonzero, 1) / (1 + shared * (panel.horizon - 1)),
    }
    sizes = list(rows.category_sizes.values())
    layout = layout.model_copy(update=learned)
    return Examples(layout, numbers, categories, sizes, target, weight / weight.mean(), len(cells))


def _draw_steps(
    panel: Panel, season: int, most: int, random: np.random.Generator
) -> tuple[WindowSet, np.ndarray, np.ndarray]:
    """Windows (B,), some steps (B, K) of each that are spread over the horizon, and the windows' weights (B,)."""
    variables = np.flatnonzero(panel.is_target & (panel.first < panel.last))
    first = panel.first[variables]
    last = panel.last[variables]
    earliest = first + np.minimum(max(season, 3), (last - first + 1) // 2)
    counts = last - earliest + 1
    total = int(counts.sum())
    steps_per_window = np.clip(most // max(total, 1), _LEAST_STEPS_PER_WINDOW, _MOST_STEPS_PER_WINDOW)
    steps_per_window = min(int(steps_per_window), panel.horizon)
    wanted = max(most // steps_per_window, 1)

    if total <= wanted:
        owners = np.repeat(np.arange(len(variables)), counts)
        ages = np.arange(total) - np.repeat(counts.cumsum() - counts, counts)
        origins = last[owners] - ages
        weights = 1.5 - ages / counts[owners]
    else:
        owners = np.sort(random.choice(len(variables), wanted, p=counts / total))
        # The density falls in a line from the newest origin to a quarter of that at the oldest.
        ages = (counts[owners] * (4 - np.sqrt(16 - 15 * random.random(wanted))) / 3).astype(int)
        origins = last[owners] - ages
        weights = np.ones(wanted)
        if season > 7:
            # Tonight's forecast starts at one time of day, so half of the examples do too.
            aligned = origins - (origins - panel.rows) % season
            is_moved = (random.random(wanted) < 0.5) & (aligned >= earliest[owners])
            origins = np.where(is_moved, aligned, origins)

    jittered = np.arange(steps_per_window) + random.random((len(origins), steps_per_window))
    steps = (jittered * panel.horizon / steps_per_window).astype(int)
    return WindowSet(variables[owners], origins), steps, weights


def _shared_variance(targets: np.ndarray) -> float:
    """The share of the targets' (B, K) variance that the steps of a window have in common.

    Where a series wanders, a window's steps all err the same way, and tell little more than one of them.
    """
    centred = masked.zeroed(targets - np.nanmean(targets)).astype(float)
    squares = (centred**2).sum()
    cross_products = (centred.sum(1) ** 2).sum() - squares
    return float(np.clip(cross_products / ((targets.shape[1] - 1) * squares + 1e-9), 0, 1))


def _windows_per_pass(layout: FeatureSet, steps: int) -> int:
    arrays = 2
    if layout.inputs.known:
        arrays += len(layout.inputs.known) + steps // 2
    return min(_CELLS_PER_PASS // (layout.lookback * arrays), _ROWS_PER_PASS // steps)
