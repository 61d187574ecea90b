"""From a bundle and a table to dated future rows in the user's units, with bands and quantiles."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pipeline.config.exclusions import exclusion_columns
from pipeline.config.source import ReadOptions
from pipeline.config.training import RunSpec
from pipeline.data.future import holes_in_plan, newcomers_of, with_future
from pipeline.data.labels import names_of, times_at, unique_ids
from pipeline.data.panel import Panel, WindowSet
from pipeline.data.reclocking import on_model_clock
from pipeline.data.table import Table
from pipeline.errors import NightcastError, UserError
from pipeline.forecasting import notes as wording
from pipeline.forecasting.bundle import Bundle
from pipeline.forecasting.joint import Joint, with_keys
from pipeline.forecasting.launches import with_launches
from pipeline.forecasting.model import Forecast
from pipeline.forecasting.sums import with_upper_levels
from pipeline.predictors.base import Prediction
from pipeline.predictors.quantiles import forecast_columns, within

Plan = Callable[[], Table]


class Outlook(NamedTuple):
    """A forecast as arrays, before it becomes rows."""

    bundle: Bundle
    """With the roles that fit this table."""
    table: Table
    panel: Panel
    windows: WindowSet
    """One for each variable that is forecast."""
    prediction: Prediction
    """Of the panel's values, to which `panel.offsets` have been added."""
    notes: list[str]
    alerts: list[str]
    """Those of the notes that need action."""
    alert_kinds: dict[str, str]
    """By an alert's text: `plan`, `unseen` or `member`."""
    level_shares: np.ndarray
    """As `Joint.level_shares`."""


@dataclass(frozen=True)
class BundleModel:
    """A bundle of format 2 or later, as a `Model`."""

    bundle: Bundle

    @property
    def model(self) -> str:
        return self.bundle.model

    @property
    def horizon(self) -> int:
        return self.bundle.horizon

    @property
    def frequency(self) -> str | None:
        return self.bundle.data.frequency

    @property
    def known(self) -> list[str]:
        return self.bundle.data.roles.known

    @property
    def specs(self) -> list[RunSpec]:
        return self.bundle.competitors or [member.spec for member in self.bundle.members]

    def arguments(self) -> dict[str, Any]:
        card, roles = self.bundle.data, self.bundle.data.roles
        holidays = {"column": roles.holiday_column} if roles.holiday_column else roles.holidays
        settings = {key: getattr(roles, key) for key in ("targets", "known", "static", "season")}
        settings |= {"exclude": card.exclude, "id_columns": card.id_columns}
        settings |= {"hierarchy": card.hierarchy, "like": card.like}
        return settings | {"holidays": holidays, "quantiles": card.quantiles, "ranges": card.ranges}

    def read(self, read: Callable[..., Table]) -> Table:
        card = self.bundle.data
        keep = card.roles.measured if len(card.roles.measured) < 1000 else []
        inputs = list(dict.fromkeys([*card.roles.inputs, *exclusion_columns(card.exclude)]))
        return read(inputs, keep, like=ReadOptions.model_validate(card.read_options), words=card.words)

    def forecast(self, table: Table, future: Table | None = None, plan: Plan | None = None) -> Forecast:
        found = outlook(self.bundle, table, future, plan)
        scale = found.bundle.error_scale(found.panel, found.windows)
        joint = joint_of(found)
        rows = with_keys(with_upper_levels(rows_of(found), joint), joint)
        # The upper levels come first. They are sums, which monitoring does not judge.
        scale = np.r_[np.full(len(rows) - joint.prediction.mean.size, np.nan), scale.repeat(self.horizon)]
        return Forecast(rows, scale, self.bundle.backtest["mse"], joint)

    def save(self, folder: Path) -> None:
        self.bundle.save(folder)


