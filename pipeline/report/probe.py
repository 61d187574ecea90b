"""Running a trained network on the latest window, to see what it does there. The report's only use of torch."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pipeline.data import masked
from pipeline.data.panel import Panel
from pipeline.report.outputs import Absent, Entrant, Outputs

if TYPE_CHECKING:
    from pipeline.predictors.network import Inside


@dataclass(frozen=True)
class Probe:
    """A look inside a network, and the variable that was chosen to show it on."""

    entrant: Entrant
    inside: "Inside"
    panel: Panel
    variable: int

    @property
    def name(self) -> str:
        return self.panel.names[self.variable]

    @property
    def ahead(self) -> pd.Index:
        return self.panel.timeline(self.variable)[self.panel.rows :]


def best_of(outputs: Outputs, family: str) -> Entrant | None:
    """The best model whose architecture starts with this name, at the shortest horizon that has one."""
    for horizon in outputs.horizons:
        try:
            entrants = outputs.entrants(horizon)
        except Absent:
            continue
        for entrant in entrants:
            if (entrant.architecture or "").startswith(family):
                return entrant
    return None


def probe(outputs: Outputs, family: str) -> Probe:
    entrant = best_of(outputs, family)
    if entrant is None:
        raise Absent(f"The leaderboard has no {family} model to look inside.")

    from pipeline.migrations.bundles import load_bundle
    from pipeline.predictors.network import NetworkPredictor

    bundle = load_bundle(entrant.folder / "bundle")
    network = bundle.members[0]
    panel = bundle.data.panel(outputs.source, bundle.horizon)
    assert isinstance(network, NetworkPredictor)
    windows = panel.latest(np.flatnonzero(panel.is_target))
    windows = windows.take(~network.declines(panel, windows))
    if not windows.size:
        raise Absent(f"{entrant.model} has no recent values to go by.")
    # The first target that varies and has the most observed values in the latest window.
    past = panel.history(windows, network.fitted.window.lookback)
    varies = np.nanmax(past, 1) > np.nanmin(past, 1)
    variable = int(windows.variables[np.argmax(masked.count(past) * varies)])
    return Probe(entrant, network.inside(panel, variable), panel, variable)
