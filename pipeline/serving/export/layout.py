"""What an exported file takes and gives: which name stands where, and the rows of a panel laid out so."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from pipeline.data.card import DataCard
from pipeline.data.panel import Input, Panel
from pipeline.data.table import Table
from pipeline.errors import UserError, listing
from pipeline.models.with_inputs import WithInputs
from pipeline.predictors.coding import Coding, Codings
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
    def of(cls, predictor: NetworkPredictor, card: DataCard, table: Table) -> Self:
        panel, regions = card.panel(table, predictor.spec.horizon), None
        codings = predictor.codings if isinstance(predictor.member.network, WithInputs) else None
        if codings and (column := card.roles.holiday_column):
            with_regions = replace(card, roles=replace(card.roles, static=[column])).panel(table, 1)
            regions = next(one for one in with_regions.static if one.name == column)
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
        return self.predictor.member.window.lookback * (1 if self.predictor.together else 2)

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
        first, last = (
            pick(clock[row] for clock in self.panel.timelines) for pick, row in ((min, 0), (max, -1))
        )
        return pd.date_range(f"{first.year}-01-01", f"{last.year + HOLIDAY_YEARS}-12-31", unit="us")

    def window(self, panel: Panel, place: int = 0) -> dict[str, np.ndarray]:
        """The file's inputs at the panel's end, with no batch axis. Unless side by side, for `variables[place]`."""
        own, series = self.variables, self.series
        if not self.predictor.together:
            series = panel.series[own[[place]]]
            own = np.array([own[place], *(panel.column(one.name)[series[0]] for one in self.codings.past)])
        rows = np.arange(panel.rows - self.rows, panel.rows + panel.horizon)
        present = (rows[: self.rows, None] >= 0) & (own >= 0)
        rows, columns = rows.clip(min=0), {one.name: one for one in (*panel.known, *panel.static)}

        def stacked(codings: list[Coding], *cells: np.ndarray) -> np.ndarray:
            parts = [columns[one.name].coded(columns[one.name].values[cells], one.labels) for one in codings]
            return np.stack(parts, -1, dtype=float)

        given = {"history": np.where(present, panel.values[own, rows[: self.rows, None]], np.nan)}
        if panel.clock.is_dated:
            given["time"] = (
                pd.DatetimeIndex(panel.timeline(own[0])[rows]).tz_localize(None).as_unit("us").asi8
            )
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
        names, codings, horizon = (
            [self.panel.names[i] for i in self.variables],
            self.codings,
            self.panel.horizon,
        )
        together = self.predictor.together
        columns = names if together else ["the series", *(one.name for one in codings.past)]
        series = [self.panel.ids[i] for i in self.series] if together else ["the series"]
        steps = f"the {self.rows} rows of history and the {horizon} steps after them"

        def with_labels(role: list[Coding]) -> dict[str, Any]:
            labels = {one.name: one.labels for one in role if one.labels is not None}
            return {"series": series, "columns": [one.name for one in role], "labels": labels}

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
