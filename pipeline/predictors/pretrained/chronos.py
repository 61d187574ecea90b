"""Chronos-2 (Ansari et al., 2025) and its kin: models that were trained once on many series, and need no fit."""

import hashlib
import math
from dataclasses import dataclass, field
from itertools import compress
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np
from pydantic import Field, PositiveInt

from pipeline.clock.holidays import COUNT, MOVING
from pipeline.config.base import Settings
from pipeline.config.training import RunSpec
from pipeline.cores import has_gpu
from pipeline.data import masked
from pipeline.data.folds import targets_by_lot
from pipeline.data.panel import Input, Panel, WindowSet
from pipeline.errors import UserError
from pipeline.predictors.base import (
    LEAST_ORIGINS,
    LEVELS,
    Job,
    Memo,
    Prediction,
    Predictor,
    State,
    Unavailable,
    Unsuited,
)
from pipeline.predictors.pretrained import checkpoints
from pipeline.predictors.pretrained.budget import GPU_FACTOR, TOKENS_PER_SECOND, Reading, reading_for
from pipeline.predictors.statistical.smoothing import ETS

if TYPE_CHECKING:
    from pipeline.predictors.pretrained.running import Question

_MOST_TARGETS_TOGETHER = 32
_COLUMNS_PER_BATCH = 100
_BACKTEST_SHARE = 0.025
"""Of the tokens that it may take."""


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
    """Forecasts the targets of one series together, from their own rows and that series' inputs.

    With `cross_learning`, the series of a batch also see one another. A batch holds one origin, or it would look
    ahead. It is fixed by the ids, so a series' forecast does not depend on which others were asked for.
    """

    spec: RunSpec
    revision: str | None
    sha256: str
    context: int
    inputs: list[str]
    cross_learning: bool
    most_tokens: float | None
    """What one forecast may take on a CPU. None if the user has set the context."""
    device: str
    backtest_windows: int | None = None
    memo: Memo = field(default_factory=Memo)
    _latest: dict[str, np.ndarray] = field(default_factory=dict)
    """The last call's answers. A large panel comes in parts that share batches, and a forecast is often repeated."""

    Config = ChronosConfig
    training_keys = ("threads", "device", "precision")
    prior = 16.0
    learns = False

    @classmethod
    def fit(cls, panel: Panel, spec: RunSpec, job: Job) -> Self:
        """Settle what it may read, and which weights it refers to."""
        config = ChronosConfig.model_validate(spec.settings)
        inputs = _inputs_by_use(panel)
        on_a_cpu = TOKENS_PER_SECOND * job.seconds
        most_tokens = on_a_cpu * (GPU_FACTOR if has_gpu(spec.training.device) else 1)
        context = config.context or (spec.lookback if isinstance(spec.lookback, int) else None)
        reading = Reading(context, len(inputs)) if context else reading_for(panel, len(inputs), most_tokens)
        tokens = reading.tokens(panel)
        targets = max(int((panel.is_target & (panel.last >= 0)).sum()), 1)
        if not context and tokens > most_tokens:
            raise Unsuited(
                f"one forecast of {targets:,} series would take more than its share of the `budget`. "
                "Raise that, or set its `context`, to run it all the same."
            )
        try:
            _, revision, sha256 = checkpoints.find(config.checkpoint, config.revision)
        except checkpoints.TurnedOff as error:
            raise Unsuited(str(error)) from None
        except checkpoints.OtherCheckpoint as error:
            raise UserError(f"{spec.model}: {error}") from None
        except checkpoints.NoWeights as error:
            raise Unavailable(str(error)) from None

        from pipeline.predictors.pretrained.running import hardware

        device, precision = hardware(spec.training)
        job.hardware = {"device": str(device), "precision": precision}
        # A batch is forecast whole, so the backtest gets whole ones, and at least one at each of the fewest origins.
        batch = sum(map(len, _batches(panel, reading.inputs)[0]))
        batches = int(_BACKTEST_SHARE * most_tokens * targets / tokens / batch)
        return cls(
            spec,
            revision,
            sha256,
            context=reading.context,
            inputs=inputs[: reading.inputs],
            backtest_windows=batch * max(batches, LEAST_ORIGINS),
            cross_learning=not any(_differs_by_series(panel, name) for name in inputs[: reading.inputs]),
            most_tokens=None if context else on_a_cpu,
            device=spec.training.device,
            memo=job.memo,
        )

    def prior_on(self, panel: Panel) -> float:
        """Less, by the share of the known inputs that the budget has left unread."""
        known = {column.name for column in panel.known}
        return self.prior * (1 + len(known.intersection(self.inputs))) / (1 + len(known))

    def serving_seconds(self, panel: Panel) -> float:
        speed = TOKENS_PER_SECOND * (GPU_FACTOR if has_gpu(self.device) else 1)
        return self._reading(panel).tokens(panel) / speed

    def _reading(self, panel: Panel) -> Reading:
        """As at the fit; but what only a GPU could afford shrinks on a CPU."""
        fitted = Reading(self.context, len(self.inputs))
        if self.most_tokens is None or fitted.tokens(panel) <= self.most_tokens or has_gpu(self.device):
            return fitted
        reading = reading_for(panel, fitted.inputs, self.most_tokens)
        return Reading(min(reading.context, fitted.context), reading.inputs)

    def predict(self, panel: Panel, windows: WindowSet) -> Prediction:
        # The mean, and then the quantiles.
        outputs = np.empty((windows.size, panel.horizon, 1 + len(LEVELS)))
        declined = self.declines(panel, windows)
        if declined.any():
            stand_in = ETS(RunSpec.plain("ets", panel.horizon)).predict(panel, windows.take(declined))
            assert stand_in.quantiles is not None
            outputs[declined] = np.concatenate([stand_in.mean[..., None], stand_in.quantiles], -1)

        reading = self._reading(panel)
        batches = _batches(panel, reading.inputs)
        if not self.cross_learning:
            is_wanted = np.isin(np.arange(len(panel.names)), windows.variables)
            batches = [[group for group in batch if is_wanted[group].any()] for batch in batches]
            batches = [batch for batch in batches if batch]
        batch_of, place_in_batch = np.zeros((2, len(panel.names)), int)
        for number, batch in enumerate(batches):
            variables = np.concatenate(batch)
            batch_of[variables] = number
            place_in_batch[variables] = np.arange(len(variables))
        batch_and_origin = np.c_[batch_of[windows.variables], windows.origins][~declined]
        pairs, pair_of_window = np.unique(batch_and_origin, axis=0, return_inverse=True)

        inputs = self.inputs[: reading.inputs]
        past_inputs = {name: panel.column(name) for name in inputs if name in panel.columns}
        answered: dict[str, np.ndarray] = {}
        answers = []
        for number, origin in pairs:
            questions = [
                _question(panel, group, origin, reading.context, inputs, past_inputs)
                for group in batches[number]
            ]
            answers.append(self._answer(questions, panel.horizon, answered))
        self._latest = answered
        for window, pair in zip(np.flatnonzero(~declined), pair_of_window, strict=True):
            outputs[window] = answers[pair][place_in_batch[windows.variables[window]]]
        return Prediction(outputs[..., 0], outputs[..., 1:])

    def declines(self, panel: Panel, windows: WindowSet) -> np.ndarray:
        """A window with no value."""
        return panel.gaps(windows) >= np.minimum(self._reading(panel).context, windows.origins)

    def _answer(
        self, questions: "list[Question]", horizon: int, answered: dict[str, np.ndarray]
    ) -> np.ndarray:
        """(targets, H, 1 + Q) of one batch. The model is asked only what is not remembered."""
        has_values = [not np.isnan(question["target"]).all() for question in questions]
        is_asked = np.repeat(has_values, [len(question["target"]) for question in questions])
        asked = list(compress(questions, has_values))
        levels = np.concatenate([_large_level(question["target"]) for question in asked])
        asked = [_in_float32(question) for question in asked]

        key = self._key(asked, horizon)
        output = self.memo.earlier.get(key, self._latest.get(key))
        if output is None:
            from pipeline.predictors.pretrained.running import answer

            settings = self.spec.training.model_copy(update={"device": self.device})
            output = answer(self._folder(), self.sha256, asked, horizon, settings, self.cross_learning)
        answered[key] = self.memo.keep(key, output)
        outputs = np.full((len(is_asked), *output.shape[1:]), np.nan)
        outputs[is_asked] = output + levels[..., None]
        return outputs

    def _key(self, questions: "list[Question]", horizon: int) -> str:
        digest = hashlib.sha256(f"{self.sha256} {horizon} {self.inputs} {self.cross_learning}".encode())
        for question in questions:
            digest.update(str(question["target"].shape).encode())
            inputs = (*question["past_covariates"].values(), *question["future_covariates"].values())
            for cells in (question["target"], *inputs):
                digest.update(np.nan_to_num(cells, nan=-1.25e30).tobytes())
        return digest.hexdigest()[:24]

    def _folder(self) -> Path:
        try:
            return checkpoints.find(
                self.spec.settings["checkpoint"], self.revision, sha256=self.sha256
            ).folder
        except checkpoints.NoWeights as error:
            raise Unavailable(str(error)) from None

    def state(self) -> State:
        keys = (
            "revision",
            "sha256",
            "context",
            "inputs",
            "backtest_windows",
            "cross_learning",
            "most_tokens",
        )
        return {key: getattr(self, key) for key in keys}, {}

    @classmethod
    def restore(cls, spec: RunSpec, state: State) -> Self:
        """It takes the GPU that there is here, if any, whichever it was fitted on."""
        return cls(spec, device="cpu" if spec.training.device == "cpu" else "auto", **state[0])


