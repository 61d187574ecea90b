"""A model's description of the data that it was made from and can be used on."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pipeline.clock import Clock
from pipeline.config.rules import RangeRule
from pipeline.data import masked
from pipeline.data.arranging import with_roles
from pipeline.data.panel import Panel, Reason
from pipeline.data.patterns import matching
from pipeline.data.roles import Roles
from pipeline.data.timelines import on_model_clock
from pipeline.errors import UserError, suggestion
from pipeline.notices import Notice


@dataclass(frozen=True)
class DataCard:
    """The columns' roles, the clock, the bounds on values, and how far the model has seen."""

    roles: Roles
    frequency: str | None
    timezone: str | None
    read_options: dict[str, Any]
    """Under which later rows are read as these were."""
    words: dict[str, bool]
    """The inputs that are categories, each with whether it is a column of events."""
    targets: list[str]
    signed: list[str]
    """The targets that have been negative."""
    ranges: dict[str, dict[str, Any]]
    """The user's `validation.ranges`."""
    quantiles: list[float]
    fingerprint: str
    trained_until: list[str | int]
    """The `ds` of the last row that the model learned from, in a list of one."""
    seen_until: list[str | int]
    """Likewise the last row that bore on its weights in any way."""
    exclude: list[dict[str, Any]] = field(default_factory=list)
    events: list[dict[str, Any]] | None = None
    """Those of the fit, for later rows that bring none. None if the model has not learned from events."""
    id_columns: bool = False
    """Whether a forecast has the user's own id columns too."""
    hierarchy: list[list[str]] = field(default_factory=list)
    like: dict[str, str] = field(default_factory=dict)

    @property
    def clock(self) -> Clock:
        return Clock.parse(self.frequency, self.timezone)

    def panel(self, source: Panel, horizon: int) -> Panel:
        """Later rows as the model expects them, with the values that validation would mask left out."""
        source = on_model_clock(source, self.clock)
        for pattern, rule in self.ranges.items():
            if rule["action"] == "mask":
                chosen = _variables_for(pattern, source, self.roles)
                source = source.hide(source.outside(chosen, rule["min"], rule["max"]), Reason.BROKE_A_RULE)
        exclude = self.exclude if source.exclude is None else source.exclude
        events = self.events if source.events is None or self.events is None else source.events
        return with_roles(replace(source, exclude=exclude, events=events), self.roles, horizon)

    def bounds(self, panel: Panel) -> np.ndarray:
        """(2, N): the least and the greatest value to forecast, with NaN for an open end."""
        low, high = self._ranges(panel, "mask")
        signed = pd.Index(panel.names).isin(self.signed) | (self._ranges(panel)[0] < 0)
        # A new series, or one that has fallen below zero since the fit.
        signed |= np.fmin.reduce(panel.values, 1) < 0
        signed |= _tracks_a_signed_input(panel)
        return np.stack([np.where(signed, low, np.fmax(low, 0)), high])

    def _ranges(self, panel: Panel, action: str | None = None) -> np.ndarray:
        bounds = np.full((2, len(panel.names)), np.nan)
        for pattern, rule in self.ranges.items():
            if action in (None, rule["action"]):
                chosen = matching(pattern, panel.names, panel.columns)
                low, high = np.array([rule["min"], rule["max"]], float)
                bounds[0, chosen] = np.fmax(bounds[0, chosen], low)
                bounds[1, chosen] = np.fmin(bounds[1, chosen], high)
        return bounds

    def to_json(self) -> dict[str, Any]:
        return {**vars(self), "roles": self.roles.to_json()}

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "DataCard":
        return cls(**{**content, "roles": Roles(**content["roles"])})


def _tracks_a_signed_input(panel: Panel) -> np.ndarray:
    """(N,): the variables that move one for one with a known input that goes below zero.

    They are the same quantity, as a temperature and a weather model's are. One that rests at zero is not.
    """
    tracks = np.zeros(len(panel.names), bool)
    for column in panel.known:
        chosen = np.flatnonzero(np.fmin.reduce(column.values, 1)[panel.series] < 0)
        values = panel.values[chosen]
        differences = values - column.values[panel.series[chosen], : panel.rows]
        is_close = _variance(differences) < 0.1 * _variance(values)
        tracks[chosen] |= is_close & ((values == 0).sum(1) <= 1)
    return tracks


def _variance(cells: np.ndarray) -> np.ndarray:
    return masked.mean(np.square(cells - masked.mean(cells)[:, None]))


def within_ranges(source: Panel, roles: Roles, ranges: dict[str, RangeRule]) -> Panel:
    """The panel as read after each range's action, with its warnings. In a project, validation has done this."""
    for pattern, rule in ranges.items():
        chosen = _variables_for(pattern, source, roles)
        if not chosen.any():
            hint = suggestion(pattern, dict.fromkeys([*roles.measured, *roles.known, *source.names]))
            raise UserError(f"ranges: no variable matches {pattern!r}. {hint}")
        cells = source.outside(chosen, rule.min, rule.max)
        if not cells.any():
            continue
        example = source.values[cells][0]
        text = f"ranges: {pattern!r} has {cells.sum():,} value(s) out of range, such as {example:g}."
        if rule.action == "stop":
            raise UserError(text)
        if rule.action == "mask":
            source = source.hide(cells, Reason.BROKE_A_RULE)
            text += " They count as missing."
        source = source.with_notices(Notice.warning(text))
    return source


def _variables_for(pattern: str, source: Panel, roles: Roles) -> np.ndarray:
    parts = roles.parts_of(source)
    return matching(pattern, list(map(roles.name_of, parts)), [column for _, column in parts])
