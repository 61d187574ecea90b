"""A torch network as a predictor: which variables of the panel it reads, on which scale, and with which inputs."""

from copy import deepcopy
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import torch

from pipeline.config.models import BASELINES
from pipeline.config.training import RunSpec
from pipeline.data.coding import Codings
from pipeline.data.panel import Panel, WindowSet
from pipeline.data.scaling import Scaler
from pipeline.data.stretches import END, TRAIN, VALIDATION, Stretches
from pipeline.data.task import Task
from pipeline.models.error_correction import ErrorCorrection
from pipeline.models.quantile_head import QuantileHead
from pipeline.models.with_inputs import WithInputs
from pipeline.predictors.base import LEVELS, Job, Prediction, Predictor, State, Unsuited
from pipeline.predictors.network_layout import (
    seconds_of_a_step,
    settle,
    stands_side_by_side,
    training_stretches,
    with_validation,
    within_budget,
)
from pipeline.predictors.specs import is_same_model
from pipeline.predictors.statistical.smoothing import ETS
from pipeline.training.correcting import with_correction
from pipeline.training.devices import reproducibly
from pipeline.training.fitting import (
    FittedNetwork,
    NoWindows,
    build_network,
    device_for,
    fit_network,
    is_closed_form,
    refit_network,
    shape_from,
)
from pipeline.training.quantiles import quantile_offsets, with_quantiles
from pipeline.training.windows import CPU, Windows, WindowSpec

_REFIT_SHARE = 0.2
_WINDOWS_PER_PASS = 2048
_CELLS_PER_PASS = 2**22


class Inside(NamedTuple):
    """What `Network.explain` gave for a window, and how to read it for one of its columns."""

    views: dict[str, np.ndarray]
    names: list[str]
    """(C,): the window's variables."""
    column: int
    mean: float
    scale: float
    past: np.ndarray
    """(L, C): the network's input, standardised, without the seasonal profile and the inputs' effect."""
    added: np.ndarray
    """(H,): those two over the horizon, and any error correction."""


class _Located(NamedTuple):
    """Where the network finds some windows of a panel."""

    windows: Windows
    positions: np.ndarray
    columns: np.ndarray
    scaler: Scaler
    """By window."""


