"""A trained network with all that it needs to forecast standardised series, and how one is fitted."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from pipeline.clock.calendar import choose_features, telling
from pipeline.config.own_models import own_class
from pipeline.config.training import RunSpec
from pipeline.data.prepared import Prepared, group_positions
from pipeline.data.splits import least_history, thinned, window_origins
from pipeline.data.table import Table
from pipeline.errors import UserError
from pipeline.models import NETWORKS, ClosedForm, Network, SeasonalNaive, Shape
from pipeline.models.error_correction import ErrorCorrection
from pipeline.models.with_inputs import WithInputs
from pipeline.training.devices import choose_device, in_parts_that_fit
from pipeline.training.loop import go_on, train
from pipeline.training.objective import Objective
from pipeline.training.observer import Epoch, Observer
from pipeline.training.seasonality import choose_profile
from pipeline.training.solving import solve
from pipeline.training.stepper import Stepper
from pipeline.training.windows import Windows, WindowSpec

# Neighbouring windows are nearly the same, so an even sample of this many series does for a choice.
_SERIES_TO_VALIDATE = 6_000
_SERIES_TO_SOLVE = 400_000
_WINDOWS_OF_SERIES = 50_000
_WINDOWS_TO_REGRESS = 256


class NoWindows(UserError):
    """The rows hold no window to train on, or none to validate on."""


@dataclass(frozen=True)
class Member:
    """A network, and how it sees the series."""

    spec: RunSpec
    window: WindowSpec
    network: Network
    reversion: np.ndarray | None = None
    """(H, C): times the window's mean, what is added to the network's forecast."""
    correction: ErrorCorrection | None = None
    """What the latest rows of all variables add to it."""

    @property
    def device(self) -> torch.device:
        weights = [*self.network.parameters(), *self.network.buffers()]
        return weights[0].device if weights else torch.device("cpu")

    def on(self, table: Table, inputs: np.ndarray | None = None) -> Callable[[np.ndarray], np.ndarray]:
        """A function from origins to forecasts (B, H, C) of this standardised table."""
        windows = Windows(table, self.window, self.device, inputs=inputs)

        def run(batch: torch.Tensor) -> torch.Tensor:
            past, calendar = windows.inputs(batch)
            forecast = self.network(past, calendar) + windows.ahead(windows.profile, batch)
            return forecast if self.correction is None else forecast.cpu() + self.correction(past.cpu())

        def forecast(origins: np.ndarray) -> np.ndarray:
            self.network.eval()
            with torch.no_grad():
                parts = [part for batch in windows.batches(origins) for part in in_parts_that_fit(run, batch)]
            forecasts = torch.cat(parts).cpu().numpy()
            if self.reversion is not None:
                forecasts += self.reversion * window_means(table, origins, self.window.lookback)
            return forecasts

        return forecast


def window_means(table: Table, origins: np.ndarray, lookback: int) -> np.ndarray:
    """(B, 1, C): how far each window lies from the training mean."""
    parts = np.array_split(origins, -(-len(origins) // 256))
    return np.concatenate([table.past(part, lookback).mean(1, keepdims=True) for part in parts])


def network_class(spec: RunSpec) -> type[Network]:
    return NETWORKS.get(spec.architecture) or own_class(spec.architecture)


def build_network(spec: RunSpec, shape: Shape) -> Network:
    architecture = network_class(spec)
    return architecture(architecture.Config.parse(spec.network, spec.model), shape)


def shape_from(content: dict[str, Any]) -> Shape:
    """A shape as JSON held it."""
    shape, groups = Shape(**content), content["groups"]
    return replace(shape, groups=tuple(map(tuple, groups))) if isinstance(groups, list) else shape


class Trained(NamedTuple):
    member: Member
    history: list[Epoch]
    hardware: dict[str, str]
    """The `device` and the `precision` that were really used."""


def fit_member(
    prepared: Prepared, spec: RunSpec, observer: Observer, checkpoint: Path | None = None, past: int = 0
) -> Trained:
    """Fit on the training windows. Validation windows choose the profile and the epoch.

    The last `past` of the prepared inputs are not known over the horizon.
    """
    table, settings, closed_form = prepared.table, spec.training, is_closed_form(spec)
    device = device_for(spec)
    times = None if table.times is None or closed_form else table.times[prepared.rows_before("validation")]
    features = choose_features(times, table.frequency, settings.calendar_features)
    if settings.calendar_features == "telling":
        features = telling(table, int(prepared.edges[0, 1]), features)
    origins = useful_origins(prepared, spec)
    profile, drift = choose_profile(prepared, spec, origins)
    window = WindowSpec(_lookback(prepared, spec), spec.horizon, features, profile)
    torch.manual_seed(settings.seed)
    network = build_network(spec, _shape(prepared, spec, window)).to(device)
    objective = Objective(prepared, Windows(table, window, device, drift, prepared.inputs), settings)
    if isinstance(network, ClosedForm):
        solve(network, objective, origins, _SERIES_TO_SOLVE)
        return Trained(Member(spec, window, network), [], {"device": "cpu", "precision": "float32"})
    if prepared.inputs is not None:
        _, groups, count = prepared.inputs.shape
        network = WithInputs(network, groups, count - past, past).to(device)
        some, windows = (
            torch.from_numpy(thinned(origins[0], _WINDOWS_TO_REGRESS)).to(device),
            objective.windows,
        )
        network.start_from(
            *(windows.whole(cells, some) for cells in (windows.values, objective.scored, windows.calendar))
        )
    stepper = Stepper(network, objective, settings)
    history = train(stepper, origins, observer, checkpoint)
    hardware = {"device": str(device), "precision": str(stepper.precision).removeprefix("torch.")}
    return Trained(Member(spec, window, network), history, hardware)


def refit_member(
    member: Member, prepared: Prepared, seen: np.ndarray, steps: int, observer: Observer
) -> Member:
    """A copy that has gone on to learn from every window. By stretch, it had learned from the rows before `seen`."""
    spec, table = member.spec, prepared.table
    network = deepcopy(member.network).to(device_for(spec))
    windows = Windows(table, member.window, device_for(spec), inputs=prepared.inputs)
    objective, origins = Objective(prepared, windows, spec.training), _useful(prepared, spec, "train")
    if isinstance(network, ClosedForm):
        solve(network, objective, (origins, origins[-1:]), _SERIES_TO_SOLVE)
    elif len(fresh := origins[origins + spec.horizon > seen[table.part_of(origins)]]):
        go_on(Stepper(network, objective, spec.training), origins, fresh, steps, observer)
    return replace(member, network=network)


def is_closed_form(spec: RunSpec) -> bool:
    return issubclass(network_class(spec), ClosedForm)


def device_for(spec: RunSpec) -> torch.device:
    return choose_device("cpu" if is_closed_form(spec) else spec.training.device)


def _lookback(prepared: Prepared, spec: RunSpec) -> int:
    """The seasonal naive forecast looks back a whole cycle, whatever the dataset's lookback."""
    if network_class(spec) is SeasonalNaive:
        cycle = spec.network.get("period") or prepared.season
        return max(spec.window, min(cycle, int(np.diff(prepared.edges)[:, 0].max())))
    return spec.window


