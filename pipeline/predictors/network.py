"""A torch network as a predictor: which variables of the panel it reads, on which scale, and with which inputs."""

import math
from dataclasses import asdict, dataclass, replace
from fnmatch import fnmatchcase
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import torch

from pipeline.config.models import BASELINES
from pipeline.config.training import RunSpec
from pipeline.data.coding import Codings
from pipeline.data.panel import Panel, WindowSet
from pipeline.data.scaling import Scaler
from pipeline.data.splits import thinned
from pipeline.data.stretches import END, TRAIN, VALIDATION, Stretches
from pipeline.data.task import Task
from pipeline.models.error_correction import ErrorCorrection
from pipeline.models.with_inputs import WithInputs
from pipeline.predictors.base import Job, Prediction, Predictor, State, Unsuited
from pipeline.predictors.specs import LONGEST_LOOKBACK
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
    network_class,
    refit_network,
    shape_from,
)
from pipeline.training.windows import CPU, Windows, WindowSpec

_MOST_SIDE_BY_SIDE = 256
_MOST_ONE_AT_A_TIME = 2000
_MOST_ROWS_OF_A_SERIES = 2000
_LEAST_WINDOWS = 100
_VALIDATION_SHARE = 0.12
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
    unseen: np.ndarray
    """By name: the panel's first row that it has not learned from."""

    prior = 0.5
    continues = True

    @classmethod
    def fit(cls, panel: Panel, spec: RunSpec, job: Job) -> Self:
        stretches = _with_validation(_training_stretches(panel), panel.horizon)
        settled = _settled(spec, panel, stretches)
        window = WindowSpec(settled.window, spec.horizon, [], None)
        windows = Windows(panel, stretches, Scaler.fit(panel, stretches), window)
        corrects = spec.preset != "paper" and spec.architecture not in BASELINES
        try:
            return cls._trained(windows, spec, settled, job, Codings.of(panel), corrects)
        except NoWindows:
            needed = settled.window + 2 * panel.horizon
            raise Unsuited(
                f"a lookback of {settled.lookback} and two horizons need {needed:,} rows with values, "
                f"and there are {np.diff(stretches.bounds).max():,} before the cutoff."
            ) from None

    @classmethod
    def fit_on_split(cls, task: Task, training: Panel, spec: RunSpec, job: Job) -> Self:
        """On the split's rows and scale. Past inputs alone are just more variables there, as in the papers."""
        assert task.split
        codings = Codings.of(training)
        has_inputs = codings.known or codings.holidays or codings.static
        scaler = task.split.scaler.take(task.split.order)
        window = WindowSpec(spec.window, spec.horizon, [], None)
        windows = Windows(
            task.panel, task.split.stretches, scaler, window, last_step_only=task.last_step_only
        )
        return cls._trained(windows, spec, spec, job, codings if has_inputs else None, corrects=False)

    @classmethod
    def _trained(
        cls,
        windows: Windows,
        spec: RunSpec,
        settled: RunSpec,
        job: Job,
        codings: Codings | None,
        corrects: bool,
    ) -> Self:
        panel = windows.panel
        stretches = windows.stretches
        if not codings or is_closed_form(spec):
            codings = None
        is_shared = stretches.together and len(panel.ids) == 1
        inputs = codings.matrix(panel, stretches, is_shared) if codings else None
        past_inputs = len(codings.past) if codings else 0
        with reproducibly(device_for(spec), spec.training.threads):
            trained = fit_network(windows, settled, job.observer, job.checkpoint, inputs, past_inputs)
            fitted, job.history, job.hardware = trained
            if corrects:
                fitted = with_correction(fitted, windows.seen_as(fitted.window, fitted.device, inputs))
        return cls(
            spec=spec,
            fitted=fitted,
            names=_names(panel, stretches),
            scaler=windows.scaler,
            together=stretches.together,
            codings=codings,
            steps=sum(epoch["steps"] for epoch in job.history),
            unseen=np.repeat(stretches.edges[:, VALIDATION], stretches.width),
        )

    def refit(self, panel: Panel, job: Job) -> Self:
        """A closed form is solved anew. Any other network goes on for a fifth of the steps that it had."""
        start = self.fit(panel, self.spec, job) if is_closed_form(self.spec) else self
        stretches = _training_stretches(panel, start.together)
        if start.together:
            names = start.names
            stretches = replace(stretches, variables=pd.Index(panel.names).get_indexer(names)[None])
            scaler = start.scaler
        else:
            names = _names(panel, stretches)
            scaler = Scaler.fit(panel, stretches)
        unseen = pd.Series(start.unseen, start.names).reindex(names, fill_value=0).to_numpy()
        steps = max(round(_REFIT_SHARE * start.steps), min(start.steps, 10))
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
        return replace(
            start, fitted=fitted, names=names, scaler=scaler, unseen=np.full(len(names), panel.rows)
        )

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
        mean = np.empty((windows.size, panel.horizon))
        declined = self.declines(panel, windows)
        if declined.any():
            stand_in = ETS(RunSpec.plain("ets", panel.horizon))
            mean[declined] = stand_in.predict(panel, windows.take(declined)).mean
        if not declined.all():
            accepted = windows.take(~declined)
            parts = [accepted] if self.together else accepted.parts(_WINDOWS_PER_PASS)
            with reproducibly(self.fitted.device, self.spec.training.threads):
                mean[~declined] = np.concatenate([self._forecast(panel, part) for part in parts])
        return Prediction(mean)

    def _forecast(self, panel: Panel, wanted: WindowSet) -> np.ndarray:
        """(B, H). Side by side, one pass of the network serves all the variables at an origin."""
        windows, positions, columns, scaler = self._locate(panel, wanted, self.fitted.device)
        origins, origin_of = np.unique(positions, return_inverse=True)
        standardised = np.empty((wanted.size, panel.horizon))
        size = max(_CELLS_PER_PASS // (panel.horizon * windows.stretches.width), 1)
        for start in range(0, len(origins), size):
            forecasts = self.fitted.forecast(windows, origins[start : start + size]).numpy()
            in_pass = (origin_of >= start) & (origin_of < start + size)
            standardised[in_pass] = forecasts[origin_of[in_pass] - start, :, columns[in_pass]]
        return standardised * scaler.scale[:, None] + scaler.mean[:, None]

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
        network = self.fitted.network.eval()
        with reproducibly(CPU, 1), torch.no_grad():
            windows, positions, columns, scaler = self._locate(panel, panel.latest(np.array([variable])), CPU)
            origin = torch.from_numpy(positions)
            past, calendar = windows.inputs(origin)
            views = {name: cells.numpy() for name, cells in network.explain(past, calendar).items()}
            added = windows.ahead(windows.profile, origin)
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
        if fitted.window.profile is not None:
            arrays["profile"] = fitted.window.profile
        if fitted.reversion is not None:
            arrays["reversion"] = fitted.reversion
        arrays |= {"mean": self.scaler.mean, "scale": self.scaler.scale, "unseen": self.unseen}
        return described, arrays

    @classmethod
    def restore(cls, spec: RunSpec, state: State) -> Self:
        described, arrays = state

        def tensors(prefix: str) -> dict[str, torch.Tensor]:
            names = [name for name in arrays if name.startswith(prefix)]
            return {name.removeprefix(prefix): torch.tensor(arrays[name]) for name in names}

        shape = shape_from(described["shape"])
        codings = None
        with torch.random.fork_rng(devices=[]):
            network = build_network(spec, shape)
            if "codings" in described:
                network = WithInputs(network, *described["inputs"])
                codings = Codings.model_validate(described["codings"])
        network.load_state_dict(tensors("network."))
        correction = tensors("correction.")
        fitted = FittedNetwork(
            spec=spec.model_copy(update={"lookback": described["lookback"]}),
            window=WindowSpec(shape.lookback, shape.horizon, described["calendar"], arrays.get("profile")),
            network=network,
            reversion=arrays.get("reversion"),
            correction=ErrorCorrection(**correction) if correction else None,
        )
        return cls(
            spec=spec,
            fitted=fitted,
            names=described["names"],
            scaler=Scaler(arrays["mean"], arrays["scale"]),
            together=described["together"],
            codings=codings,
            steps=described["steps"],
            unseen=arrays["unseen"],
        )


def _names(panel: Panel, stretches: Stretches) -> list[str]:
    return [panel.names[i] for i in stretches.variables.ravel()]


def _last_row_with_values(panel: Panel, row: int) -> int:
    """How far back one must read to find every variable's last value up to this row, which fills its gaps."""
    variables = np.arange(len(panel.names))
    gaps = panel.gaps(WindowSet(variables, np.full(len(variables), row + 1)))
    return max(row - int(gaps.max()), 0)


def _training_stretches(panel: Panel, together: bool | None = None) -> Stretches:
    """Of all the variables that have values. Many series are sampled, and give their latest rows."""
    live = np.flatnonzero(panel.first < panel.rows)
    if not panel.is_target[live].any():
        raise Unsuited("no target has a value other than zero before the cutoff.")
    if together is None:
        is_narrow = len(np.unique(panel.series[live])) == 1 or len(live) <= _MOST_SIDE_BY_SIDE
        together = panel.shared_clock and is_narrow
    if together:
        return Stretches.between(live, panel.first[live].min(keepdims=True), np.array([panel.rows]), True)
    chosen = thinned(live[panel.is_target[live]], _MOST_ONE_AT_A_TIME)
    stops = panel.last[chosen] + 1
    starts = np.maximum(panel.first[chosen], stops - _MOST_ROWS_OF_A_SERIES)
    return Stretches.between(chosen, starts, stops, False)


def _with_validation(stretches: Stretches, horizon: int) -> Stretches:
    """With the latest rows held out in each stretch that is long enough."""
    edges = stretches.edges.copy()
    lengths = edges[:, END] - edges[:, TRAIN]
    held_out = np.maximum(horizon, (_VALIDATION_SHARE * lengths).astype(int))
    edges[:, VALIDATION] -= np.where(lengths >= held_out + horizon + 2, held_out, 0)
    return replace(stretches, edges=edges)


def _settled(spec: RunSpec, panel: Panel, stretches: Stretches) -> RunSpec:
    """The spec with a number for its lookback, and with only those members of its groups that the network reads."""
    if isinstance(spec.groups, dict):
        names = _names(panel, stretches)

        def matches(pattern: str) -> bool:
            return any(pattern == name or fnmatchcase(name, pattern) for name in names)

        groups = {group: list(filter(matches, patterns)) for group, patterns in spec.groups.items()}
        spec = spec.model_copy(update={"groups": groups})
    if spec.lookback != "auto":
        return spec
    horizon = panel.horizon
    training_rows = np.diff(stretches.edges)[:, TRAIN]
    lookback = _auto_lookback(panel.season, horizon, int(np.median(training_rows)))
    windows = int((training_rows - lookback - horizon + 1).clip(min=0).sum())
    if windows < _LEAST_WINDOWS:
        raise Unsuited(
            f"it needs {_LEAST_WINDOWS} windows to train on, and the rows before the cutoff give {windows}."
        )
    try:
        network_class(spec).Config.model_validate(spec.network).check(lookback, horizon)
    except ValueError as error:
        raise Unsuited(f"the rows allow a lookback of {lookback}, and {error}") from None
    return spec.model_copy(update={"lookback": lookback})


def _auto_lookback(season: int, horizon: int, rows: int) -> int:
    """A multiple of 8, which the networks can halve and patch, and at most a third of the rows."""
    wanted = min(max(4 * season, 2 * horizon, 56), 336)
    wanted = max(wanted, min(season, LONGEST_LOOKBACK))
    wanted = math.ceil(wanted / 8) * 8
    room = (rows - horizon) // 3 // 8 * 8
    return max(min(wanted, room), 16)
