"""A bundle of format 1 as a `Model`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pipeline.config.dataset import Problem
from pipeline.config.source import ReadOptions
from pipeline.config.training import RunSpec
from pipeline.data.arranging import panel_of
from pipeline.data.roles import Roles
from pipeline.data.table import Table
from pipeline.forecasting.first_format.bundle import FirstBundle
from pipeline.forecasting.first_format.predict import forecast_first
from pipeline.forecasting.joint import Joint
from pipeline.forecasting.model import Forecast
from pipeline.predictors.base import Prediction


class FirstModel(FirstBundle):
    """That format had no known inputs."""

    @property
    def frequency(self) -> str | None:
        return self.data.frequency

    @property
    def known(self) -> list[str]:
        return []

    @property
    def specs(self) -> list[RunSpec]:
        return [member.spec for _, member in self.members]

    def arguments(self) -> dict[str, Any]:
        return {"targets": self.data.targets}

    def read(self, read: Callable[..., Table]) -> Table:
        return read(like=ReadOptions(kind=self.data.kind))

    def forecast(self, table: Table, future: Table | None = None, plan: Any = None) -> Forecast:
        rows, scale = forecast_first(self, table)
        return Forecast(rows, scale, self.val_mse, self._joint(table, rows))

    def _joint(self, table: Table, rows: pd.DataFrame) -> Joint:
        """The means alone, which is enough for sums with no bands."""
        table, names = self.data.conform(table), rows["unique_id"][:: self.horizon].tolist()
        roles = replace(Roles.of(table, Problem(horizons=[self.horizon]), separate=True), as_read=True)
        by_name = dict(zip(table.names, map(roles.name_of, roles.parts_of(table)), strict=True))
        roles = replace(roles, targets=[by_name[name] for name in names])
        panel, means = (
            panel_of(table, roles, self.horizon),
            rows["forecast"].to_numpy().reshape(len(names), -1),
        )
        variables = pd.Index(panel.names).get_indexer(roles.targets)
        bounds = np.repeat([[-np.inf], [np.inf]], len(names), 1)
        return Joint(panel, roles, variables, pd.Index(names), Prediction(means), bounds)
