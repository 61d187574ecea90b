"""All that the models of one dataset are fitted and scored on."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pipeline.config.dataset import Problem
from pipeline.config.default_models import DataShape
from pipeline.config.lengths import require_rows_for
from pipeline.data.arranging import Placement, arrange
from pipeline.data.card import DataCard
from pipeline.data.cleaning import clean
from pipeline.data.extent import without_plan
from pipeline.data.folds import Fold, folds_of, split_folds
from pipeline.data.newcomers import require_likes
from pipeline.data.panel import Panel, WindowSet
from pipeline.data.prepared import Prepared, group_positions, prepare
from pipeline.data.roles import Roles
from pipeline.data.sizes import error_scale
from pipeline.data.table import Table
from pipeline.data.views import View
from pipeline.errors import UserError
from pipeline.files import fingerprint

LEAST_VALUES = 3


@dataclass(frozen=True)
class FixedSplit:
    """A dataset's explicit `split`: the standardised table that the leaderboard is scored on."""

    prepared: Prepared
    variables: np.ndarray
    shifts: np.ndarray

    @property
    def view(self) -> View:
        return View(self.prepared.table, self.variables, self.shifts)

    @cached_property
    def means(self) -> np.ndarray:
        """By the panel's variables: the mean of the training rows."""
        return self.prepared.scaler.mean[np.argsort(self.variables)]

    @cached_property
    def deviations(self) -> np.ndarray:
        """By the panel's variables: the standard deviation of the training rows, which is the scale of the errors."""
        return self.prepared.scaler.scale[np.argsort(self.variables)]

    @cached_property
    def seasonal_errors(self) -> np.ndarray:
        """By the panel's variables, MASE's divisor: the mean absolute change over a season before the test rows."""
        table, lag = self.prepared.table, self.prepared.season
        usable = self.prepared.observed & self.prepared.rows_before("test")[:, None]
        position = np.arange(len(table.values)) - np.repeat(table.bounds[:-1], np.diff(table.bounds))
        pairs = usable & np.roll(usable, lag, 0) & (position >= lag)[:, None]
        change = np.abs(table.values - np.roll(table.values, lag, 0)) * pairs
        errors = table.reduce(np.add, change, float) / np.maximum(table.reduce(np.add, pairs, int), 1)
        return errors[np.argsort(self.variables)] * self.deviations

    def edge(self, part: int) -> np.ndarray:
        """By the table's names, the panel's row at which the training (0), validation or test rows start."""
        return self.prepared.edges[:, part] + self.shifts


