"""Chronos-2 (Ansari et al., 2025) and its kin: models that were trained once on many series, and need no fit."""

import hashlib
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np
from pydantic import Field, PositiveInt

from pipeline.clock.holidays import COUNT, MOVING
from pipeline.config.base import Settings
from pipeline.config.training import RunSpec
from pipeline.cores import has_gpu
from pipeline.data import masked
from pipeline.data.panel import Input, Panel, WindowSet
from pipeline.predictors.base import LEVELS, Job, Memo, Prediction, Predictor, State, Unavailable, Unsuited
from pipeline.predictors.pretrained import checkpoints
from pipeline.predictors.pretrained.budget import budget_for
from pipeline.predictors.statistical.smoothing import ETS

if TYPE_CHECKING:
    from pipeline.predictors.pretrained.running import Question

_MOST_TARGETS_TOGETHER = 32
_QUESTIONS_PER_PASS = 512


class ChronosConfig(Settings):
    checkpoint: str = Field(checkpoints.DEFAULT, description="A name on the Hugging Face hub, or a folder.")
    revision: str | None = Field(
        None, description="The hub's commit, tag or branch. The default model's is pinned."
    )
    context: PositiveInt | None = Field(
        None, description="Rows of history to read; by default up to 2,048, and fewer as the panel grows."
    )


