"""What the API, the stages and the service need of a trained model, whatever its format."""

from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from pipeline.config.training import RunSpec
from pipeline.data.table import Table
from pipeline.forecasting.joint import Joint


class Forecast(NamedTuple):
    """The rows, and what their errors will be judged by once the real values come."""

    rows: pd.DataFrame
    """`attrs["notes"]` has all that the user should know. `attrs["alerts"]` repeats the notes that need action."""
    scale: np.ndarray
    """By row: the unit of its error."""
    val_mse: float
    """The MSE to expect in that unit."""
    joint: Joint
    """The series' forecasts as one distribution, from which sums and sample paths come."""


class Model(Protocol):
    """A trained model, whichever release stored it."""

    @property
    def model(self) -> str:
        """The name of its entry under `models`."""

    @property
    def horizon(self) -> int: ...

    @property
    def frequency(self) -> str | None: ...

    @property
    def known(self) -> list[str]:
        """The columns that it needs over the horizon."""

    @property
    def specs(self) -> list[RunSpec]:
        """The models that competed, for a new fit."""

    def arguments(self) -> dict[str, Any]:
        """The arguments of `Forecaster` that give its columns their roles."""

    def read(self, read: Any) -> Table:
        """Later rows as its own were read. `read` is `read_frame` or `read_source`, with the source given."""

    def forecast(self, table: Table, future: Table | None = None, plan: Any = None) -> Forecast:
        """The steps after the last observed target. Known inputs come from `future`, else from the table, and only
        then from `plan`, a function that reads them."""

    def save(self, folder: Path) -> None: ...
