"""What the check of a delivery knows besides its rows."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pipeline.config.dataset import Problem
from pipeline.data.arranging import with_roles
from pipeline.data.extent import named
from pipeline.data.panel import Panel, ticks_of
from pipeline.data.roles import Roles
from pipeline.errors import UserError


@dataclass(frozen=True)
class Expected:
    """All that the check knows besides the two panels."""

    problem: Problem
    separate: bool = False
    """Whether the series share no clock."""
    issued: pd.DataFrame | None = None
    """The last forecast: `unique_id`, `ds` and `forecast` as it was handed out, with one row for each id and step."""
    columns_are_ruled: bool = False
    """Whether the user's own rule for columns decides what a series that is gone means."""

    @property
    def inputs(self) -> Sequence[str]:
        return self.problem.inputs

    @property
    def known(self) -> Sequence[str]:
        return self.problem.known

    @property
    def horizon(self) -> int:
        return max(self.problem.horizons)

    def is_measured(self, panel: Panel) -> np.ndarray:
        """(N,): the targets and the past inputs."""
        return ~named(panel, self.inputs)

    def with_targets(self, panel: Panel) -> Panel:
        """The panel as read, with `is_target` set. Targets that name nothing stand for all that is measured."""
        is_measured = self.is_measured(panel)
        is_target = is_measured & named(panel, self.problem.targets or ())
        if not is_target.any():
            is_target = is_measured
        # A new panel would work out its ticks again, which for series of many periods are as large as its values.
        return panel if (is_target == panel.is_target).all() else replace(panel, is_target=is_target)

    def arranged(self, panel: Panel) -> Panel | None:
        """The panel as models will read it, with its inputs and exclusions. None if `prepare` will refuse it."""
        with suppress(UserError):
            roles = Roles.of(panel, self.problem, "", self.separate)
            return with_roles(replace(panel, exclude=self.problem.exclude), roles, self.horizon)
        return None

    def issued_for(self, panel: Panel, variables: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The forecast of each of these cells, or NaN."""
        if self.issued is None:
            return np.full(len(rows), np.nan)
        issued_variables = self.issued["unique_id"].astype(str).map(panel.by_unique_id())
        cells = pd.MultiIndex.from_arrays([issued_variables, ticks_of(pd.Index(self.issued["ds"]))])
        forecasts = self.issued["forecast"].set_axis(cells)[issued_variables.notna().to_numpy()]
        wanted = pd.MultiIndex.from_arrays([variables, panel.ticks_at(variables, rows)])
        return forecasts[~forecasts.index.duplicated()].reindex(wanted).to_numpy()
