"""A project's production model, the rows and adjustments that it forecasts with, and keeping what it has issued."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from pipeline.config.dataset import Dataset
from pipeline.data.arranging import with_roles
from pipeline.data.cleaning import as_it_happened
from pipeline.data.panel import Panel
from pipeline.data.roles import Roles
from pipeline.data.sizes import error_scale
from pipeline.errors import UserError
from pipeline.files import check_format, read_json, remove, replacing, write_json
from pipeline.forecasting.adjustments import MODEL_FORECAST, REASON, Adjustment
from pipeline.forecasting.bundle import Bundle
from pipeline.forecasting.forecast import Forecast
from pipeline.migrations.bundles import load_bundle
from pipeline.migrations.tables import load_panel
from pipeline.monitoring import issued
from pipeline.project import Project
from pipeline.registry.store import PRODUCTION, STAGING, ModelVersions

ADJUSTMENTS_FORMAT = 1
_MOST_SHADOWS = 200


def production_bundle(store: ModelVersions, version: int | str = PRODUCTION) -> tuple[Bundle, int]:
    """The production model and its version; or those of another number or alias."""
    index = store.read()
    number = store.whole(index, store.number_of(index, version))["version"]
    return load_bundle(store.path(number)), number


def latest_rows(project: Project, dataset: str) -> Panel:
    """The last rows that passed validation, as read."""
    if not project.validated(dataset).exists():
        raise UserError(
            f"{dataset} has no validated data here. Use `nightcast run` or `dvc pull`, or give the rows: "
            "with --input, or as `history` over HTTP."
        )
    return load_panel(project.validated(dataset))


def latest_panel(project: Project, dataset: str, horizon: int) -> tuple[Panel, Roles]:
    """Those rows under the settings of the latest run, with no need of a model."""
    settings = Dataset.model_validate(project.planned_settings(dataset))
    source = latest_rows(project, dataset)
    roles = Roles.of(source, settings, f"datasets.{dataset}.", settings.separate)
    return with_roles(source, roles, horizon), roles


def stored_adjustments(project: Project, dataset: str) -> list[Adjustment] | None:
    """The list as the latest run read it, which the service and the commands apply too. None if there is no list."""
    file = project.adjustments(dataset)
    if not file.exists():
        return None
    content = read_json(file)
    check_format(content["format"], ADJUSTMENTS_FORMAT, str(file))
    return content["adjustments"]


def store_adjustments(file: Path, adjustments: list[Adjustment]) -> None:
    write_json(file, {"format": ADJUSTMENTS_FORMAT, "adjustments": adjustments})


def issue(
    store: ModelVersions,
    bundle: Bundle,
    version: int,
    source: Panel,
    adjustments: list[Adjustment] | None = None,
    as_shadow: bool = False,
) -> Forecast:
    """Forecast past the end of these rows, and keep a copy to score when the real values arrive.

    Monitoring judges the model, so the copy keeps the model's numbers, and has any adjusted ones beside them.
    """
    modelled = replace(bundle.forecast(source), version=version)
    agreed = modelled.adjusted(adjustments)
    is_adjusted = not np.array_equal(agreed.prediction.mean, modelled.prediction.mean)
    if adjustments is None or is_adjusted:
        kept = modelled.rows.copy()
    else:  # this spares drawing the paths of a hierarchy's sums twice
        kept = agreed.rows.drop(columns=[MODEL_FORECAST, REASON])
    real = as_it_happened(modelled.panel)
    scale = error_scale(real, real.latest(modelled.variables)).repeat(bundle.horizon)
    # A hierarchy's sums come first, and monitoring does not judge them.
    kept["scale"] = np.r_[np.full(len(kept) - len(scale), np.nan), scale]
    if is_adjusted:
        for name in agreed.rows.loc[:, "forecast":].columns.difference(
            ["level", MODEL_FORECAST, "version"], False
        ):
            kept[issued.AGREED + name] = agreed.rows[name]
    kept.attrs = {"format": issued.FORMAT, "val_mse": bundle.backtest["mse"]}

    end = kept["ds"].max()
    # Names sort by time, and a repeated forecast replaces its own copy.
    stamp = pd.Timestamp(end.asm8).strftime("%Y%m%dT%H%M%S") if source.clock.is_dated else f"{end:012d}"
    folder = store.shadows if as_shadow else store.folder / "issued"
    with replacing(folder / f"{stamp}-v{version:06d}.parquet") as draft:
        kept.to_parquet(draft, index=False, compression="zstd")
    return agreed


def has_shadow(store: ModelVersions) -> bool:
    """Whether a version is staged, and is not the one in production."""
    aliases = store.read().aliases
    return aliases.get(STAGING) not in (None, aliases.get(PRODUCTION))


def shadow_forecast(store: ModelVersions) -> pd.DataFrame | None:
    """The rows that the shadow last forecast, in the columns of an issued forecast. None if there are none."""
    if not has_shadow(store):
        return None
    files = store.shadows.glob(f"[0-9]*-v{store.read().aliases[STAGING]:06d}.parquet")
    latest_first = sorted(files, key=lambda file: file.stat().st_mtime_ns, reverse=True)
    return next(issued.issued_forecasts(store, quietly=True, files=latest_first), None)


def issue_shadow(store: ModelVersions, source: Panel) -> None:
    """Let the shadow forecast beside production. That is kept to be scored, and reaches no output."""
    if not has_shadow(store):
        return
    bundle, version = production_bundle(store, STAGING)
    issue(store, bundle, version, source, as_shadow=True)
    by_age = sorted(store.shadows.glob("[0-9]*.parquet"), key=lambda file: file.stat().st_mtime_ns)
    for file in by_age[:-_MOST_SHADOWS]:
        remove(file)
