"""Gradient-boosted trees on step features."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt

from pipeline.config.base import Settings
from pipeline.config.training import RunSpec
from pipeline.cores import lightgbm_threads
from pipeline.data import masked
from pipeline.data.panel import Panel
from pipeline.predictors.base import LEVELS, MEDIAN, Job, State
from pipeline.predictors.steps.examples import Examples, StepPredictor, draw, layout_for
from pipeline.predictors.steps.frame import Rows, unsquashed
from pipeline.predictors.steps.layout import FeatureSet

if TYPE_CHECKING:
    from lightgbm import Booster

_LEAST_VALUES = 60
_ROWS_FOR_SPREADS = 40_000
_MOST_SPLIT_LABELS = 64
_HUBER = {"objective": "huber", "alpha": 0.4}
# With evidence worth n values: sqrt(n) / 2 leaves, 4 sqrt(n) rounds, and 4 values' worth of rows in a leaf.
_LEAVES, _ROUNDS, _IN_A_LEAF, _RIDGE = 2, 4, 4, 6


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
        self.layout, self.line, self.boosters = layout, line, boosters

    @classmethod
    def fit(cls, panel: Panel, spec: RunSpec, job: Job) -> Self:
        config, layout = TreesConfig.model_validate(spec.settings), layout_for(panel, spec, _LEAST_VALUES)
        examples = draw(panel, layout, config.rows // (1 if job.final else 3), spec.training.seed)
        line, target, root = _linear_fit(examples), examples.target, np.sqrt(examples.evidence)
        centre = _on_line(line, examples.numbers)
        matrix = _matrix(examples.numbers, examples.categories, centre)
        # A fit that is only scored takes fewer rounds, each with a larger step.
        step_factor = 1.0 if job.final else 1.6
        rounds = int(np.clip(_ROUNDS * root, min(20, config.rounds), config.rounds) / step_factor)
        leaves = int(np.clip(root / _LEAVES, min(4, config.leaves), config.leaves))
        large, boosters = _Booster(spec, examples, matrix, slice(None), leaves, 1), {}
        for name, share, rate, loss in (
            ("bulk", 0.7, 1.0, _HUBER),
            ("median", 0.3, 0.8, {"objective": "l1"}),
        ):
            boosters[name], fitted = large.fit(
                target - centre, share * rounds, rate * config.rate * step_factor, loss
            )
            centre = centre + fitted
        some = slice(None, None, len(target) // (_ROWS_FOR_SPREADS // (1 if job.final else 2)) + 1)
        matrix[:, examples.numbers.shape[1]] = centre
        small, target, centre = (
            _Booster(spec, examples, matrix, some, min(leaves, 15), 3),
            target[some],
            centre[some],
        )
        for name, level in (("low", 0.1), ("high", 0.9)):
            boosters[name], _ = small.fit(
                target - centre, min(rounds / 5, 40), 0.15, {"objective": "quantile", "alpha": level}
            )
        boosters["mean"], _ = small.fit(
            (unsquashed(target) - unsquashed(centre)).clip(-30, 30), rounds / 12, 0.15, {}
        )
        return cls(spec, layout.model_copy(update={"evidence": examples.evidence}), line, boosters)

    def outputs(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        start, threads = _on_line(self.line, rows.numbers), lightgbm_threads(self.spec.training.threads)
        matrix = _matrix(rows.numbers, rows.categories, start)

        def output(name: str) -> np.ndarray:
            return np.asarray(self.boosters[name].predict(matrix, num_threads=threads))

        centre = start + output("bulk") + output("median")
        matrix[:, rows.numbers.shape[1]] = centre
        below, above = (-output("low")).clip(min=0)[:, None], output("high").clip(min=0)[:, None]
        return centre[:, None] + np.where(np.arange(len(LEVELS)) < MEDIAN, below, above) * _SHAPE, output(
            "mean"
        )

    def state(self) -> State:
        texts = {
            name: np.frombuffer(one.model_to_string().encode(), np.uint8)
            for name, one in self.boosters.items()
        }
        return {"layout": self.layout.model_dump(mode="json")}, {"line": self.line, **texts}

    @classmethod
    def restore(cls, spec: RunSpec, state: State) -> Self:
        from lightgbm import Booster

        arrays = dict(state[1])
        line = arrays.pop("line")
        boosters = {name: Booster(model_str=text.tobytes().decode()) for name, text in arrays.items()}
        return cls(spec, FeatureSet.model_validate(state[0]["layout"]), line, boosters)


class _Booster:
    """Boosts on some rows of the examples, which are binned once."""

    def __init__(
        self, spec: RunSpec, examples: Examples, matrix: np.ndarray, rows: slice, leaves: int, caution: int
    ) -> None:
        """A leaf holds `caution` times the usual number of rows."""
        import lightgbm

        count = len(examples.target)
        least = _IN_A_LEAF * count / examples.evidence
        self.settings: dict[str, Any] = {
            "num_leaves": leaves,
            "min_data_in_leaf": caution * int(np.clip(least, 20, max(count // 8, 2))),
            "feature_fraction": 0.4,
            "max_bin": 63,
            "bin_construct_sample_cnt": 20_000,
            "min_data_per_group": int(max(least, 20)),
            "max_cat_to_onehot": 12,
            "seed": spec.training.seed,
            "num_threads": lightgbm_threads(spec.training.threads),
            "deterministic": True,
            "force_col_wise": True,
            "verbosity": -1,
        }
        first = examples.numbers.shape[1] + 1
        self.matrix = np.ascontiguousarray(matrix[rows])
        self.data = lightgbm.Dataset(
            self.matrix,
            examples.target[rows].copy(),
            weight=examples.weight[rows].copy(),
            categorical_feature=[
                first + i for i, size in enumerate(examples.sizes) if size <= _MOST_SPLIT_LABELS
            ],
            params=self.settings,
            free_raw_data=False,
        )

    def fit(
        self, label: np.ndarray, rounds: float, rate: float, loss: dict[str, Any]
    ) -> "tuple[Booster, np.ndarray]":
        """The trees, and their output on these rows."""
        import lightgbm

        settings, fitted = self.settings | loss | {"learning_rate": rate}, []
        booster = lightgbm.train(
            settings, self.data.set_label(label), int(rounds) + 1, keep_training_booster=True
        )

        def keep(outputs: np.ndarray, _: object) -> tuple[str, float, bool]:
            fitted.append(outputs.copy())
            return "", 0.0, False

        # An evaluation hands over the outputs that training has kept, which spares a pass through every tree.
        booster.eval_train(keep)
        return lightgbm.Booster(model_str=booster.model_to_string()), fitted[0]


# Between the median and the fitted quantiles, errors are taken to be logistic: a little heavier-tailed than normal.
_SHAPE = np.log(LEVELS / (1 - LEVELS)) / np.log(9)


def _matrix(numbers: np.ndarray, categories: np.ndarray, start: np.ndarray) -> np.ndarray:
    return np.concatenate(
        [numbers, start[:, None], np.where(categories > 0, categories, np.nan)], 1, dtype=np.float32
    )


def _linear_fit(examples: Examples) -> np.ndarray:
    """(4, F): each feature's mean, least and greatest value, and its slope in a robust ridge regression.

    Trees are poor at sums of many features and cannot follow one beyond its range, so they start from this.
    """
    some = slice(None, None, len(examples.target) // 50_000 + 1)
    numbers, target, weight = examples.numbers[some], examples.target[some], examples.weight[some]
    centre = masked.zeroed(masked.mean(numbers.T)).astype(np.float32)
    inputs = masked.zeroed(numbers - centre)
    spread = inputs.std(0) + 1e-6
    scaled, robust = inputs / spread, weight
    ridge = np.eye(len(spread)) * (1e-3 + _RIDGE * len(spread) / examples.evidence)
    for _ in range(3):
        weighted = scaled * (robust / robust.sum())[:, None]
        offset = np.average(target, weights=robust)
        slopes = np.linalg.solve((weighted.T @ scaled).astype(float) + ridge, weighted.T @ (target - offset))
        errors = np.abs(target - offset - scaled @ slopes)
        robust = (weight / np.maximum(errors, np.median(errors) + 1e-6)).astype(np.float32)
    return np.stack([centre, inputs.min(0) - spread, inputs.max(0) + spread, slopes / spread]).astype(
        np.float32
    )


def _on_line(line: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    centre, low, high, slopes = line
    # Summed row by row, so that a row's result does not depend on the rows beside it.
    return (masked.zeroed(np.ascontiguousarray(numbers) - centre).clip(low, high) * slopes).sum(1)
