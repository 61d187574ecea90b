"""A trained network with all that it needs to forecast standardised windows, and how one is fitted."""

from copy import deepcopy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pipeline.config.own_models import own_class
from pipeline.config.training import RunSpec
from pipeline.data.patterns import group_positions
from pipeline.data.splits import thinned
from pipeline.data.stretches import PARTS, TRAIN, VALIDATION
from pipeline.errors import UserError
from pipeline.models import NETWORKS, ClosedForm, Network, SeasonalNaive, Shape
from pipeline.models.error_correction import ErrorCorrection
from pipeline.models.quantile_head import QuantileHead
from pipeline.models.with_inputs import WithInputs
from pipeline.training.calendar_features import choose_features, telling
from pipeline.training.devices import choose_device, in_parts_that_fit, seed
from pipeline.training.loop import go_on, train
from pipeline.training.objective import Objective, Origins, solve
from pipeline.training.observer import Epoch, Observer
from pipeline.training.seasonality import choose_profile
from pipeline.training.stepper import Stepper
from pipeline.training.windows import CPU, Windows, WindowSpec

# Neighbouring windows are nearly the same, so an even sample of this many series does for a choice.
_SERIES_TO_VALIDATE = 6_000
_SERIES_TO_SOLVE = 400_000
_WINDOWS_OF_SERIES = 50_000
_WINDOWS_TO_REGRESS = 256


class NoWindows(UserError):
    """The rows hold no window to train on, or none to validate on."""


@dataclass(frozen=True)
class FittedNetwork:
    """A network, and how it sees the series."""

    spec: RunSpec
    window: WindowSpec
    network: Network
    reversion: np.ndarray | None = None
    """(H, C): times the window's mean, what is added to the network's forecast."""
    correction: ErrorCorrection | None = None
    """What the latest rows of all variables add to it."""
    head: QuantileHead | None = None
    """Its quantiles. It stays on the CPU."""

    @property
    def device(self) -> torch.device:
        weights = [*self.network.parameters(), *self.network.buffers()]
        return weights[0].device if weights else CPU

    def forecast(self, windows: Windows, origins: np.ndarray) -> Tensor:
        """(B, H, C), standardised and on the CPU. The windows are seen as `window`, on the network's device."""

        def run(batch: Tensor) -> Tensor:
            past, calendar = windows.inputs(batch)
            forecast = self.network(past, calendar) + windows.profile_ahead(batch)
            if self.correction is not None:
                forecast = forecast.cpu() + self.correction(past.cpu())
            if self.reversion is not None:
                forecast = forecast.cpu() + torch.tensor(self.reversion) * windows.levels(batch)
            return forecast

        self.network.eval()
        with torch.no_grad():
            parts = [part for batch in windows.batches(origins) for part in in_parts_that_fit(run, batch)]
        return torch.cat(parts).cpu()

    def errors(self, windows: Windows, origins: np.ndarray) -> tuple[Tensor, Tensor]:
        """Forecast less truth (B, H, C), which is zero where a cell does not count; and which cells count."""
        truth = windows.series[origins[:, None] + np.arange(self.window.horizon)]
        mask = windows.mask(torch.from_numpy(origins).to(windows.device)).cpu()
        errors = self.forecast(windows, origins) - torch.from_numpy(truth)
        return torch.where(mask, errors, 0), mask


def network_class(spec: RunSpec) -> type[Network]:
    return NETWORKS.get(spec.architecture) or own_class(spec.architecture)


def build_network(spec: RunSpec, shape: Shape) -> Network:
    architecture = network_class(spec)
    return architecture(architecture.Config.parse(spec.network, spec.model), shape)


def shape_from(content: dict[str, Any]) -> Shape:
    """A shape as JSON held it."""
    shape = Shape(**content)
    groups = content["groups"]
    return replace(shape, groups=tuple(map(tuple, groups))) if isinstance(groups, list) else shape


def is_closed_form(spec: RunSpec) -> bool:
    return issubclass(network_class(spec), ClosedForm)


def device_for(spec: RunSpec) -> torch.device:
    return choose_device("cpu" if is_closed_form(spec) else spec.training.device)


class Trained(NamedTuple):
    fitted: FittedNetwork
    history: list[Epoch]
    hardware: dict[str, str]
    """The `device` and the `precision` that were really used."""


