"""A forecast as one distribution over all series and steps, and sample paths from it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pipeline.data.keys import with_id_columns
from pipeline.data.labels import times_at
from pipeline.data.panel import Panel
from pipeline.data.roles import Roles
from pipeline.errors import UserError
from pipeline.forecasting.copula import Dependence
from pipeline.forecasting.marginals import values_at
from pipeline.predictors.base import MEDIAN, Prediction

TOO_OLD = (
    "an earlier release stored this model, without a record of how its errors go together. "
    "A new fit, or the next version in a project, has one."
)
_MOST_SAMPLED_ROWS = 200_000_000


@dataclass(frozen=True)
class Joint:
    """The B series that are forecast, in the order of their rows and in the user's units."""

    panel: Panel
    roles: Roles
    variables: np.ndarray
    ids: pd.Index
    prediction: Prediction
    bounds: np.ndarray
    """(2, B): the least and the greatest value, which may be infinite."""
    dependence: Dependence | None = None
    """None for a model of an earlier format."""
    quantiles: list[float] = field(default_factory=list)
    hierarchy: list[list[str]] = field(default_factory=list)
    id_columns: bool = False
    beside: dict[str, np.ndarray] = field(default_factory=dict)
    """Further columns (B, H) that are added up as the forecast is."""
    actuals: np.ndarray | None = None
    """The panel's values with those that `exclude` has left out, which a period that has begun still counts."""
    level_shares: np.ndarray | None = None
    """(B,): the share of a new series' variance that comes from its unknown level, and so is the same at each step."""

    def distances(self, count: int, seed: int) -> Iterator[tuple[slice, np.ndarray]]:
        """Paths (b, H, count) as distances from the medians, for a few of the series at a time."""
        assert self.dependence and self.prediction.quantiles is not None
        random, quantiles = np.random.default_rng(seed), self.prediction.quantiles
        low, high = (self.bounds[..., None] - quantiles[..., MEDIAN]).astype(np.float32)[..., None]
        for part, scores in self.dependence.scores(self.panel, self.roles, self.variables, count, random):
            if self.level_shares is not None and self.level_shares[part].any():
                shares = self.level_shares[part, None, None].astype(np.float32)
                levels = random.standard_normal((len(scores), 1, count), np.float32)
                scores = np.sqrt(1 - shares) * scores + np.sqrt(shares) * levels
            yield part, values_at(quantiles[part], scores).clip(low[part], high[part])


def with_keys(rows: pd.DataFrame, joint: Joint, by: Sequence[str] | None = None) -> pd.DataFrame:
    """The rows with the user's own columns after `unique_id`, if `id_columns` asks for them: those that the rows are
    sums `by`, or else the id columns."""
    if not joint.id_columns or not (joint.roles.id_columns if by is None else by):
        return rows
    keyed = with_id_columns(rows, joint.panel, joint.roles, by)
    keyed.attrs = rows.attrs
    return keyed


def sample_rows(joint: Joint, count: int, seed: int) -> pd.DataFrame:
    """`unique_id`, `ds`, `sample` and `value`."""
    for name, given, least in (("n", count, 1), ("seed", seed, 0)):
        if not isinstance(given, int | np.integer) or isinstance(given, bool) or given < least:
            raise UserError(f"{name}: {given!r} should be a whole number of {least} or more.")
    if joint.dependence is None or joint.prediction.quantiles is None:
        raise UserError(f"there are no sample paths, since {TOO_OLD}")
    panel, cells = joint.panel, joint.prediction.mean.size
    if cells * int(count) > _MOST_SAMPLED_ROWS:
        raise UserError(
            f"n: {count:,} paths of {cells:,} values pass the limit of {_MOST_SAMPLED_ROWS:,} rows. "
            "Draw fewer at a time, each time with another seed, or let `by` and `every` add them up."
        )
    values = np.repeat(joint.prediction.quantiles[..., MEDIAN, None], count, -1)
    for part, distances in joint.distances(count, seed):
        values[part] = (values[part] + distances).clip(*joint.bounds[:, part, None, None])
    times = times_at(panel, joint.variables[:, None], panel.rows + np.arange(panel.horizon))
    return pd.DataFrame(
        {
            "unique_id": joint.ids.repeat(panel.horizon * count),
            "ds": times.repeat(count),
            "sample": np.tile(np.arange(count), cells),
            "value": values.ravel(),
        }
    )
