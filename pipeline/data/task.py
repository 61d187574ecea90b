"""All that the models of one dataset are fitted and scored on."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pipeline.config.dataset import Problem
from pipeline.config.lengths import require_rows_for
from pipeline.data.arranging import Placement, arrange
from pipeline.data.card import DataCard
from pipeline.data.folds import Fold, folds_of, split_folds
from pipeline.data.panel import Panel
from pipeline.data.prepared import Prepared, group_positions, prepare
from pipeline.data.roles import Roles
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
        panel, placement = arrange(table, roles, max(problem.horizons))
        most = int(np.isfinite(panel.values).sum(1)[panel.is_target].max())
        if most < LEAST_VALUES:
            raise UserError(f"{name} has no target with {LEAST_VALUES} observed values; the most is {most}.")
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
            fingerprint=table.fingerprint(),
            trained_until=end,
            seen_until=end,
        )
        split = _fixed_split(table, problem, name, panel, placement) if problem.split else None
        return cls(name, panel, card, problem.refit, problem.score == "last_step", problem.mape, split)

    def at(self, horizon: int) -> "Task":
        """The same task at a shorter horizon."""
        return self if horizon == self.panel.horizon else replace(self, panel=self.panel.shortened(horizon))

    @cached_property
    def folds(self) -> list[Fold]:
        if self.split is None:
            return self.own_folds or folds_of(self.panel)
        return split_folds(self.panel, self.split.prepared, self.split.view)

    def training_panel(self, fold: Fold) -> Panel:
        """What a fit for this fold may read."""
        panel = self.panel.until(fold.cutoff)
        if self.split is None or np.ptp(ends := self.split.edge(1)) == 0:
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
