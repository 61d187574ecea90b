"""A bundle of format 1 as a `Model`."""

from collections.abc import Callable
from typing import Any

from pipeline.config.source import ReadOptions
from pipeline.config.training import RunSpec
from pipeline.data.table import Table
from pipeline.forecasting.first_format.bundle import FirstBundle
from pipeline.forecasting.first_format.predict import forecast_first
from pipeline.forecasting.model import Forecast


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
        return Forecast(*forecast_first(self, table), self.val_mse)