def _question(
    panel: Panel,
    variables: np.ndarray,
    origin: int,
    context: int,
    inputs: list[str],
    past_inputs: dict[str, np.ndarray],
) -> "Question":
    length = min(context, origin)
    target = panel.history(WindowSet(variables, np.full(len(variables), origin)), length)
    length -= int((~np.isnan(target)).any(0).argmax())
    target = target[:, -length:]
    series = panel.series[variables[0]]
    sources = {column.name: (column, series) for column in panel.known}
    sources |= {column.name: (column, panel.timeline_of[series]) for column in panel.holidays}
    past = {}
    future = {}
    for name in inputs:
        if name in sources:
            column, owner = sources[name]
            values = _as_numbers(
                column, column.values[owner, origin - length : origin + panel.horizon], target
            )
            past[name] = values[:length]
            future[name] = values[length:]
            # The model measures an input by its past spread. With none, any change would look enormous.
            least = np.fmin.reduce(past[name])
            if not np.fmax.reduce(past[name]) > least:
                future[name] = np.full(panel.horizon, least)
        else:
            variable = past_inputs[name][series]
            past[name] = np.where(variable < 0, np.nan, panel.values[variable, origin - length : origin])
    return {"target": target, "past_covariates": past, "future_covariates": future}


def _large_level(values: np.ndarray) -> np.ndarray:
    """(..., 1): the least value where it dwarfs the changes, which float32 would then round away; or else 0."""
    least = np.fmin.reduce(values, -1, keepdims=True)
    spread = np.fmax.reduce(values, -1, keepdims=True) - least
    return np.where(spread < 1e-3 * np.abs(least), least, 0).astype(float)