def fit_network(
    plain: Windows,
    spec: RunSpec,
    observer: Observer,
    checkpoint: Path | None = None,
    inputs: np.ndarray | None = None,
    past_inputs: int = 0,
    start: Network | None = None,
) -> Trained:
    """Fit on the training windows. Validation windows choose the profile and the epoch.

    The `plain` windows have no calendar or profile yet. The last `past_inputs` of the inputs are not known ahead.
    Training begins with the weights of `start`, if they have the same shapes.
    """
    settings = spec.training
    device = device_for(spec)
    origins = useful_origins(plain, spec)
    profile, drift, adaptivity = choose_profile(plain, spec, origins)
    calendar = _calendar(plain, spec)
    window = WindowSpec(
        _lookback(plain, spec), spec.horizon, calendar, profile, adaptivity, plain.panel.season
    )
    windows = plain.seen_as(window, device, inputs, drift)
    seed(settings.seed, device)
    network = build_network(spec, _shape(windows, spec)).to(device)
    if isinstance(network, ClosedForm):
        solve(network, windows, origins, _SERIES_TO_SOLVE)
        return Trained(FittedNetwork(spec, window, network), [], {"device": "cpu", "precision": "float32"})
    if inputs is not None:
        _, groups, count = inputs.shape
        network = WithInputs(network, groups, count - past_inputs, past_inputs).to(device)
        sample = torch.from_numpy(thinned(origins.training, _WINDOWS_TO_REGRESS)).to(device)
        network.start_from(
            windows.whole(windows.values, sample),
            windows.whole(windows.scored, sample),
            windows.whole(windows.calendar, sample),
        )
    if start is not None and _shapes(start) == _shapes(network):
        network.load_state_dict(start.state_dict())
    stepper = Stepper(network, Objective(windows, settings), settings)
    history = train(stepper, origins, observer, checkpoint)
    hardware = {"device": str(device), "precision": str(stepper.precision).removeprefix("torch.")}
    return Trained(FittedNetwork(spec, window, network), history, hardware)


def _shapes(network: Network) -> dict[str, torch.Size]:
    return {name: weights.shape for name, weights in network.state_dict().items()}


def refit_network(
    fitted: FittedNetwork, windows: Windows, unseen: np.ndarray, steps: int, observer: Observer
) -> FittedNetwork:
    """A copy that has gone on to learn from every window. `unseen` has each stretch's first new row."""
    spec = fitted.spec
    stretches = windows.stretches
    network = deepcopy(fitted.network).to(windows.device)
    origins = _useful(windows, spec, TRAIN)
    is_fresh = stretches.rows[origins] + spec.horizon > unseen[stretches.owner[origins]]
    if isinstance(network, ClosedForm):
        solve(network, windows, Origins(origins, origins[-1:]), _SERIES_TO_SOLVE)
    elif is_fresh.any():
        stepper = Stepper(network, Objective(windows, spec.training), spec.training)
        go_on(stepper, origins, origins[is_fresh], steps, observer)
    return replace(fitted, network=network)


def _calendar(windows: Windows, spec: RunSpec) -> list[str]:
    which = spec.training.calendar_features
    clock = windows.panel.clock
    if which == "none" or not clock.is_dated or is_closed_form(spec):
        return []
    times = windows.times[windows.stretches.is_before(VALIDATION)]
    features = choose_features(times, clock, which)
    if which == "telling" and windows.stretches.together:
        return telling(windows.series[: len(times)], times, features)
    return features


def _lookback(windows: Windows, spec: RunSpec) -> int:
    """The seasonal naive forecast looks back a whole cycle, whatever the dataset's lookback."""
    if network_class(spec) is not SeasonalNaive:
        return spec.window
    cycle = spec.network.get("period") or windows.panel.season
    training_rows = int(np.diff(windows.stretches.edges)[:, TRAIN].max())
    return max(spec.window, min(cycle, training_rows))


def _shape(windows: Windows, spec: RunSpec) -> Shape:
    window = windows.window
    stretches = windows.stretches
    shape = Shape(window.lookback, spec.horizon, stretches.width, len(window.calendar), windows.panel.season)
    if spec.groups == "sqrt" or not stretches.together:
        return shape
    if isinstance(spec.groups, int):
        return replace(shape, groups=spec.groups)
    names = [windows.panel.names[i] for i in stretches.variables[0]]
    return replace(shape, groups=group_positions(spec.groups, names, "groups"))


def useful_origins(windows: Windows, spec: RunSpec, most: int | None = None) -> Origins:
    """Training windows with something to learn from, and a sample of at `most` so many validation windows."""
    most = most or max(_SERIES_TO_VALIDATE // windows.stretches.width, 48)
    return Origins(_useful(windows, spec, TRAIN), thinned(_useful(windows, spec, VALIDATION), most))


def _useful(windows: Windows, spec: RunSpec, part: int) -> np.ndarray:
    stretches = windows.stretches
    origins = windows.with_targets(stretches.origins(part, spec.window, spec.horizon))
    if not len(origins):
        raise NoWindows(
            f"no {PARTS[part]} window of {spec.model} has an observed target. Use a shorter lookback."
        )
    if part != TRAIN or stretches.together:
        return origins
    # Each series gives its latest windows, so that the distant past of a few long ones cannot fill the batches.
    most = max(_WINDOWS_OF_SERIES // len(stretches.edges), 2 * spec.horizon)
    owners = stretches.owner[origins]
    rank_from_end = np.searchsorted(owners, owners, side="right") - np.arange(len(owners))
    return origins[rank_from_end <= most]