def _shape(prepared: Prepared, spec: RunSpec, window: WindowSpec) -> Shape:
    variables = prepared.table.values.shape[1]
    shape = Shape(window.lookback, spec.horizon, variables, len(window.calendar), prepared.season)
    if spec.groups == "sqrt" or not prepared.together:
        return shape
    if isinstance(spec.groups, int):
        return replace(shape, groups=spec.groups)
    return replace(shape, groups=group_positions(spec.groups, prepared.table.names, "groups"))


def useful_origins(prepared: Prepared, spec: RunSpec) -> tuple[np.ndarray, np.ndarray]:
    """Training windows with something to learn from, and the validation windows that steer training."""
    most = max(_SERIES_TO_VALIDATE // prepared.table.values.shape[1], 48)
    return _useful(prepared, spec, "train"), thinned(_useful(prepared, spec, "validation"), most)


def _useful(prepared: Prepared, spec: RunSpec, split: str) -> np.ndarray:
    origins = window_origins(prepared.edges, split, least_history(prepared.table, spec.window), spec.horizon)
    origins = prepared.with_targets(origins, spec.horizon)
    if not len(origins):
        raise NoWindows(f"no {split} window of {spec.model} has an observed target. Use a shorter lookback.")
    if split == "train" and not prepared.together:
        # Each series gives its latest windows, so that the distant past of a few long ones cannot fill the batches.
        most = max(_WINDOWS_OF_SERIES // len(prepared.edges), 2 * spec.horizon)
        parts = prepared.table.part_of(origins)
        return origins[np.searchsorted(parts, parts, side="right") - np.arange(len(parts)) <= most]
    return origins