@dataclass(eq=False)
class Chronos(Predictor):
    """Forecasts the targets of one series together, from their own rows and that series' inputs."""

    spec: RunSpec
    revision: str | None
    sha256: str
    context: int
    inputs: list[str]
    backtest_windows: int | None
    memo: Memo = field(default_factory=Memo)

    Config = ChronosConfig
    training_keys = ("threads", "device", "precision")
    prior = 12.0
    learns = False

    @classmethod
    def fit(cls, panel: Panel, spec: RunSpec, job: Job) -> Self:
        """Settle what it may read, and which weights it refers to."""
        config = ChronosConfig.model_validate(spec.settings)
        live = panel.is_target & (panel.last >= 0)
        inputs = _inputs_by_use(panel)
        budget = budget_for(
            rows=panel.rows,
            horizon=panel.horizon,
            targets=max(int(live.sum()), 1),
            series=len(np.unique(panel.series[live])),
            inputs=len(inputs),
            on_gpu=has_gpu(spec.training.device),
            context=config.context or (spec.lookback if isinstance(spec.lookback, int) else None),
        )
        try:
            _, revision, sha256 = checkpoints.find(config.checkpoint, config.revision)
        except checkpoints.TurnedOff as error:
            raise Unsuited(str(error)) from None
        except checkpoints.NoWeights as error:
            raise Unavailable(str(error)) from None

        from pipeline.predictors.pretrained.running import hardware

        device, precision = hardware(spec.training)
        job.hardware = {"device": str(device), "precision": precision}
        return cls(
            spec, revision, sha256, budget.context, inputs[: budget.inputs], budget.backtest_windows, job.memo
        )

    def predict(self, panel: Panel, windows: WindowSet) -> Prediction:
        # The mean, and then the quantiles.
        outputs = np.empty((windows.size, panel.horizon, 1 + len(LEVELS)))
        declined = self.declines(panel, windows)
        if declined.any():
            stand_in = ETS(RunSpec.plain("ets", panel.horizon)).predict(panel, windows.take(declined))
            assert stand_in.quantiles is not None
            outputs[declined] = np.concatenate([stand_in.mean[..., None], stand_in.quantiles], -1)
        groups, group_of, place_in_group = _groups(panel)
        group_and_origin = np.c_[group_of[windows.variables], windows.origins][~declined]
        pairs, pair_of_window = np.unique(group_and_origin, axis=0, return_inverse=True)
        past_inputs = {name: panel.column(name) for name in self.inputs if name in panel.columns}
        answers = []
        for part in np.array_split(pairs, len(pairs) // _QUESTIONS_PER_PASS + 1):
            questions = [self._question(panel, groups[group], origin, past_inputs) for group, origin in part]
            answers += self._answers(questions, panel.horizon)
        for window, pair in zip(np.flatnonzero(~declined), pair_of_window, strict=True):
            outputs[window] = answers[pair][place_in_group[windows.variables[window]]]
        return Prediction(outputs[..., 0], outputs[..., 1:])

    def declines(self, panel: Panel, windows: WindowSet) -> np.ndarray:
        """A window with no value."""
        return panel.gaps(windows) >= np.minimum(self.context, windows.origins)

    def _question(
        self, panel: Panel, variables: np.ndarray, origin: int, past_inputs: dict[str, np.ndarray]
    ) -> "Question":
        length = min(self.context, origin)
        target = panel.history(WindowSet(variables, np.full(len(variables), origin)), length)
        length -= int((~np.isnan(target)).any(0).argmax())
        target = target[:, -length:]
        series = panel.series[variables[0]]
        sources = {column.name: (column, series) for column in panel.known}
        sources |= {column.name: (column, panel.timeline_of[series]) for column in panel.holidays}
        past = {}
        future = {}
        for name in self.inputs:
            if name in sources:
                column, owner = sources[name]
                values = _as_numbers(
                    column, column.values[owner, origin - length : origin + panel.horizon], target
                )
                past[name] = values[:length]
                future[name] = values[length:]
            else:
                variable = past_inputs[name][series]
                past[name] = np.where(variable < 0, np.nan, panel.values[variable, origin - length : origin])
        return {
            "target": target.astype(np.float32),
            "past_covariates": {name: values.astype(np.float32) for name, values in past.items()},
            "future_covariates": {name: values.astype(np.float32) for name, values in future.items()},
        }

    def _answers(self, questions: "list[Question]", horizon: int) -> list[np.ndarray]:
        """Each (targets, H, 1 + Q). The model is asked only what the memo does not hold."""
        keys = [self._key(question, horizon) for question in questions]
        answers = {key: known for key in keys if (known := self.memo.get(key)) is not None}
        # The questions of one call have the same number of targets.
        unanswered: dict[int, list[int]] = {}
        for position, question in enumerate(questions):
            if keys[position] not in answers:
                unanswered.setdefault(len(question["target"]), []).append(position)
        for positions in unanswered.values():
            from pipeline.predictors.pretrained.running import answer

            batch = [questions[position] for position in positions]
            outputs = answer(self._folder(), self.sha256, batch, horizon, self.spec.training)
            for position, output in zip(positions, outputs, strict=True):
                answers[keys[position]] = self.memo.keep(keys[position], output)
        return [answers[key] for key in keys]

    def _key(self, question: "Question", horizon: int) -> str:
        digest = hashlib.sha256(f"{self.sha256} {horizon} {question['target'].shape} {self.inputs}".encode())
        for cells in (
            question["target"],
            *question["past_covariates"].values(),
            *question["future_covariates"].values(),
        ):
            digest.update(np.nan_to_num(cells, nan=-1.25e30).tobytes())
        return digest.hexdigest()[:24]

    def _folder(self) -> Path:
        name = self.spec.settings["checkpoint"]
        try:
            checkpoint = checkpoints.find(name, self.revision)
        except checkpoints.NoWeights as error:
            raise Unavailable(str(error)) from None
        if checkpoint.sha256 != self.sha256:
            raise Unavailable(
                f"the weights in {checkpoint.folder} are not those of {name} that it was scored with."
            )
        return checkpoint.folder

    def state(self) -> State:
        keys = ("revision", "sha256", "context", "inputs", "backtest_windows")
        return {key: getattr(self, key) for key in keys}, {}

    @classmethod
    def restore(cls, spec: RunSpec, state: State) -> Self:
        return cls(spec, **state[0])


def _inputs_by_use(panel: Panel) -> list[str]:
    """The names of the inputs, in the order in which a budget keeps them: known, holidays, past."""
    columns = np.array(panel.columns, object)
    holidays = [
        column.name
        for column in panel.holidays
        if column.name in (COUNT, MOVING) and np.nansum(column.values)
    ]
    past = sorted({*columns[~panel.is_target]} - {*columns[panel.is_target]})
    return [*(column.name for column in panel.known), *holidays, *past]


def _groups(panel: Panel) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """The targets that are forecast together; and by variable, its group and its place in that."""
    targets = np.flatnonzero(panel.is_target)
    by_series = np.split(targets, np.flatnonzero(np.diff(panel.series[targets])) + 1)
    groups = []
    for variables in by_series:
        groups += np.array_split(variables, math.ceil(len(variables) / _MOST_TARGETS_TOGETHER))
    group_of, place = np.zeros((2, len(panel.names)), int)
    for group, variables in enumerate(groups):
        group_of[variables] = group
        place[variables] = np.arange(len(variables))
    return groups, group_of, place


def _as_numbers(column: Input, values: np.ndarray, target: np.ndarray) -> np.ndarray:
    """(L + H,). A label becomes the mean of the first target on the window's rows that have it (target encoding)."""
    if column.labels is None:
        return values
    length = target.shape[1]
    codes = np.nan_to_num(values, nan=len(column.labels)).astype(int)
    seen = ~np.isnan(target[0])
    size = len(column.labels) + 1
    sums = np.bincount(codes[:length], masked.zeroed(target[0] - masked.mean(target[0])), size)
    counts = np.bincount(codes[:length], seen, size)
    return np.where(np.isnan(values) | (counts[codes] == 0), np.nan, (sums / (counts + 1))[codes])
