"""A trained network, opened to its user: the torch module, and what it does with the latest window."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from torch import nn

from pipeline.data.panel import Panel
from pipeline.errors import UserError, listing, suggestion
from pipeline.models.with_inputs import WithInputs
from pipeline.predictors.base import Predictor
from pipeline.predictors.network import NetworkPredictor
from pipeline.predictors.steps.mlp import StepNetwork


def trained_network(predictors: Iterable[Predictor], name: str) -> NetworkPredictor | StepNetwork:
    """The first of these that has this name."""
    networks: dict[str, NetworkPredictor | StepNetwork] = {}
    for predictor in predictors:
        if isinstance(predictor, NetworkPredictor | StepNetwork):
            networks.setdefault(predictor.spec.model, predictor)
    if name not in networks:
        others = f"It has {listing(networks)}." if networks else "It has none."
        raise UserError(
            f"the forecaster has no trained network {name!r}. {others} A loaded one has only those with a weight."
        )
    return networks[name]


def module_of(predictor: NetworkPredictor | StepNetwork) -> nn.Module:
    """The architecture itself, without what adds the inputs' effect to its forecast."""
    if isinstance(predictor, StepNetwork):
        return predictor.network.eval()
    network = predictor.fitted.network.eval()
    return network.network if isinstance(network, WithInputs) else network


def views_of(
    predictor: NetworkPredictor | StepNetwork, panel: Panel, series: object
) -> dict[str, np.ndarray]:
    """What `Network.explain` gives. The built-in views lose their batch axis, and `scales` has the user's units."""
    if isinstance(predictor, StepNetwork):
        return {}
    variable = _variable(predictor, panel, series)
    inside = predictor.inside(panel, variable)
    views = dict(inside.views)
    if "segments" in views:
        views["segments"] = views["segments"][0]
    if "scales" in views:
        variables = pd.Index(panel.names).get_indexer(inside.names)
        scales = predictor.scaler.scale if predictor.together else inside.scale
        parts = views["scales"][:, 0] * scales
        forecast = np.where(variables >= 0, predictor.predict(panel, panel.latest(variables)).mean.T, np.nan)
        # The level, the seasonal profile and the inputs' effect belong to no scale, so all share them equally.
        parts = parts + (forecast - parts.sum(0)) / len(parts)
        views["scales"] = parts if series is None else parts[..., inside.column]
    return views


def _variable(predictor: NetworkPredictor, panel: Panel, series: object) -> int:
    """The one with this `unique_id`; or with none given, the first that the network can forecast."""
    if series is None:
        variables = np.flatnonzero(panel.is_target)
    else:
        by_id = panel.by_unique_id()
        if str(series) not in by_id:
            raise UserError(f"there is no series {series!r}. {suggestion(str(series), list(by_id))}")
        variables = np.array([by_id[str(series)]])
    accepted = variables[~predictor.declines(panel, panel.latest(variables))]
    if not len(accepted):
        which = "any series" if series is None else repr(series)
        raise UserError(
            f"{predictor.spec.model} does not forecast {which}, which is new or has no recent value."
        )
    return int(accepted[0])
