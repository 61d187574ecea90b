"""Gradient-boosted trees on step features."""

import math
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt

from pipeline.config.base import Settings
from pipeline.config.training import RunSpec
from pipeline.cores import lightgbm_threads
from pipeline.data import masked
from pipeline.data.panel import Panel
from pipeline.predictors.base import LEVELS, MEDIAN, Job, State
from pipeline.predictors.steps.feature_set import FeatureSet
from pipeline.predictors.steps.frame import Rows
from pipeline.predictors.steps.step_predictor import (
    Examples,
    StepPredictor,
    draw,
    effort,
    layout_for,
    rows_for,
)
from pipeline.predictors.steps.transforms import unsquashed

if TYPE_CHECKING:
    from lightgbm import Booster

_ROWS_FOR_SPREADS = 40_000
_MOST_SPLIT_LABELS = 64
# Between the median and the fitted quantiles, errors are taken to be logistic: a little heavier-tailed than normal.
_LOGISTIC = np.log(LEVELS / (1 - LEVELS)) / np.log(9)


class TreesConfig(Settings):
    rows: PositiveInt = Field(150_000, description="The most training rows.")
    rounds: PositiveInt = Field(250, description="The most trees for the median.")
    rate: PositiveFloat = Field(0.1, description="The learning rate.")
    leaves: PositiveInt = Field(63, ge=2, description="The most leaves of a tree; fewer on little data.")


