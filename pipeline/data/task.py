"""All that the models of one dataset are fitted and scored on."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pipeline.config.dataset import Problem
from pipeline.config.default_models import DataShape
from pipeline.config.lengths import require_rows_for
from pipeline.data.arranging import with_roles
from pipeline.data.card import DataCard
from pipeline.data.cleaning import clean
from pipeline.data.extent import without_plan
from pipeline.data.folds import Fold, folds_of, split_folds
from pipeline.data.newcomers import require_likes
from pipeline.data.panel import Panel, WindowSet
from pipeline.data.patterns import positions
from pipeline.data.roles import Roles
from pipeline.data.sizes import error_scale
from pipeline.data.splits import FixedSplit
from pipeline.data.stretches import TEST, VALIDATION
from pipeline.data.table import Table, as_panel
from pipeline.data.timelines import variables_of
from pipeline.errors import UserError
from pipeline.files import fingerprint
from pipeline.notices import Notice

LEAST_VALUES = 3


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
    given_folds: dict[int, list[Fold]] = field(default_factory=dict)
    """By horizon: the folds that `prepare` has indexed, or that a caller has chosen."""

    @classmethod
    def of(cls, table: Table, problem: Problem, name: str, where: str = "", separate: bool = False) -> "Task":
        """At the longest horizon. `where` leads a key in a message, and `separate` series share no clock."""
        require_rows_for(name, int(np.diff(table.bounds).max()), max(problem.horizons), problem.lookback)
        roles = Roles.of(table, problem, where, separate)
        table = replace(table, exclude=problem.exclude)
        source = as_panel(table)
        panel = with_roles(source, roles, max(problem.horizons))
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
        split = None
        if problem.split:
            order = np.argsort(variables_of(source, panel.parts))
            split = FixedSplit.of(panel, problem.split, order, problem.split_lookback, name)
        return cls(name, panel, card, problem.refit, problem.score == "last_step", problem.mape, split)

    def at(self, horizon: int) -> "Task":
        """The same task at a shorter horizon."""
        return self if horizon == self.panel.horizon else replace(self, panel=self.panel.shortened(horizon))

    def until(self, cutoff: int) -> "Task":
        """The task as it stood before this row."""
        return replace(self, panel=self.panel.until(cutoff), given_folds={})

    def with_folds(self, folds: list[Fold]) -> "Task":
        return replace(self, given_folds={self.panel.horizon: folds})

    @property
    def notices(self) -> list[Notice]:
        return self.split.notices(self.panel) if self.split else []

    @property
    def shape(self) -> DataShape:
        return DataShape(self.panel.rows, int(self.panel.is_target.sum()), self.split is not None)

    @cached_property
    def cleaned(self) -> Panel:
        """What a refit reads."""
        return clean(self.panel)

    @cached_property
    def folds(self) -> list[Fold]:
        if self.panel.horizon in self.given_folds:
            return self.given_folds[self.panel.horizon]
        return split_folds(self.panel, self.split) if self.split else folds_of(self.panel)

    def error_scale(self, windows: WindowSet) -> np.ndarray:
        """(B,): the unit of the errors, for windows that are in no fold."""
        return self.split.scaler.scale[windows.variables] if self.split else error_scale(self.panel, windows)

    def training_panel(self, fold: Fold) -> Panel:
        """What a fit for this fold may read. A split's rows are taken as they are, as in the papers."""
        panel = self.panel.until(fold.cutoff)
        if self.split is None:
            return clean(panel)
        if self.split.together:
            return panel
        is_later = np.arange(panel.rows) >= self.split.edges[:, VALIDATION, None]
        return replace(panel, values=np.where(is_later, np.nan, panel.values))

    def scored_card(self) -> DataCard:
        """The card of a model that is served as it was scored."""
        trained = self.folds[-1].cutoff
        seen = int(self.split.edges[:, TEST].max()) if self.split else trained
        return replace(
            self.card, trained_until=[self.panel.label(trained - 1)], seen_until=[self.panel.label(seen - 1)]
        )

    def key(self) -> str:
        """Changes whenever a trained model would. A new horizon leaves it as it is."""
        edges = self.split and self.split.stretches.edges.tolist()
        return fingerprint(self.card.to_json(), self.refit, self.last_step_only, self.mape, edges)


def group_positions(
    groups: dict[str, list[str]], names: list[str], where: str
) -> tuple[tuple[int, ...], ...]:
    """Named groups as positions. Variables that no group names form one more."""
    named = [positions(members, names, f"{where}.{group}") for group, members in groups.items()]
    counts = np.bincount([position for group in named for position in group], minlength=len(names))
    if (counts > 1).any():
        raise UserError(f"{where}: {names[counts.argmax()]!r} is in more than one group.")
    rest = np.flatnonzero(counts == 0).tolist()
    return tuple(tuple(group) for group in [*named, rest] if group)