def _in_float32(question: "Question") -> "Question":
    """With each column's large level taken out."""
    levels = {name: _large_level(values) for name, values in question["past_covariates"].items()}
    cast = {"target": (question["target"] - _large_level(question["target"])).astype(np.float32)}
    return cast | {
        part: {name: (values - levels[name]).astype(np.float32) for name, values in question[part].items()}
        for part in ("past_covariates", "future_covariates")
    }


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


def _differs_by_series(panel: Panel, name: str) -> bool:
    """In a batch the model cannot tell whose input is whose, and would give one shop's promotion to the others."""
    values = {column.name: column.values for column in (*panel.known, *panel.holidays)}.get(name)
    return values is None or bool((np.fmax.reduce(values) > np.fmin.reduce(values))[: panel.rows].any())


def _batches(panel: Panel, inputs: int) -> list[list[np.ndarray]]:
    """Each has groups, and a group has the targets of one series, or some of very many.

    They follow the order in which a backtest samples the series, so that a sample fills whole batches.
    """
    targets = targets_by_lot(panel)
    groups: list[np.ndarray] = []
    for variables in np.split(targets, np.flatnonzero(np.diff(panel.series[targets])) + 1):
        groups += map(np.sort, np.array_split(variables, math.ceil(len(variables) / _MOST_TARGETS_TOGETHER)))
    count = math.ceil((len(targets) + inputs * len(groups)) / _COLUMNS_PER_BATCH)
    size = math.ceil(len(groups) / count)
    return [groups[start : start + size] for start in range(0, len(groups), size)]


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
