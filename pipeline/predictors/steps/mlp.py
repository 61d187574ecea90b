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
from pipeline.predictors.steps.examples import Examples, StepPredictor, draw, layout_for
from pipeline.predictors.steps.frame import KNEE, Rows
from pipeline.predictors.steps.layout import FeatureSet

_LEAST_VALUES = 150
_BATCH = 512
# With evidence worth n values: 12 sqrt(n) steps, and a weight decay of 1000 / n.
_STEPS, _DECAY = 12, 1000


class StepMLPConfig(Settings):
    rows: PositiveInt = Field(420_000, description="The most training rows.")
    steps: PositiveInt = Field(4000, description="The most steps of the optimiser; fewer on little data.")
    rate: PositiveFloat = Field(0.004, description="The peak learning rate.")
    width: PositiveInt = Field(128, description="Units in each of the two hidden layers.")
    members: PositiveInt = Field(4, description="Networks that are trained side by side and averaged.")
    dropout: float = Field(0.1, ge=0, lt=1, description="The share of features hidden at each step.")


class StepNetwork(StepPredictor):
    """torch is imported only where it is used, so that data that is too short for this model never loads it."""

    Config = StepMLPConfig
    training_keys = ("seed", "seeds", "threads", "device", "precision")

    def __init__(self, spec: RunSpec, layout: FeatureSet, sizes: list[int], numbers: int, gappy: int) -> None:
        from pipeline.models.step_mlp import StepMLP

        super().__init__(spec)
        self.layout, self.sizes, self.config = layout, sizes, StepMLPConfig.model_validate(spec.settings)
        config = self.config
        self.network = StepMLP(
            numbers, gappy, sizes, len(LEVELS), config.width, config.members, config.dropout
        )

    @classmethod
    def fit(cls, panel: Panel, spec: RunSpec, job: Job) -> Self:
        layout, settings = layout_for(panel, spec, _LEAST_VALUES), spec.training

        import torch

        from pipeline.training.devices import choose_device, reproducibly
        from pipeline.training.step_training import Budget, train_rows

        examples = draw(panel, layout, spec.settings["rows"] // (1 if job.final else 3), settings.seed + 1)
        layout = layout.model_copy(update={"evidence": examples.evidence})
        statistics, device = _statistics(examples), choose_device(settings.device)
        # Little evidence gets few steps and a strong decay, since there is no validation to stop on.
        steps = min(
            int(_STEPS * math.sqrt(examples.evidence)),
            spec.settings["steps"] // (1 if job.final else 2),
        )
        decay = min(0.02 + _DECAY / examples.evidence, 10.0)
        budget = Budget(
            max(steps, 1), min(_BATCH, max(examples.values // 8, 64)), spec.settings["rate"], decay
        )
        with reproducibly(device, settings.threads):
            torch.manual_seed(settings.seed)
            self = cls(spec, layout, examples.sizes, len(statistics["centre"]), len(statistics["gappy"]))
            for name, values in statistics.items():
                self.network.get_buffer(name).copy_(torch.from_numpy(values))
            rows = examples.numbers, examples.categories, examples.target, examples.weight
            precision = train_rows(self.network, rows, LEVELS, KNEE, budget, settings, device, job.observer)
        job.hardware = {"device": str(device), "precision": precision}
        return self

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
            self = cls(spec, layout, described["sizes"], len(weights["centre"]), len(weights["gappy"]))
        self.network.load_state_dict({name: torch.tensor(values) for name, values in weights.items()})
        return self


def _statistics(examples: Examples) -> dict[str, np.ndarray]:
    """Each feature's centre and spread, and which features can be missing."""
    sample = examples.numbers[:: len(examples.target) // 50_000 + 1].T
    centre = masked.zeroed(masked.mean(sample))
    spread = np.sqrt(masked.zeroed(masked.mean((sample - centre[:, None]) ** 2)))
    # A feature that never varied has taught nothing, and must move nothing later.
    spread = np.where(spread > 1e-4, spread, 1e9)
    return {"centre": centre, "spread": spread, "gappy": np.flatnonzero(np.isnan(sample).mean(1) > 0.01)}