@dataclass(frozen=True)
class Task:
    """A panel at one horizon, with how it is to be scored."""

    name: str
    panel: Panel
    card: DataCard
    refit: bool
    last_step_only: bool
    mape: bool
    split: FixedSplit | None
    own_folds: list[Fold] | None = None

    @classmethod
    def of(cls, table: Table, problem: Problem, name: str, where: str = "", separate: bool = False) -> "Task":
        """At the longest horizon. `where` leads a key in a message, and `separate` series share no clock."""
        require_rows_for(name, int(np.diff(table.bounds).max()), max(problem.horizons), problem.lookback)
        roles = Roles.of(table, problem, where, separate)
        table = replace(table, exclude=problem.exclude)
        panel, placement = arrange(table, roles, max(problem.horizons))
        # A plan bears on the forecast alone. Without it here, a new plan retrains nothing and makes no new version.
        panel = panel.until(panel.rows)
        most = int(np.isfinite(panel.values).sum(1)[panel.is_target].max())
        if most < LEAST_VALUES:
            outside = " outside the excluded periods" * bool(problem.exclude)
            raise UserError(
                f"{name} has no target with {LEAST_VALUES} observed values{outside}; the most is {most}."
            )
        require_likes(panel, roles, problem.like, where)
        if isinstance(problem.groups, dict):
            group_positions(problem.groups, panel.names, f"{where}groups")
        names, end = np.array(panel.names, object), [panel.label(panel.rows - 1)]
        card = DataCard(
            roles=roles,
            kind=table.kind,
            frequency=table.frequency,
            timezone=str(table.times.tz) if table.times is not None and table.times.tz else None,
            read_options=table.detected,
            words=table.words,
            targets=names[panel.is_target].tolist(),
            signed=names[panel.is_target & (np.fmin.reduce(panel.values, 1) < 0)].tolist(),
            ranges={
                pattern: rule.model_dump(mode="json") for pattern, rule in problem.validation.ranges.items()
            },
            quantiles=problem.quantiles,
            fingerprint=without_plan(table, problem.inputs).fingerprint(),
            trained_until=end,
            seen_until=end,
            exclude=problem.exclude,
            events=table.events,
            id_columns=problem.id_columns,
            hierarchy=problem.hierarchy,
            like=problem.like,
        )
        split = _fixed_split(table, problem, name, panel, placement) if problem.split else None
        return cls(name, panel, card, problem.refit, problem.score == "last_step", problem.mape, split)

    def at(self, horizon: int) -> "Task":
        """The same task at a shorter horizon."""
        return self if horizon == self.panel.horizon else replace(self, panel=self.panel.shortened(horizon))

    def until(self, cutoff: int) -> "Task":
        """The task as it stood before this row."""
        return replace(self, panel=self.panel.until(cutoff))

    @property
    def shape(self) -> DataShape:
        return DataShape(self.panel.rows, int(self.panel.is_target.sum()), self.split is not None)

    @cached_property
    def cleaned(self) -> Panel:
        """What a refit reads."""
        return clean(self.panel)

    @cached_property
    def folds(self) -> list[Fold]:
        if self.split is None:
            return self.own_folds or folds_of(self.panel)
        return split_folds(self.panel, self.split.prepared, self.split.view)

    def error_scale(self, windows: WindowSet) -> np.ndarray:
        """(B,): the unit of the errors. Under a split it is the training rows' deviation, and otherwise MASE's."""
        return self.split.deviations[windows.variables] if self.split else error_scale(self.panel, windows)

    def training_panel(self, fold: Fold) -> Panel:
        """What a fit for this fold may read. A split's rows are taken as they are, as in the papers."""
        panel = self.panel.until(fold.cutoff)
        if self.split is None:
            return clean(panel)
        if np.ptp(ends := self.split.edge(1)) == 0:
            return panel
        later = np.arange(panel.rows) >= ends[np.argsort(self.split.variables), None]
        return replace(panel, values=np.where(later, np.nan, panel.values))

    def scored_card(self) -> DataCard:
        """The card of a model that is served as it was scored."""
        trained = seen = self.folds[-1].cutoff
        if self.split:
            seen = min(int(self.split.edge(2).max()), self.panel.rows)
        labels = [[self.panel.label(row - 1)] for row in (trained, seen)]
        return replace(self.card, trained_until=labels[0], seen_until=labels[1])

    def key(self) -> str:
        """Changes whenever a trained model would. A new horizon leaves it as it is."""
        edges = self.split and self.split.prepared.edges.tolist()
        return fingerprint(self.card.to_json(), self.refit, self.last_step_only, self.mape, edges)


def _fixed_split(table: Table, problem: Problem, name: str, panel: Panel, placement: Placement) -> FixedSplit:
    """The measured variables in the table's own order, without the rows that hold only known inputs."""
    variables = np.argsort(placement.positions)
    kept, shifts = placement.positions[variables], placement.shifts
    if panel.excluded is not None:
        own, rows = np.nonzero(panel.excluded)
        names, values = placement.positions[own], table.values.copy(order="K")
        part, column = table.places(names)
        rows = rows - shifts[names]
        inside = (rows >= table.bounds[part]) & (rows < table.bounds[part + 1])
        values[rows[inside], column[inside]] = np.nan
        table = replace(table, values=values)
    if problem.inputs:
        starts, stops = (
            np.broadcast_to(ends, len(shifts))[kept] for ends in (table.bounds[:-1], table.bounds[1:])
        )
        stops = (panel.rows - shifts[kept]).clip(starts + 1, stops)
        table = table.only(kept, starts, stops)
        shifts = shifts[kept] + starts - table.bounds[:-1]
    if problem.targets:
        targets = np.array(table.names, object)[panel.is_target[variables]].tolist()
        problem = problem.model_copy(update={"targets": targets})
    return FixedSplit(prepare(table, problem, name), variables, shifts)
