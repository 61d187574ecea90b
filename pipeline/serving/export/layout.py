"""What an exported file takes and gives: which name stands where, and the rows of a panel laid out so."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from pipeline.clock import Places
from pipeline.data.card import DataCard
from pipeline.data.coding import Coding, Codings
from pipeline.data.panel import Input, Panel
from pipeline.errors import UserError, listing
from pipeline.models.with_inputs import WithInputs
from pipeline.predictors.network import NetworkPredictor

HOLIDAY_YEARS = 10
"""How far past the data's end the file knows the holidays."""


@dataclass(frozen=True)
class ExportLayout:
    """A window holds all variables if the network has them side by side, and otherwise one with its past inputs."""

    predictor: NetworkPredictor
    card: DataCard
    panel: Panel
    codings: Codings
    variables: np.ndarray
    """The panel's variables: side by side the columns of `history`, and otherwise what `series` chooses from."""
    regions: Input | None
    """Each series' region, if its holidays go by a column."""

    @classmethod
    def of(cls, predictor: NetworkPredictor, card: DataCard, source: Panel) -> Self:
        panel = card.panel(source, predictor.spec.horizon)
        regions = None
        codings = predictor.codings if isinstance(predictor.fitted.network, WithInputs) else None
        if codings and (column := card.roles.holiday_column):
            with_regions = replace(card, roles=replace(card.roles, static=[column])).panel(source, 1)
            regions = next(static for static in with_regions.static if static.name == column)
        variables = np.flatnonzero(panel.is_target)
        if predictor.together:
            variables = pd.Index(panel.names).get_indexer(predictor.names)
            if absent := np.array(predictor.names)[variables < 0].tolist():
                raise UserError(
                    f"the data no longer has {listing(absent)}. Train again with `nightcast run`."
                )
        none = Codings(known=[], static=[], holidays=[], past=[])
        return cls(predictor, card, panel, codings or none, variables, regions)

    @property
    def rows(self) -> int:
        """Of `history`. A series that training did not see is scaled by two lookbacks of its own."""
        return self.predictor.fitted.window.lookback * (1 if self.predictor.together else 2)

    @property
    def targets(self) -> np.ndarray:
        """The columns of `history` that are forecast."""
        if not self.predictor.together:
            return np.array([0])
        return np.flatnonzero(self.panel.is_target[self.variables] & ~np.isnan(self.predictor.scaler.mean))

    @property
    def series(self) -> np.ndarray:
        """Side by side: the panel's series that a window holds."""
        return np.unique(self.panel.series[self.variables])

    @property
    def holiday_days(self) -> pd.DatetimeIndex:
        first = min(timeline[0] for timeline in self.panel.timelines)
        last = max(timeline[-1] for timeline in self.panel.timelines)
        return pd.date_range(f"{first.year}-01-01", f"{last.year + HOLIDAY_YEARS}-12-31", unit="us")

    def window(self, panel: Panel, place: int = 0) -> dict[str, np.ndarray]:
        """The file's inputs at the panel's end, with no batch axis. Unless side by side, for `variables[place]`."""
        variables = self.variables
        series = self.series
        if not self.predictor.together:
            series = panel.series[variables[[place]]]
            past_inputs = [panel.column(coding.name)[series[0]] for coding in self.codings.past]
            variables = np.array([variables[place], *past_inputs])
        rows = np.arange(panel.rows - self.rows, panel.rows + panel.horizon)
        present = (rows[: self.rows, None] >= 0) & (variables >= 0)
        rows = rows.clip(min=0)
        columns = {column.name: column for column in (*panel.known, *panel.static)}

        def stacked(codings: list[Coding], *cells: np.ndarray) -> np.ndarray:
            parts = []
            for coding in codings:
                column = columns[coding.name]
                parts.append(column.coded(column.values[cells], coding.labels))
            return np.stack(parts, -1, dtype=float)

        given = {"history": np.where(present, panel.values[variables, rows[: self.rows, None]], np.nan)}
        if panel.clock.is_dated:
            given["time"] = Places(panel.clock, panel.timeline(variables[0])[rows]).wall
        if not self.predictor.together:
            given["series"] = np.array(place, np.int64)
        if self.codings.known:
            given["known"] = stacked(self.codings.known, series, rows[:, None])
        if self.codings.static:
            given["static"] = stacked(self.codings.static, series)
        if self.regions:
            given["region"] = np.nan_to_num(self.regions.values[series], nan=-1).astype(np.int64)
        return given

    def described(self) -> dict[str, Any]:
        """Each input and the output, for the file's metadata."""
        names = [self.panel.names[i] for i in self.variables]
        codings = self.codings
        horizon = self.panel.horizon
        together = self.predictor.together
        columns = names if together else ["the series", *(coding.name for coding in codings.past)]
        series = [self.panel.ids[i] for i in self.series] if together else ["the series"]
        steps = f"the {self.rows} rows of history and the {horizon} steps after them"

        def with_labels(role: list[Coding]) -> dict[str, Any]:
            labels = {coding.name: coding.labels for coding in role if coding.labels is not None}
            return {"series": series, "columns": [coding.name for coding in role], "labels": labels}

        categories = "A category is its position in `labels`. NaN stands for none."
        inputs: dict[str, Any] = {
            "history": {
                "meaning": f"[batch, row, column]: the last {self.rows} rows in your units, NaN where missing.",
                "columns": columns,
            },
            "time": {
                "meaning": f"[batch, row]: the times of {steps}, in microseconds since 1970 on the local clock.",
                "frequency": self.card.frequency,
                "timezone": self.card.timezone,
            },
            "series": {"meaning": "[batch]: a position in `names`, or -1 for a new series.", "names": names},
            "known": {"meaning": f"[batch, row, series, column], over {steps}. {categories}"}
            | with_labels(codings.known),
            "static": {"meaning": f"[batch, series, column]. {categories}"} | with_labels(codings.static),
            "region": {
                "meaning": "[batch, series]: whose holidays apply, as a position in `labels`, or -1 for none.",
                "series": series,
                "labels": self.regions and self.regions.labels,
            },
        }
        forecast = {
            "meaning": f"[batch, step, column]: the expected values of the next {horizon} steps in your units.",
            "columns": [columns[i] for i in self.targets],
        }
        content = {"inputs": {name: inputs[name] for name in self.window(self.panel)}, "forecast": forecast}
        if codings.holidays:
            content["holidays_span"] = self.holiday_days[[0, -1]].strftime("%Y-%m-%d").tolist()
        return content