@dataclass(eq=False)
class NetworkPredictor(Predictor):
    """The variables of a shared clock stand side by side, and otherwise the network reads them one at a time."""

    spec: RunSpec
    fitted: FittedNetwork
    names: list[str]
    scaler: Scaler
    """By name."""
    together: bool
    codings: Codings | None
    steps: int
    """How many steps its training took."""
    learned_until: np.ndarray | None
    """By name: the tick of the last row that its weights have learned from. Older bundles do not say."""
    seen_until: np.ndarray | None
    """Likewise, of the last row that had any say, such as in the choice of the epoch."""

    prior = 6.0
    continues = True

    @property
    def family(self) -> str:
        return "networks"

    @classmethod
    def fit(cls, panel: Panel, spec: RunSpec, job: Job) -> Self:
        stretches = with_validation(
            training_stretches(panel, stands_side_by_side(panel, spec)), panel.horizon
        )
        settled = within_budget(settle(spec, panel, stretches), stretches, job.seconds)
        start = cls._warm_start(panel, spec, job, stretches, END)
        codings = Codings.of(panel)
        if start and is_same_model(start.spec, spec) and _input_names(start.codings) == _input_names(codings):
            return replace(start, spec=spec).refit(panel, job)
        window = WindowSpec(settled.window, spec.horizon, [], None)
        windows = Windows(panel, stretches, Scaler.fit(panel, stretches), window)
        try:
            return cls._trained(windows, spec, settled, job, codings, start, is_split=False)
        except NoWindows:
            raise Unsuited(
                "the rows before the cutoff have too few values to train and validate on."
            ) from None

    @classmethod
    def fit_on_split(cls, task: Task, training: Panel, spec: RunSpec, job: Job) -> Self:
        """On the split's rows and scale. Past inputs alone are just more variables there, as in the papers."""
        assert task.split
        codings = Codings.of(training)
        has_inputs = codings.known or codings.holidays or codings.static
        scaler = task.split.scaler.take(task.split.order)
        stretches = task.split.stretches
        window = WindowSpec(spec.window, spec.horizon, [], None)
        windows = Windows(task.panel, stretches, scaler, window, last_step_only=task.last_step_only)
        start = cls._warm_start(task.panel, spec, job, stretches, VALIDATION)
        return cls._trained(windows, spec, spec, job, codings if has_inputs else None, start, is_split=True)

    @classmethod
    def _warm_start(
        cls, panel: Panel, spec: RunSpec, job: Job, stretches: Stretches, edge: int
    ) -> Self | None:
        """Under `warm_start`, the newest of this model's earlier fits that has seen nothing from this edge on."""
        limits = pd.Series(_last_ticks(panel, stretches, edge), stretches.names(panel))
        usable = {}
        for earlier in job.predecessors if spec.training.warm_start else ():
            if not isinstance(earlier, cls) or earlier.seen_until is None:
                continue
            has_same_variables = earlier.names == list(limits.index) or not stretches.together
            reads_the_same = earlier.together == stretches.together and has_same_variables
            # A series that is not in today's sample has no limit of its own, and takes the latest.
            limit = limits.reindex(earlier.names, fill_value=limits.max()).to_numpy()
            if (
                _run_of(earlier.spec) == _run_of(spec)
                and reads_the_same
                and (earlier.seen_until <= limit).all()
            ):
                usable[earlier.seen_until.max()] = earlier
        return usable[max(usable)] if usable else None

    @classmethod
    def _trained(
        cls,
        windows: Windows,
        spec: RunSpec,
        settled: RunSpec,
        job: Job,
        codings: Codings | None,
        start: "NetworkPredictor | None",
        is_split: bool,
    ) -> Self:
        panel = windows.panel
        stretches = windows.stretches
        if not codings or is_closed_form(spec):
            codings = None
        is_shared = stretches.together and len(panel.ids) == 1
        inputs = codings.matrix(panel, stretches, is_shared) if codings else None
        past_inputs = len(codings.past) if codings else 0
        weights = start.fitted.network if start else None
        with reproducibly(device_for(spec), spec.training.threads):
            trained = fit_network(
                windows, settled, job.observer, job.checkpoint, inputs, past_inputs, weights
            )
            fitted, job.history, job.hardware = trained
            if spec.preset != "paper" and spec.architecture not in BASELINES:
                windows = windows.seen_as(fitted.window, fitted.device, inputs)
                fitted = fitted if is_split else with_correction(fitted, windows)
                fitted = with_quantiles(fitted, windows, LEVELS.tolist())
        return cls(
            spec=spec,
            fitted=fitted,
            names=stretches.names(panel),
            scaler=windows.scaler,
            together=stretches.together,
            codings=codings,
            steps=sum(epoch["steps"] for epoch in job.history),
            learned_until=_last_ticks(panel, stretches, VALIDATION),
            # Each fit under a split validates on the same rows, so there only the training rows count as seen.
            seen_until=_last_ticks(panel, stretches, VALIDATION if is_split else END),
        )

    def refit(self, panel: Panel, job: Job) -> Self:
        """A closed form is solved anew. Any other network goes on for at least a fifth of its steps."""
        start = self.fit(panel, self.spec, job) if is_closed_form(self.spec) else self
        stretches = training_stretches(panel, start.together)
        if start.together:
            names = start.names
            stretches = replace(stretches, variables=pd.Index(panel.names).get_indexer(names)[None])
            scaler = start.scaler
        else:
            names = stretches.names(panel)
            scaler = Scaler.fit(panel, stretches)
        unseen = start._first_unseen_rows(panel, stretches, names)
        share = _REFIT_SHARE
        if not start.together:  # short series may have doubled since the cutoff
            learned_rows = max((unseen - stretches.edges[:, TRAIN]).sum(), 1)
            share = np.clip((stretches.edges[:, END] - unseen).sum() / learned_rows, share, 1)
        steps = max(round(share * start.steps), min(start.steps, 10))
        device = device_for(self.spec)
        with reproducibly(device, self.spec.training.threads):
            windows = start.windows(panel, stretches, scaler, device)
            fitted = refit_network(start.fitted, windows, unseen, steps, job.observer)
        reversion = self.fitted.reversion
        if reversion is not None and start.together == self.together:
            if self.together:
                by_name = pd.DataFrame(reversion, columns=self.names)
                reversion = by_name.reindex(columns=names, fill_value=0).to_numpy(np.float32)
            fitted = replace(fitted, reversion=reversion)
        ends = _last_ticks(panel, stretches, END)
        return replace(start, fitted=fitted, names=names, scaler=scaler, learned_until=ends, seen_until=ends)

    def serving_seconds(self, panel: Panel) -> float:
        shape = self.fitted.network.shape
        return _REFIT_SHARE * self.steps * seconds_of_a_step(self.spec, shape.lookback, shape.variables)

    def _first_unseen_rows(self, panel: Panel, stretches: Stretches, names: list[str]) -> np.ndarray:
        """By stretch. It goes by the times, since later rows may start elsewhere."""
        if self.learned_until is None:
            return stretches.edges[:, TRAIN]
        never = np.iinfo(np.int64).min
        learned = pd.Series(self.learned_until, self.names).reindex(names, fill_value=never).to_numpy()
        ticks = panel.ticks_at(stretches.variables[stretches.owner, 0], stretches.rows)
        is_learned = ticks <= learned[:: stretches.width][stretches.owner]
        return stretches.edges[:, TRAIN] + np.bincount(stretches.owner, is_learned).astype(int)

    def windows(
        self,
        panel: Panel,
        stretches: Stretches,
        scaler: Scaler,
        device: torch.device,
        last_step_only: bool = False,
    ) -> Windows:
        """The stretches as this network sees them."""
        network = self.fitted.network
        inputs = None
        if self.codings and isinstance(network, WithInputs):
            inputs = self.codings.matrix(panel, stretches, self.together and network.groups == 1)
        return Windows(panel, stretches, scaler, self.fitted.window, device, inputs, last_step_only)

    def places(self, panel: Panel) -> np.ndarray:
        """(N,): the position in `names` of each of the panel's variables, or -1."""
        return pd.Index(self.names).get_indexer(panel.names)

    def declines(self, panel: Panel, windows: WindowSet) -> np.ndarray:
        """A window with no value; and side by side, a variable that had no place or no value in training."""
        is_blank = panel.gaps(windows) >= self.fitted.window.lookback
        is_unlaunched = panel.first[windows.variables] >= windows.origins
        if not self.together:
            return is_blank | is_unlaunched
        is_untrained = np.isnan(self.scaler.take(self.places(panel)).mean)
        return is_blank | is_unlaunched | is_untrained[windows.variables]

    def predict(self, panel: Panel, windows: WindowSet) -> Prediction:
        declined = self.declines(panel, windows)
        parts = []
        if declined.any() or not windows.size:
            parts.append(ETS(RunSpec.plain("ets", panel.horizon)).predict(panel, windows.take(declined)))
        if not declined.all():
            accepted = windows.take(~declined)
            passes = [accepted] if self.together else accepted.parts(_WINDOWS_PER_PASS)
            with reproducibly(self.fitted.device, self.spec.training.threads):
                parts += [self._forecast(panel, part) for part in passes]
        places = np.r_[np.flatnonzero(declined), np.flatnonzero(~declined)]
        mean, quantiles = Prediction.joined(parts).take(np.argsort(places))
        return Prediction(mean, quantiles if self.fitted.head else None)

    def _forecast(self, panel: Panel, wanted: WindowSet) -> Prediction:
        """Side by side, one pass of the network serves all the variables at an origin."""
        windows, positions, columns, scaler = self._locate(panel, wanted, self.fitted.device)
        origins, origin_of = np.unique(positions, return_inverse=True)
        standardised = np.empty((wanted.size, panel.horizon))
        size = max(_CELLS_PER_PASS // (panel.horizon * windows.stretches.width), 1)
        for start in range(0, len(origins), size):
            forecasts = self.fitted.forecast(windows, origins[start : start + size]).numpy()
            in_pass = (origin_of >= start) & (origin_of < start + size)
            standardised[in_pass] = forecasts[origin_of[in_pass] - start, :, columns[in_pass]]
        mean = standardised * scaler.scale[:, None] + scaler.mean[:, None]
        if self.fitted.head is None:
            return Prediction(mean)
        offsets = quantile_offsets(self.fitted.head, windows, positions, columns, standardised)
        return Prediction(mean, mean[..., None] + offsets * scaler.scale[:, None, None])

    def _locate(self, panel: Panel, wanted: WindowSet, device: torch.device) -> _Located:
        lookback = self.fitted.window.lookback
        places = self.places(panel)[wanted.variables]
        if self.together:
            variables = pd.Index(panel.names).get_indexer(self.names)
            start = _last_row_with_values(panel, max(wanted.origins.min() - lookback, 0))
            stop = wanted.origins.max()
            stretches = Stretches.between(variables, np.array([start]), np.array([stop]), True, panel.horizon)
            windows = self.windows(panel, stretches, self.scaler, device)
            return _Located(windows, wanted.origins - start, places, self.scaler.take(places))
        starts = np.maximum(wanted.origins - 2 * lookback, panel.first[wanted.variables])
        stretches = Stretches.between(wanted.variables, starts, wanted.origins, False, panel.horizon)
        # A series that training did not see goes by the mean and the spread of its latest rows.
        scaler = self.scaler.take(places).otherwise(Scaler.fit(panel, stretches))
        windows = self.windows(panel, stretches, scaler, device)
        return _Located(windows, stretches.bounds[1:] - panel.horizon, np.zeros(wanted.size, int), scaler)

    def inside(self, panel: Panel, variable: int) -> Inside:
        """What the network does with this variable's latest window."""
        network = deepcopy(self.fitted.network).to(CPU).eval()
        with reproducibly(CPU, 1), torch.no_grad():
            windows, positions, columns, scaler = self._locate(panel, panel.latest(np.array([variable])), CPU)
            origin = torch.from_numpy(positions)
            past, calendar = windows.inputs(origin)
            views = {name: cells.numpy() for name, cells in network.explain(past, calendar).items()}
            added = windows.profile_ahead(origin)
            if self.fitted.correction is not None:
                added = added + self.fitted.correction(past)
            if isinstance(network, WithInputs):
                past, _, effect = network.separate(past, calendar)
                added = added + effect
        column = int(columns[0])
        return Inside(
            views=views,
            names=self.names if self.together else [panel.names[variable]],
            column=column,
            mean=scaler.mean[0],
            scale=scaler.scale[0],
            past=past[0].numpy(),
            added=added[0, :, column].numpy().astype(float),
        )

    def state(self) -> State:
        fitted = self.fitted
        network = fitted.network
        described: dict[str, Any] = {
            "names": self.names,
            "together": self.together,
            "steps": self.steps,
            "lookback": fitted.spec.lookback,
            "shape": asdict(network.shape),
            "calendar": fitted.window.calendar,
        }
        if self.codings and isinstance(network, WithInputs):
            described["codings"] = self.codings.model_dump(mode="json")
            described["inputs"] = [network.groups, network.known, network.past]
        arrays = {f"network.{name}": value.cpu().numpy() for name, value in network.state_dict().items()}
        if fitted.correction is not None:
            arrays["correction.slopes"] = fitted.correction.slopes.numpy()
            arrays["correction.limits"] = fitted.correction.limits.numpy()
        if fitted.head is not None:
            arrays |= {f"head.{name}": value.numpy() for name, value in fitted.head.state_dict().items()}
        optional = {
            "profile": fitted.window.profile,
            "adaptivity": fitted.window.adaptivity,
            "reversion": fitted.reversion,
            "learned_until": self.learned_until,
            "seen_until": self.seen_until,
        }
        arrays |= {name: array for name, array in optional.items() if array is not None}
        return described, arrays | {"mean": self.scaler.mean, "scale": self.scaler.scale}

    @classmethod
    def restore(cls, spec: RunSpec, state: State) -> Self:
        described, arrays = state

        def tensors(prefix: str) -> dict[str, torch.Tensor]:
            names = [name for name in arrays if name.startswith(prefix)]
            return {name.removeprefix(prefix): torch.tensor(arrays[name]) for name in names}

        shape = shape_from(described["shape"])
        codings = None
        head = None
        with torch.random.fork_rng(devices=[]):
            if head_weights := tensors("head."):
                head = QuantileHead(LEVELS.tolist(), shape.variables, shape.season, described["together"])
                head.requires_grad_(False).load_state_dict(head_weights)
            network = build_network(spec, shape)
            if "codings" in described:
                network = WithInputs(network, *described["inputs"])
                codings = Codings.model_validate(described["codings"])
        network.load_state_dict(tensors("network."))
        correction = tensors("correction.")
        fitted = FittedNetwork(
            spec=spec.model_copy(update={"lookback": described["lookback"]}),
            window=WindowSpec(
                shape.lookback,
                shape.horizon,
                described["calendar"],
                arrays.get("profile"),
                arrays.get("adaptivity"),
                shape.season,
            ),
            network=network,
            reversion=arrays.get("reversion"),
            correction=ErrorCorrection(**correction) if correction else None,
            head=head,
        )
        return cls(
            spec=spec,
            fitted=fitted,
            names=described["names"],
            scaler=Scaler(arrays["mean"], arrays["scale"]),
            together=described["together"],
            codings=codings,
            steps=described["steps"],
            learned_until=arrays.get("learned_until"),
            seen_until=arrays.get("seen_until"),
        )


def _last_ticks(panel: Panel, stretches: Stretches, edge: int) -> np.ndarray:
    """By variable of the stretches: the tick of the row before this edge."""
    return panel.ticks_at(stretches.variables, stretches.edges[:, edge, None] - 1).ravel()


def _run_of(spec: RunSpec) -> tuple[str, str, int, int]:
    return spec.model, spec.architecture, spec.horizon, spec.training.seed


def _input_names(codings: Codings | None) -> list[str]:
    if codings is None:
        return []
    return [coding.name for coding in (*codings.known, *codings.static, *codings.holidays, *codings.past)]


def _last_row_with_values(panel: Panel, row: int) -> int:
    """How far back one must read to find every variable's last value up to this row, which fills its gaps."""
    variables = np.arange(len(panel.names))
    gaps = panel.gaps(WindowSet(variables, np.full(len(variables), row + 1)))
    return max(row - int(gaps.max()), 0)
