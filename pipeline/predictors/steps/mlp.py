"""A small network on step features."""

import math
from typing import Self

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt

from pipeline.config.base import Settings
from pipeline.config.training import RunSpec
from pipeline.data import masked
from pipeline.data.panel import Panel
from pipeline.predictors.base import LEVELS, Job, State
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
from pipeline.predictors.steps.transforms import KNEE

_LONG_TRAINING = 600
"""From this many steps, the scored fit and its refit share the work of one fit. A shorter one would suffer."""


class StepMLPConfig(Settings):
    rows: PositiveInt = Field(420_000, description="The most training rows.")
    steps: PositiveInt = Field(4000, description="The most steps of the optimiser; fewer on little data.")
    rate: PositiveFloat = Field(0.007, description="The peak learning rate.")
    width: PositiveInt = Field(128, description="Units in each of the two hidden layers.")
    members: PositiveInt = Field(4, description="Networks that are trained side by side and averaged.")
    dropout: float = Field(0.0, ge=0, lt=1, description="The share of features hidden at each step.")


class StepNetwork(StepPredictor):
    """torch is imported only where it is used, so that data that is too short for this model never loads it."""

    Config = StepMLPConfig
    training_keys = ("seed", "seeds", "threads", "device", "precision")

    def __init__(self, spec: RunSpec, layout: FeatureSet, sizes: list[int], numbers: int, gappy: int) -> None:
        from pipeline.models.step_mlp import StepMLP

        super().__init__(spec)
        self.layout = layout
        self.sizes = sizes
        config = StepMLPConfig.model_validate(spec.settings)
        self.network = StepMLP(
            numbers, gappy, sizes, len(LEVELS), config.width, config.members, config.dropout
        )

    @classmethod
    def fit(cls, panel: Panel, spec: RunSpec, job: Job) -> Self:
        return cls._trained(panel, spec, job, earlier=None)

    def refit(self, panel: Panel, job: Job) -> Self:
        """Go on from these weights, unless the later rows have brought other features."""
        is_long = _steps_for(self.layout) >= _LONG_TRAINING
        return self._trained(panel, self.spec, job, earlier=self if is_long else None)

    @classmethod
    def _trained(cls, panel: Panel, spec: RunSpec, job: Job, earlier: "StepNetwork | None") -> Self:
        config = StepMLPConfig.model_validate(spec.settings)
        settings = spec.training
        layout = layout_for(panel, spec, least_values=150)

        import torch

        from pipeline.training.devices import choose_device, reproducibly, seed
        from pipeline.training.step_training import Budget, train_rows

        if earlier and not earlier.layout.has_the_features_of(layout):
            earlier = None
        share_of_rows = 1.0 if job.final else 1 / 3
        if earlier:
            share_of_rows = 2 / 3
        rows = math.ceil(effort(job) * share_of_rows * rows_for(panel, config.rows))
        examples = draw(panel, layout, rows, settings.seed + (2 if earlier else 1))
        layout = examples.layout
        statistics = _statistics(examples)
        if earlier:
            statistics["gappy"] = earlier.network.gappy.numpy()
        steps = min(_steps_for(layout), config.steps)
        if earlier:
            steps /= 2
        elif not job.final and _steps_for(layout) >= _LONG_TRAINING:
            steps = min(steps / 2, config.steps / 4)
        budget = Budget(
            steps=math.ceil(effort(job) * steps),
            batch=min(max(examples.values // 8, 64), 256),
            rate=config.rate,
            decay=min(0.02 + 1000 / layout.evidence, 10.0),
        )
        device = choose_device(settings.device)
        with reproducibly(device, settings.threads):
            seed(settings.seed, device)
            model = cls(spec, layout, examples.sizes, len(statistics["centre"]), len(statistics["gappy"]))
            if earlier:
                model.network.load_state_dict(earlier.network.state_dict())
            for name, values in statistics.items():
                model.network.get_buffer(name).copy_(torch.from_numpy(values))
            columns = examples.numbers, examples.categories, examples.target, examples.weight
            precision = train_rows(
                model.network, columns, LEVELS, KNEE, budget, settings, device, job.observer
            )
        job.hardware = {"device": str(device), "precision": precision}
        return model

    def outputs(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        from pipeline.training.step_training import run_rows

        outputs = run_rows(self.network, rows.numbers, rows.categories, self.spec.training.threads)
        return outputs[:, :-1], outputs[:, -1]

    def state(self) -> State:
        weights = {name: tensor.numpy() for name, tensor in self.network.state_dict().items()}
        return {"layout": self.layout.model_dump(mode="json"), "sizes": self.sizes}, weights

    @classmethod
    def restore(cls, spec: RunSpec, state: State) -> Self:
        import torch

        described, weights = state
        with torch.random.fork_rng(devices=[]):
            layout = FeatureSet.model_validate(described["layout"])
            model = cls(spec, layout, described["sizes"], len(weights["centre"]), len(weights["gappy"]))
        model.network.load_state_dict({name: torch.tensor(values) for name, values in weights.items()})
        return model


def _steps_for(layout: FeatureSet) -> float:
    """Little evidence gets few steps, and a strong decay, since there is no validation to stop on."""
    return int(12 * math.sqrt(layout.evidence)) or 1


def _statistics(examples: Examples) -> dict[str, np.ndarray]:
    """Each feature's centre and spread, and which features can be missing."""
    sample = examples.numbers[:: len(examples.target) // 50_000 + 1].T
    centre = masked.zeroed(masked.mean(sample))
    spread = np.sqrt(masked.zeroed(masked.mean((sample - centre[:, None]) ** 2)))
    # A feature that never varied has taught nothing, and must move nothing later.
    spread = np.where(spread > 1e-4, spread, 1e9)
    return {"centre": centre, "spread": spread, "gappy": np.flatnonzero(np.isnan(sample).mean(1) > 0.01)}