class Trees(StepPredictor):
    """LightGBM (Ke et al., 2017) on what a linear fit leaves.

    A first ensemble does the bulk under the Huber loss, which learns fastest, and a second moves that to the median.
    Three small ones give the 10% and 90% quantiles and the mean from there.
    """

    Config = TreesConfig
    training_keys = ("seed", "seeds", "threads")

    def __init__(
        self, spec: RunSpec, layout: FeatureSet, line: np.ndarray, boosters: "dict[str, Booster]"
    ) -> None:
        super().__init__(spec)
        self.layout = layout
        self.line = line
        self.boosters = boosters

    @classmethod
    def fit(cls, panel: Panel, spec: RunSpec, job: Job) -> Self:
        config = TreesConfig.model_validate(spec.settings)
        layout = layout_for(panel, spec, least_values=60)
        rows = math.ceil(effort(job) * rows_for(panel, config.rows) / (1 if job.final else 3))
        examples = draw(panel, layout, rows, spec.training.seed)
        # With evidence worth n values: 6 sqrt(n) rounds, and sqrt(n) / 2 leaves.
        root = np.sqrt(examples.layout.evidence)
        # A fit that is only scored takes fewer rounds, each with a larger step.
        step_factor = 1.0 if job.final else 1.6
        rounds = int(np.clip(6 * root, min(20, config.rounds), config.rounds) / step_factor)
        leaves = int(np.clip(root / 2, min(4, config.leaves), config.leaves))
        rate = config.rate * step_factor

        boosters = {}
        line = _linear_fit(examples)
        centre = _on_line(line, examples.numbers)
        matrix = _matrix(examples.numbers, examples.categories, centre)
        all_rows = _BinnedRows(spec, examples, matrix, slice(None), leaves, caution=1)
        huber = {"objective": "huber", "alpha": 0.4}
        boosters["bulk"], fitted = all_rows.boost(examples.target - centre, 0.7 * rounds, rate, huber)
        centre = centre + fitted
        absolute = {"objective": "l1"}
        boosters["median"], fitted = all_rows.boost(
            examples.target - centre, 0.3 * rounds, 0.8 * rate, absolute
        )
        centre = centre + fitted

        most_rows = _ROWS_FOR_SPREADS if job.final else _ROWS_FOR_SPREADS // 2
        sample = slice(None, None, len(centre) // most_rows + 1)
        matrix[:, examples.numbers.shape[1]] = centre
        some_rows = _BinnedRows(spec, examples, matrix, sample, min(leaves, 15), caution=3)
        errors = (examples.target - centre)[sample]
        for name, level in (("low", 0.1), ("high", 0.9)):
            pinball = {"objective": "quantile", "alpha": level}
            boosters[name], _ = some_rows.boost(errors, min(rounds / 5, 40), 0.15, pinball)
        excess = unsquashed(examples.target[sample]) - unsquashed(centre[sample])
        boosters["mean"], _ = some_rows.boost(excess.clip(-30, 30), rounds / 12, 0.15, {})
        return cls(spec, examples.layout, line, boosters)

    def outputs(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        threads = lightgbm_threads(self.spec.training.threads)
        start = _on_line(self.line, rows.numbers)
        matrix = _matrix(rows.numbers, rows.categories, start)

        def output(name: str) -> np.ndarray:
            return np.asarray(self.boosters[name].predict(matrix, num_threads=threads))

        median = start + output("bulk") + output("median")
        matrix[:, rows.numbers.shape[1]] = median
        below = (-output("low")).clip(min=0)[:, None]
        above = output("high").clip(min=0)[:, None]
        distances = np.where(np.arange(len(LEVELS)) < MEDIAN, below, above)
        return median[:, None] + distances * _LOGISTIC, output("mean")

    def state(self) -> State:
        arrays = {"line": self.line}
        for name, booster in self.boosters.items():
            arrays[name] = np.frombuffer(booster.model_to_string().encode(), np.uint8)
        return {"layout": self.layout.model_dump(mode="json")}, arrays

    @classmethod
    def restore(cls, spec: RunSpec, state: State) -> Self:
        from lightgbm import Booster

        described, arrays = state
        texts = {name: text for name, text in arrays.items() if name != "line"}
        boosters = {name: Booster(model_str=text.tobytes().decode()) for name, text in texts.items()}
        return cls(spec, FeatureSet.model_validate(described["layout"]), arrays["line"], boosters)


class _BinnedRows:
    """Some rows of the examples, binned once for several ensembles."""

    def __init__(
        self, spec: RunSpec, examples: Examples, matrix: np.ndarray, rows: slice, leaves: int, caution: int
    ) -> None:
        """A leaf holds `caution` times the usual number of rows, which is four independent values' worth."""
        import lightgbm

        count = len(examples.target)
        rows_in_leaf = 4 * count / examples.layout.evidence
        self.settings: dict[str, Any] = {
            "num_leaves": leaves,
            "min_data_in_leaf": caution * int(np.clip(rows_in_leaf, 20, max(count // 8, 2))),
            "feature_fraction": 0.4,
            # Thresholds drawn at random (Geurts et al., 2006) learn less of the noise that a window's rows share.
            "extra_trees": True,
            "max_bin": 63,
            "bin_construct_sample_cnt": 20_000,
            "min_data_per_group": int(max(rows_in_leaf, 20)),
            "max_cat_to_onehot": 12,
            "seed": spec.training.seed,
            "num_threads": lightgbm_threads(spec.training.threads),
            "deterministic": True,
            "force_col_wise": True,
            "verbosity": -1,
        }
        sizes = enumerate(examples.sizes, start=examples.numbers.shape[1] + 1)
        self.data = lightgbm.Dataset(
            np.ascontiguousarray(matrix[rows]),
            examples.target[rows].copy(),
            weight=examples.weight[rows].copy(),
            categorical_feature=[column for column, size in sizes if size <= _MOST_SPLIT_LABELS],
            params=self.settings,
            free_raw_data=False,
        )

    def boost(
        self, label: np.ndarray, rounds: float, rate: float, loss: dict[str, Any]
    ) -> "tuple[Booster, np.ndarray]":
        """The trees, and their output on these rows."""
        import lightgbm

        settings = self.settings | loss | {"learning_rate": rate}
        data = self.data.set_label(np.ascontiguousarray(label))
        booster = lightgbm.train(settings, data, int(rounds) + 1, keep_training_booster=True)
        fitted = []

        def keep(outputs: np.ndarray, _: object) -> tuple[str, float, bool]:
            fitted.append(outputs.copy())
            return "", 0.0, False

        # An evaluation hands over the outputs that training has kept, which spares a pass through every tree.
        booster.eval_train(keep)
        return lightgbm.Booster(model_str=booster.model_to_string()), fitted[0]


def _matrix(numbers: np.ndarray, categories: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The trees' columns: the numbers, the forecast so far, and the categories."""
    labels = np.where(categories > 0, categories, np.nan)
    return np.concatenate([numbers, start[:, None], labels], 1, dtype=np.float32)


def _linear_fit(examples: Examples) -> np.ndarray:
    """(4, F): each feature's mean, least and greatest value, and its slope in a robust ridge regression.

    Trees are poor at sums of many features and cannot follow one beyond its range, so they start from this.
    """
    sample = slice(None, None, len(examples.target) // 50_000 + 1)
    numbers = examples.numbers[sample]
    target = examples.target[sample]
    centre = masked.zeroed(masked.mean(numbers.T)).astype(np.float32)
    inputs = masked.zeroed(numbers - centre)
    spread = inputs.std(0) + 1e-6
    scaled = inputs / spread
    ridge = np.eye(len(spread)) * (1e-3 + 6 * len(spread) / examples.layout.evidence)
    # Iteratively reweighted least squares, towards the least absolute error.
    weight = examples.weight[sample]
    for _ in range(3):
        weighted = scaled * (weight / weight.sum())[:, None]
        offset = np.average(target, weights=weight)
        slopes = np.linalg.solve((weighted.T @ scaled).astype(float) + ridge, weighted.T @ (target - offset))
        errors = np.abs(target - offset - scaled @ slopes)
        weight = (examples.weight[sample] / np.maximum(errors, np.median(errors) + 1e-6)).astype(np.float32)
    line = [centre, inputs.min(0) - spread, inputs.max(0) + spread, slopes / spread]
    return np.stack(line).astype(np.float32)


def _on_line(line: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    centre, low, high, slopes = line
    # Summed row by row, so that a row's result does not depend on the rows beside it.
    return (masked.zeroed(np.ascontiguousarray(numbers) - centre).clip(low, high) * slopes).sum(1)