def outlook(bundle: Bundle, table: Table, future: Table | None = None, plan: Plan | None = None) -> Outlook:
    """Forecast the steps after the last observed target. `plan` is read only if a known input has a hole."""
    card, told = replace(bundle.data, roles=bundle.data.roles.for_several(table)), len(table.warnings)
    bundle, roles = replace(bundle, data=card), card.roles
    table = on_model_clock(table, card.frequency, card.timezone)
    table = table if future is None else with_future(table, future, roles, like=card.like)
    panel = card.panel(table, bundle.horizon)
    if plan and any(np.isnan(column.values[:, panel.rows :]).any() for column in panel.known):
        planned = plan()
        try:
            table = replace(with_future(table, planned, roles, blanks_only=True), warnings=table.warnings)
            panel = card.panel(table, bundle.horizon)
        except UserError:  # the plan is for other series
            pass
    names = names_of(panel, roles)
    newcomers = newcomers_of(table, roles)
    variables, left_out = wording.what_to_forecast(
        panel, names, [*card.like, *(one["id"] for one in newcomers)]
    )
    if roles.bare_ids and table.id_type == "integer":
        variables = variables[np.argsort(names[variables].astype(float), kind="stable")]
    windows, holes = panel.latest(variables), holes_in_plan(panel, np.unique(panel.series[variables]))
    prediction, marks, faults = bundle.forecast(panel, windows)
    if not all(np.isfinite(cells).all() for cells in prediction if cells is not None):
        raise NightcastError(f"{bundle.model} gave a forecast that is not finite. Check the latest rows.")
    prediction = bundle.reconcile(prediction, panel, windows, marks)
    unseen, new_to_some = wording.on_unseen_inputs(panel, windows, names)
    by_kind = {"plan": holes, "unseen": unseen, "member": faults}
    kinds = {text: kind for kind, texts in by_kind.items() for text in texts}
    alerts = list(kinds)
    notes = [*table.warnings[told:], *left_out, *wording.on_marks(panel, marks, names), *alerts, *new_to_some]
    notes += wording.on_zero_runs(panel, variables, names)
    notes += wording.on_members(bundle, panel, windows, names)
    panel, variables, prediction, shares, launches = with_launches(
        bundle, panel, variables, prediction, newcomers
    )
    return Outlook(
        bundle, table, panel, panel.latest(variables), prediction, notes + launches, alerts, kinds, shares
    )


def joint_of(found: Outlook) -> Joint:
    """The series' forecasts in the user's units, with how their errors go together."""
    card, panel, variables = found.bundle.data, found.panel, found.windows.variables
    as_integers = found.table.id_type == "integer" or (card.roles.integer_ids and not found.table.parts)
    (mean, quantiles), offsets = found.prediction, panel.offsets[variables, None]
    assert quantiles is not None
    bounds = card.bounds(panel)[:, variables]
    return Joint(
        panel=panel,
        roles=card.roles,
        variables=variables,
        ids=unique_ids(panel, card.roles, variables, as_integers),
        prediction=within(Prediction(mean - offsets, quantiles - offsets[..., None]), *bounds[..., None]),
        bounds=np.where(np.isnan(bounds), [[-np.inf], [np.inf]], bounds),
        dependence=found.bundle.dependence,
        quantiles=card.quantiles,
        hierarchy=card.hierarchy,
        id_columns=card.id_columns,
        actuals=_with_excluded(found),
        level_shares=found.level_shares,
    )


def _with_excluded(found: Outlook) -> np.ndarray | None:
    panel = found.panel
    if panel.excluded is None or not panel.excluded.any():
        return None
    whole, values = (
        found.bundle.data.panel(replace(found.table, exclude=[]), panel.horizon),
        panel.values.copy(),
    )
    own = slice(len(whole.names))  # new series come after these
    values[own] = np.where(
        panel.excluded[own], whole.values - whole.offsets[:, None] + panel.offsets[own, None], values[own]
    )
    return values


def rows_of(found: Outlook) -> pd.DataFrame:
    """`unique_id`, `ds`, `forecast`, the bands and any quantiles."""
    card, panel, table, variables = found.bundle.data, found.panel, found.table, found.windows.variables
    as_integers = table.id_type == "integer" or (card.roles.integer_ids and not table.parts)
    (low, high), offsets = card.bounds(panel)[:, variables, None], panel.offsets[variables, None]
    columns = forecast_columns(found.prediction, card.quantiles)
    rows = pd.DataFrame(
        {
            "unique_id": unique_ids(panel, card.roles, variables, as_integers).repeat(panel.horizon),
            "ds": times_at(panel, variables[:, None], panel.rows + np.arange(panel.horizon)),
            **{name: np.fmin(np.fmax(cells - offsets, low), high).ravel() for name, cells in columns.items()},
        }
    )
    rows.attrs = {"notes": found.notes}
    if found.alerts:
        rows.attrs |= {"alerts": found.alerts, "alert_kinds": found.alert_kinds}
    return rows
