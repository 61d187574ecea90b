"""A forecast as a matplotlib figure, and what is drawn before it: its history, and past forecasts."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pipeline.data.keys import UNIQUE_ID, places_of
from pipeline.data.panel import Panel
from pipeline.errors import UserError, count, suggestion
from pipeline.forecasting.adjustments import MODEL_FORECAST
from pipeline.forecasting.forecast import Forecast
from pipeline.predictors.base import BANDS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CHARTS_BY_DEFAULT = 6
_MOST_CHARTS = 48
_LEAST_ROWS = 60
_MOST_ROWS = 1500
_INK = "#1b2233"
_BLUE = "#2563eb"
_ORANGE = "#e8710a"


def first_row_shown(panel: Panel, variable: int | None = None) -> int:
    """Six horizons or two seasons before the end, and for a variable not before its first value."""
    length = int(np.clip(max(6 * panel.horizon, 2 * panel.season), _LEAST_ROWS, _MOST_ROWS))
    start = max(panel.rows - length, 0)
    if variable is None:
        return start
    return max(start, int(np.r_[np.isfinite(panel.values[variable]), True].argmax()))


def one_after_another(rows: pd.DataFrame, panel: Panel) -> pd.DataFrame:
    """Of a backtest's rows, the fewest forecasts that leave no gap, with each row's `variable` and `row`."""
    variables, places = places_of(panel, rows)
    rows = rows.assign(variable=variables, row=places, origin=places - rows["step"] + 1)
    rows = rows[places >= first_row_shown(panel)]
    origins = np.unique(rows["origin"])
    chosen = [0]
    while chosen[-1] < len(origins) - 1 and origins[chosen[-1]] + panel.horizon < panel.rows:
        furthest = origins.searchsorted(origins[chosen[-1]] + panel.horizon, "right") - 1
        chosen.append(max(int(furthest), chosen[-1] + 1))
    rows = rows[rows["origin"].isin(origins[chosen[: len(origins)]])]
    return rows.sort_values(["variable", "row", "origin"]).drop_duplicates(["variable", "row"], keep="last")


def plot_forecast(forecast: Forecast, backtest: pd.DataFrame | None, ids: Any) -> "Figure":
    """A chart for each of the `ids`; by default for the largest series."""
    from matplotlib import pyplot

    panel = forecast.panel
    rows_by_name = forecast.rows.groupby(forecast.rows[UNIQUE_ID].astype(str), sort=False).indices
    if ids is None:
        sizes = pd.Series(np.abs(forecast.prediction.mean).sum(1), forecast.ids.astype(str))
        names = sizes.nlargest(_CHARTS_BY_DEFAULT).index.tolist()
    else:
        names = _checked_names(ids, rows_by_name)
    past = None if backtest is None else one_after_another(backtest, panel)
    n_columns = 2 if len(names) > 3 else 1
    n_lines = math.ceil(len(names) / n_columns)
    size = (9 if n_columns == 1 else 12, 0.9 + 2.3 * n_lines)
    figure, grid = pyplot.subplots(n_lines, n_columns, figsize=size, squeeze=False, layout="constrained")
    legend: dict[str, Any] = {}
    for axes, name in zip(grid.flat, names, strict=False):
        variables = forecast.keys.matching({UNIQUE_ID: name})
        _draw_history(axes, past, panel, variables[panel.is_target[variables]])
        _draw_forecast(axes, forecast.rows.iloc[rows_by_name[name]])
        axes.set_title(name, loc="left", fontsize="medium", parse_math=False)
        handles, labels = axes.get_legend_handles_labels()
        legend |= dict(zip(labels, handles, strict=True))
    for unused in grid.flat[len(names) :]:
        unused.remove()
    figure.legend(
        list(legend.values()), list(legend), loc="outside lower center", ncols=len(legend), frameon=False
    )
    if ids is None and len(names) < len(forecast.ids):
        figure.suptitle(
            f"The {len(names)} largest of {count(len(forecast.ids), 'series')}", fontsize="medium"
        )
    if "inline" in pyplot.get_backend():
        # A notebook would show it twice: as the cell's figure and as its result.
        pyplot.close(figure)
    return figure


def _checked_names(ids: Any, present: dict[str, Any]) -> list[str]:
    names = list(dict.fromkeys(map(str, ids if pd.api.types.is_list_like(ids) else [ids])))
    if absent := [name for name in names if name not in present]:
        raise UserError(f"ids: there is no forecast of {absent[0]!r}. {suggestion(absent[0], present)}")
    if not 0 < len(names) <= _MOST_CHARTS:
        raise UserError(f"ids: name between 1 and {_MOST_CHARTS} series, not {len(names):,}.")
    return names


def _draw_history(axes: "Axes", past: pd.DataFrame | None, panel: Panel, variables: np.ndarray) -> None:
    """Several variables are those of a hierarchy's sum."""
    if not len(variables):
        return
    start = min(first_row_shown(panel, variable) for variable in variables.tolist())
    times = panel.timeline(variables[0])[start : panel.rows]
    values = pd.DataFrame(panel.values[variables, start:] - panel.offsets[variables, None])
    axes.plot(times, values.sum(min_count=1), color=_INK, linewidth=1, label="actual")
    if len(variables) == 1 and past is not None:
        by_row = past[past["variable"] == variables[0]].set_index("row")["forecast"]
        forecasts = by_row.reindex(range(start, panel.rows))
        if forecasts.notna().any():
            axes.plot(times, forecasts, color=_ORANGE, linewidth=1, label="past forecasts")
    if panel.excluded is not None and (excluded := panel.excluded[variables, start:].any(0)).any():
        height = axes.get_xaxis_transform()
        axes.fill_between(
            times, 0, 1, excluded, color=_INK, alpha=0.08, lw=0, transform=height, label="excluded"
        )


def _draw_forecast(axes: "Axes", rows: pd.DataFrame) -> None:
    from matplotlib import dates

    times = pd.Index(rows["ds"])
    marker = "o" if len(rows) == 1 else None
    axes.plot(times, rows["forecast"], color=_BLUE, marker=marker, label="forecast")
    if MODEL_FORECAST in rows and not rows[MODEL_FORECAST].equals(rows["forecast"]):
        axes.plot(times, rows[MODEL_FORECAST], ":", color=_BLUE, marker=marker, label="before adjustments")
    draw_band = axes.vlines if marker else axes.fill_between
    for level, alpha in zip(BANDS, (0.25, 0.12), strict=True):
        ends = (times, rows[f"lo_{level}"], rows[f"hi_{level}"])
        draw_band(*ends, color=_BLUE, alpha=alpha, linewidth=8 if marker else 0, label=f"{level}% band")
    if isinstance(times, pd.DatetimeIndex):
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(axes.xaxis.get_major_locator(), times.tz))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", alpha=0.25)
