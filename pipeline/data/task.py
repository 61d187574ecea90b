"""All that the models of one dataset are fitted and scored on."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pipeline.config.dataset import Problem, require_rows_for
from pipeline.config.models import DataShape
from pipeline.data.arranging import with_roles
from pipeline.data.card import DataCard
from pipeline.data.cleaning import as_it_happened, clean
from pipeline.data.extent import LEAST_VALUES, without_plan
from pipeline.data.folds import Fold, folds_of, split_folds
from pipeline.data.neighbours import neighbour_gain
from pipeline.data.newcomers import require_likes
from pipeline.data.panel import Panel, WindowSet
from pipeline.data.panel_files import rows_fingerprint
from pipeline.data.patterns import group_positions
from pipeline.data.roles import Roles
from pipeline.data.sizes import error_scale
from pipeline.data.splits import FixedSplit
from pipeline.data.stretches import TEST, VALIDATION
from pipeline.data.timelines import variables_of
from pipeline.errors import UserError
from pipeline.files import fingerprint
from pipeline.notices import Notice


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
    budget: float
    """About how many seconds of one core the whole fit may take."""
    given_folds: dict[int, list[Fold]] = field(default_factory=dict)
    """By horizon: the folds that `prepare` has indexed, or that a caller has chosen."""

    @classmethod
    def of(
        cls, source: Panel, problem: Problem, name: str, where: str = "", separate: bool = False
    ) -> "Task":
        """Of a panel as read, at the longest horizon.

        `where` leads a key in a message, and `separate` series share no clock.
        """
        horizon = max(problem.horizons)
        require_rows_for(name, int(np.diff(source.spans).max()), horizon, problem.lookback)
        roles = Roles.of(source, problem, where, separate)
        source = replace(source, exclude=problem.exclude)
        panel = with_roles(source, roles, horizon)
        # A plan bears on the forecast alone. Without it here, a new plan retrains nothing and makes no new version.
        panel = panel.until(panel.rows)
        _require_values(panel, problem, name)
        require_likes(panel, roles, problem.like, where)
        if isinstance(problem.groups, dict):
            group_positions(problem.groups, panel.names, f"{where}groups")
        split = None
        if problem.split:
            order = np.argsort(variables_of(source, panel.parts))
            split = FixedSplit.of(panel, problem.split, order, problem.split_lookback, name)
        card = _card(source, panel, roles, problem)
        return cls(
            name,
            panel,
            card,
            problem.refit,
            problem.score == "last_step",
            problem.mape,
            split,
            problem.budget_seconds,
        )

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

    @cached_property
    def shape(self) -> DataShape:
        """The evidence comes from before the newest cutoff, so it stays the same for as many nights as that does."""
        gain = 0.0 if self.split else neighbour_gain(self.panel, self.folds[-1].cutoff)
        return DataShape(len(self.panel.names), gain, self.split is not None)

    @property
    def seconds_for_a_model(self) -> float:
        """A third of the budget, since three of the default models are costly.

        A fixed share keeps each model's fit the same, whichever others are listed.
        """
        return self.budget / 3

    @cached_property
    def real(self) -> Panel:
        """What forecasts are scored against."""
        return as_it_happened(self.panel)

    @cached_property
    def cleaned(self) -> Panel:
        """What a refit reads."""
        return clean(self.panel)

    @cached_property
    def folds(self) -> list[Fold]:
        if self.panel.horizon in self.given_folds:
            return self.given_folds[self.panel.horizon]
        if self.split:
            return split_folds(self.panel, self.split)
        # Under ten minutes, the backtest shrinks with the budget. A hierarchy's levels need their series.
        sample = 1.0 if self.card.hierarchy else np.clip(self.budget / 600, 0.2, 1)
        return folds_of(self.real, sample)

    def error_scale(self, windows: WindowSet) -> np.ndarray:
        """(B,): the unit of the errors, for windows that are in no fold."""
        return self.split.scaler.scale[windows.variables] if self.split else error_scale(self.real, windows)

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
        return fingerprint(
            self.card.to_json(), self.refit, self.last_step_only, self.mape, edges, self.budget
        )


def _require_values(panel: Panel, problem: Problem, name: str) -> None:
    most = int(np.isfinite(panel.values).sum(1)[panel.is_target].max())
    if most < LEAST_VALUES:
        outside = " outside the excluded periods" if problem.exclude else ""
        raise UserError(
            f"{name} has no target with {LEAST_VALUES} observed values{outside}; the most is {most}."
        )


def _card(source: Panel, panel: Panel, roles: Roles, problem: Problem) -> DataCard:
    names = np.array(panel.names, object)
    has_been_negative = np.fmin.reduce(panel.values, 1) < 0
    end = [panel.label(panel.rows - 1)]
    return DataCard(
        roles=roles,
        frequency=source.clock.frequency,
        timezone=source.clock.zone,
        read_options=source.read_options,
        words=source.words,
        targets=names[panel.is_target].tolist(),
        signed=names[panel.is_target & has_been_negative].tolist(),
        ranges={pattern: rule.model_dump(mode="json") for pattern, rule in problem.validation.ranges.items()},
        quantiles=problem.quantiles,
        fingerprint=rows_fingerprint(without_plan(source, problem.inputs)),
        trained_until=end,
        seen_until=end,
        exclude=problem.exclude,
        events=source.events,
        id_columns=problem.id_columns,
        hierarchy=problem.hierarchy,
        like=problem.like,
    )
