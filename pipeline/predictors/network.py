"""A torch network as a predictor: which view of the panel it gets, on which scale, and with which inputs."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from fnmatch import fnmatchcase
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import torch

from pipeline.config.training import RunSpec
from pipeline.data.panel import Panel, WindowSet
from pipeline.data.prepared import Prepared, standardised
from pipeline.data.scaling import Scaler
from pipeline.data.splits import thinned
from pipeline.data.table import Table
from pipeline.data.task import FixedSplit
from pipeline.data.views import View, end_to_end, side_by_side
from pipeline.models.error_correction import ErrorCorrection
from pipeline.models.with_inputs import WithInputs
from pipeline.predictors.base import Job, Prediction, Predictor, State, Unsuited
from pipeline.predictors.coding import Codings
from pipeline.predictors.specs import LONGEST_LOOKBACK
from pipeline.predictors.statistical.smoothing import ETS
from pipeline.predictors.table import BASELINES
from pipeline.training.correcting import with_correction
from pipeline.training.devices import reproducibly
from pipeline.training.member import (
    Member,
    NoWindows,
    build_network,
    device_for,
    fit_member,
    is_closed_form,
    network_class,
    refit_member,
    shape_from,
)
from pipeline.training.windows import Windows, WindowSpec

_MOST_SIDE_BY_SIDE = 256
_MOST_END_TO_END = 2000
_MOST_ROWS_OF_A_SERIES = 2000
_LEAST_WINDOWS = 100
_VALIDATION_SHARE = 0.12
_REFIT_SHARE = 0.2
_WINDOWS_PER_PASS = 2048


class Inside(NamedTuple):
    """What `Network.explain` gave for a window, and how to read it for one of its columns."""

    views: dict[str, np.ndarray]
    table: Table
    """With the network's variables, in the user's units."""
    column: int
    mean: float
    scale: float
    past: np.ndarray
    """(L, C): the network's input, standardised, without the seasonal profile and the inputs' effect."""
    added: np.ndarray
    """(H,): those two over the horizon, and any error correction."""


@dataclass(eq=False)
class NetworkPredictor(Predictor):
    """The variables of a shared clock stand side by side, and otherwise each is a series of its own."""

    spec: RunSpec
    member: Member
    names: list[str]
    scaler: Scaler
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
        view = _training_view(panel, None)
        starts, ends = view.table.bounds[:-1], view.table.bounds[1:]
        held = np.maximum(panel.horizon, (_VALIDATION_SHARE * (ends - starts)).astype(int))
        edge = np.where(ends - starts >= held + panel.horizon + 2, ends - held, ends)
        spec_here = _settled(spec, panel, edge - starts, view.table.names)
        prepared = _prepared(panel, view, np.stack([starts, edge, ends, ends], 1), None)
        corrects = spec.preset != "paper" and spec.architecture not in BASELINES
        try:
            return cls._trained(panel, view, prepared, spec, spec_here, job, Codings.of(panel), corrects)
        except NoWindows:
            raise Unsuited(
                f"a lookback of {spec_here.lookback} and two horizons need {spec_here.window + 2 * panel.horizon:,} "
                f"rows with values, and there are {(ends - starts).max():,} before the cutoff."
            ) from None

    @classmethod
    def fit_on_split(cls, panel: Panel, training: Panel, split: FixedSplit, spec: RunSpec, job: Job) -> Self:
        """On the split's own table. Past inputs alone are just more variables there, as in the papers."""
        codings = Codings.of(training)
        given = codings if codings.known or codings.holidays or codings.static else None
        return cls._trained(panel, split.view, split.prepared, spec, spec, job, given, corrects=False)

    @classmethod
    def _trained(
        cls,
        panel: Panel,
        view: View,
        prepared: Prepared,
        spec: RunSpec,
        settled: RunSpec,
        job: Job,
        codings: Codings | None,
        corrects: bool,
    ) -> Self:
        together = prepared.together
        codings = codings if codings and not is_closed_form(spec) else None
        if codings:
            prepared = replace(prepared, inputs=codings.matrix(panel, view, together and len(panel.ids) == 1))
        with reproducibly(device_for(spec), spec.training.threads):
            past = len(codings.past) if codings else 0
            member, job.history, job.hardware = fit_member(
                prepared, settled, job.observer, job.checkpoint, past
            )
            if corrects:
                member = with_correction(prepared, member)
        names, steps = [panel.names[i] for i in view.variables], sum(epoch["steps"] for epoch in job.history)
        return cls(
            spec, member, names, prepared.scaler, together, codings, steps, prepared.edges[:, 1] + view.shifts
        )

    def refit(self, panel: Panel, job: Job) -> Self:
        """A closed form is solved anew. Any other network goes on for a fifth of the steps that it had."""
        own = self.fit(panel, self.spec, job) if is_closed_form(self.spec) else self
        view = _training_view(panel, own.names if own.together else None, own.together)
        starts, ends = view.table.bounds[:-1], view.table.bounds[1:]
        prepared = _prepared(
            panel, view, np.stack([starts, ends, ends, ends], 1), own.scaler if own.together else None
        )
        prepared = replace(prepared, inputs=own.inputs(panel, view))
        unseen = (
            pd.Series(own.unseen, own.names).reindex(view.table.names, fill_value=0).to_numpy() - view.shifts
        )
        with reproducibly(device_for(self.spec), self.spec.training.threads):
            steps = max(round(_REFIT_SHARE * own.steps), min(own.steps, 10))
            member = refit_member(own.member, prepared, unseen, steps, job.observer)
        names = view.table.names
        if self.member.reversion is not None and own.together == self.together:
            pulls = pd.DataFrame(self.member.reversion, columns=self.names if self.together else None)
            pulls = pulls.reindex(columns=names, fill_value=0) if self.together else pulls
            member = replace(member, reversion=pulls.to_numpy(np.float32))
        return replace(
            own, member=member, names=names, scaler=prepared.scaler, unseen=np.full(len(names), panel.rows)
        )

    def inputs(self, panel: Panel, view: View) -> np.ndarray | None:
        network = self.member.network
        if self.codings is None or not isinstance(network, WithInputs):
            return None
        return self.codings.matrix(panel, view, self.together and network.groups == 1)

    def on_split(self, panel: Panel, split: FixedSplit) -> Callable[[np.ndarray], np.ndarray]:
        """From origins in the split's table to forecasts on its scale, on the device that it trained on."""
        self.member.network.to(device_for(self.spec))
        return self.member.on(split.prepared.table, self.inputs(panel, split.view))

    def declines(self, panel: Panel, windows: WindowSet) -> np.ndarray:
        """A window with no value; and side by side, a variable that had no place or no value in training."""
        empty = (panel.gaps(windows) >= self.member.window.lookback) | (
            panel.first[windows.variables] >= windows.origins
        )
        if not self.together:
            return empty
        places = pd.Index(self.names).get_indexer(panel.names)[windows.variables]
        return empty | (places < 0) | np.isnan(self.scaler.mean[places])

    def predict(self, panel: Panel, windows: WindowSet) -> Prediction:
        mean, declined = np.empty((windows.size, panel.horizon)), self.declines(panel, windows)
        if declined.any():
            mean[declined] = (
                ETS(RunSpec.plain("ets", panel.horizon)).predict(panel, windows.take(declined)).mean
            )
        if not declined.all():
            with reproducibly(self.member.device, self.spec.training.threads):
                own = windows.take(~declined)
                parts = [own] if self.together else own.parts(_WINDOWS_PER_PASS)
                forecast = self._side_by_side if self.together else self._end_to_end
                mean[~declined] = np.concatenate([forecast(panel, part) for part in parts])
        return Prediction(mean)

    def _side_by_side(self, panel: Panel, windows: WindowSet) -> np.ndarray:
        origins, which = np.unique(windows.origins, return_inverse=True)
        view = side_by_side(panel, self.names, 0, origins[-1] + panel.horizon)
        forecast = self.member.on(self.scaler.standardise(view.table)[0], self.inputs(panel, view))
        columns = pd.Index(self.names).get_indexer(panel.names)[windows.variables]
        mean, size = (
            np.empty((windows.size, panel.horizon)),
            max(2**22 // (panel.horizon * len(self.names)), 1),
        )
        for start in range(0, len(origins), size):
            own = (which >= start) & (which < start + size)
            mean[own] = forecast(origins[start : start + size])[which[own] - start, :, columns[own]]
        return mean * self.scaler.scale[columns, None] + self.scaler.mean[columns, None]

    def _stretches(self, panel: Panel, windows: WindowSet) -> tuple[View, Scaler]:
        """One for each window. A series that training did not see goes by that window's mean and spread."""
        starts = np.maximum(windows.origins - 2 * self.member.window.lookback, panel.first[windows.variables])
        view = end_to_end(panel, windows.variables, starts, windows.origins, panel.horizon)
        places, own = pd.Index(self.names).get_indexer(view.table.names), Scaler.fit(view.table)
        known = (places >= 0) & ~np.isnan(self.scaler.mean[places])
        scaler = Scaler(
            np.where(known, self.scaler.mean[places], own.mean),
            np.where(known, self.scaler.scale[places], own.scale),
        )
        return view, scaler

    def _end_to_end(self, panel: Panel, windows: WindowSet) -> np.ndarray:
        view, scaler = self._stretches(panel, windows)
        forecast = self.member.on(scaler.standardise(view.table)[0], self.inputs(panel, view))
        return (
            forecast(view.table.bounds[1:] - panel.horizon)[..., 0] * scaler.scale[:, None]
            + scaler.mean[:, None]
        )

    def inside(self, panel: Panel, variable: int) -> "Inside":
        """What the network does with this variable's latest window."""
        window, cpu = panel.latest(np.array([variable])), torch.device("cpu")
        if self.together:
            view, scaler = side_by_side(panel, self.names, 0, panel.rows + panel.horizon), self.scaler
        else:
            view, scaler = self._stretches(panel, window)
        column = view.table.names.index(panel.names[variable])
        with reproducibly(cpu, 1), torch.no_grad():
            table, origin = (
                scaler.standardise(view.table)[0],
                torch.tensor([len(view.table.values) - panel.horizon]),
            )
            windows = Windows(table, self.member.window, cpu, inputs=self.inputs(panel, view))
            past, calendar = windows.inputs(origin)
            network, added = self.member.network.eval(), windows.ahead(windows.profile, origin)
            views = {name: cells.numpy() for name, cells in network.explain(past, calendar).items()}
            if self.member.correction is not None:
                added = added + self.member.correction(past)
            if isinstance(network, WithInputs):
                past, _, effect = network.separate(past, calendar)
                added = added + effect
        mean, scale = scaler.mean[column], scaler.scale[column]
        return Inside(
            views, view.table, column, mean, scale, past[0].numpy(), added[0, :, column].numpy().astype(float)
        )

    def state(self) -> State:
        member, network = self.member, self.member.network
        described: dict[str, Any] = {key: getattr(self, key) for key in ("names", "together", "steps")}
        described |= {
            "lookback": member.spec.lookback,
            "shape": asdict(network.shape),
            "calendar": member.window.calendar,
        }
        if self.codings and isinstance(network, WithInputs):
            described |= {
                "codings": self.codings.model_dump(mode="json"),
                "inputs": [network.groups, network.known, network.past],
            }
        arrays = {f"network.{name}": value.cpu().numpy() for name, value in network.state_dict().items()}
        if member.correction is not None:
            arrays |= {
                f"correction.{name}": cells.numpy() for name, cells in member.correction.named_buffers()
            }
        optional = {"profile": member.window.profile, "reversion": member.reversion}
        arrays |= {name: cells for name, cells in optional.items() if cells is not None}
        return described, arrays | {
            "mean": self.scaler.mean,
            "scale": self.scaler.scale,
            "unseen": self.unseen,
        }

    @classmethod
    def restore(cls, spec: RunSpec, state: State) -> Self:
        described, arrays = state
        shape, codings = shape_from(described["shape"]), None
        with torch.random.fork_rng(devices=[]):
            network = build_network(spec, shape)
            if "codings" in described:
                network, codings = (
                    WithInputs(network, *described["inputs"]),
                    Codings.model_validate(described["codings"]),
                )
        weights = {
            name[8:]: torch.tensor(cells) for name, cells in arrays.items() if name.startswith("network.")
        }
        network.load_state_dict(weights)
        window = WindowSpec(shape.lookback, shape.horizon, described["calendar"], arrays.get("profile"))
        correction = None
        if "correction.slopes" in arrays:
            slopes, limits = (torch.tensor(arrays[f"correction.{name}"]) for name in ("slopes", "limits"))
            correction = ErrorCorrection(slopes, limits)
        member = Member(
            spec.model_copy(update={"lookback": described["lookback"]}),
            window,
            network,
            arrays.get("reversion"),
            correction,
        )
        scaler = Scaler(arrays["mean"], arrays["scale"])
        return cls(
            spec,
            member,
            described["names"],
            scaler,
            described["together"],
            codings,
            described["steps"],
            arrays["unseen"],
        )


def _training_view(panel: Panel, names: list[str] | None, together: bool | None = None) -> View:
    """Of these names, or of all that have values. Many series are sampled, and give their latest rows."""
    live = np.flatnonzero(panel.first < panel.rows)
    if not panel.is_target[live].any():
        raise Unsuited("no target has a value other than zero before the cutoff.")
    if together is None:
        together = panel.shared_clock and (
            len(np.unique(panel.series[live])) == 1 or len(live) <= _MOST_SIDE_BY_SIDE
        )
    if together:
        return side_by_side(
            panel, names or [panel.names[i] for i in live], int(panel.first[live].min()), panel.rows
        )
    chosen = thinned(live[panel.is_target[live]], _MOST_END_TO_END)
    ends = panel.last[chosen] + 1
    return end_to_end(panel, chosen, np.maximum(panel.first[chosen], ends - _MOST_ROWS_OF_A_SERIES), ends)


def _prepared(panel: Panel, view: View, edges: np.ndarray, scaler: Scaler | None) -> Prepared:
    targets = np.array(view.table.names, object)[panel.is_target[view.variables] & (view.variables >= 0)]
    return standardised(view.table, edges, targets.tolist(), panel.season, scaler)


def _settled(spec: RunSpec, panel: Panel, rows: np.ndarray, names: list[str]) -> RunSpec:
    """The spec with a number for its lookback, given each stretch's training rows, and groups of these names."""
    if isinstance(groups := spec.groups, dict):
        present = {
            group: [one for one in members if any(one == name or fnmatchcase(name, one) for name in names)]
            for group, members in groups.items()
        }
        spec = spec.model_copy(update={"groups": present})
    if spec.lookback != "auto":
        return spec
    season, horizon = panel.season, panel.horizon
    wanted = max(min(max(4 * season, 2 * horizon, 56), 336), min(season, LONGEST_LOOKBACK))
    lookback = max(min(-(-wanted // 8), (int(np.median(rows)) - horizon) // 24) * 8, 16)
    if (windows := int((rows - lookback - horizon + 1).clip(min=0).sum())) < _LEAST_WINDOWS:
        raise Unsuited(
            f"it needs {_LEAST_WINDOWS} windows to train on, and the rows before the cutoff give {windows}."
        )
    try:
        network_class(spec).Config.model_validate(spec.network).check(lookback, horizon)
    except ValueError as error:
        raise Unsuited(f"the rows allow a lookback of {lookback}, and {error}") from None
    return spec.model_copy(update={"lookback": lookback})
