"""A forecast as a matplotlib figure."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pipeline.backtest.accuracy import MODEL_FORECAST
from pipeline.data.keys import UNIQUE_ID, SeriesKeys
from pipeline.data.panel import Panel
from pipeline.errors import UserError, count, suggestion
from pipeline.forecasting.model import Forecast
from pipeline.forecasting.past import first_row_shown, one_after_another
from pipeline.predictors.quantiles import BANDS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BY_DEFAULT, _MOST = 6, 48
_INK, _BLUE, _ORANGE = "#1b2233", "#2563eb", "#e8710a"


def plot_forecast(found: Forecast, backtest: pd.DataFrame | None, ids: Any) -> "Figure":
    """A chart for each of the `ids`; by default for the largest series."""
    from matplotlib import pyplot

    forecast, panel = found.rows, found.joint.panel
    by_name = forecast.groupby(forecast[UNIQUE_ID].astype(str), sort=False).indices
    names = _chosen(forecast, ids)
    past = None if backtest is None else one_after_another(backtest, panel)
    keys, columns = SeriesKeys(panel, found.joint.roles), 1 + (len(names) > 3)
    lines = -(-len(names) // columns)
    size = (9 if columns == 1 else 12, 0.9 + 2.3 * lines)
    figure, grid = pyplot.subplots(lines, columns, figsize=size, squeeze=False, layout="constrained")
    for axes, name in zip(grid.flat, names, strict=False):
        variables = keys.matching({UNIQUE_ID: name})
        _draw(axes, forecast.iloc[by_name[name]], past, panel, variables[panel.is_target[variables]])
        axes.set_title(name, loc="left", fontsize="medium", parse_math=False)
    for unused in grid.flat[len(names) :]:
        unused.remove()
    handles = {
        label: one
        for axes in figure.axes
        for one, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=len(handles), frameon=False)
    if ids is None and len(names) < len(every := _sizes(forecast)):
        figure.suptitle(f"The {len(names)} largest of {count(len(every), 'series')}", fontsize="medium")
    if (
        "inline" in pyplot.get_backend()
    ):  # a notebook would show it twice: as the cell's figure and as its result
        pyplot.close(figure)
    return figure


def _sizes(forecast: pd.DataFrame) -> pd.Series:
    rows = forecast[forecast["level"] == "series"] if "level" in forecast else forecast
    return rows["forecast"].abs().groupby(rows[UNIQUE_ID].astype(str), sort=False).sum()


def _chosen(forecast: pd.DataFrame, ids: Any) -> list[str]:
    if ids is None:
        return _sizes(forecast).nlargest(_BY_DEFAULT).index.tolist()
    names = list(dict.fromkeys(map(str, ids if pd.api.types.is_list_like(ids) else [ids])))
    present = dict.fromkeys(map(str, forecast[UNIQUE_ID].unique()))
    if absent := [name for name in names if name not in present]:
        raise UserError(f"ids: there is no forecast of {absent[0]!r}. {suggestion(absent[0], present)}")
    if not 0 < len(names) <= _MOST:
        raise UserError(f"ids: name between 1 and {_MOST} series, not {len(names):,}.")
    return names


def _draw(
    axes: "Axes", rows: pd.DataFrame, past: pd.DataFrame | None, panel: Panel, variables: np.ndarray
) -> None:
    """Several variables are those of a hierarchy's sum."""
    from matplotlib import dates

    if len(variables):
        start = min(first_row_shown(panel, variable) for variable in variables.tolist())
        times = panel.timeline(variables[0])[start : panel.rows]
        actual = pd.DataFrame(panel.values[variables, start:] - panel.offsets[variables, None]).sum(
            min_count=1
        )
        axes.plot(times, actual, color=_INK, linewidth=1, label="actual")
    if len(variables) == 1 and past is not None:
        own = past[past["variable"] == variables[0]].set_index("row").reindex(range(start, panel.rows))
        if own["forecast"].notna().any():
            axes.plot(times, own["forecast"], color=_ORANGE, linewidth=1, label="past forecasts")
    if (
        len(variables)
        and panel.excluded is not None
        and (excluded := panel.excluded[variables, start:].any(0)).any()
    ):
        height = axes.get_xaxis_transform()
        axes.fill_between(
            times, 0, 1, excluded, color=_INK, alpha=0.08, lw=0, transform=height, label="excluded"
        )
    ahead, marker = pd.Index(rows["ds"]), "o" if len(rows) == 1 else None
    axes.plot(ahead, rows["forecast"], color=_BLUE, marker=marker, label="forecast")
    if MODEL_FORECAST in rows and not rows[MODEL_FORECAST].equals(rows["forecast"]):
        axes.plot(ahead, rows[MODEL_FORECAST], ":", color=_BLUE, marker=marker, label="before adjustments")
    for level, alpha in zip(BANDS, (0.25, 0.12), strict=True):
        ends = (ahead, rows[f"lo_{level}"], rows[f"hi_{level}"])
        draw, width = (axes.vlines, 8) if marker else (axes.fill_between, 0)
        draw(*ends, color=_BLUE, alpha=alpha, linewidth=width, label=f"{level}% band")
    if isinstance(ahead, pd.DatetimeIndex):
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(axes.xaxis.get_major_locator(), ahead.tz))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", alpha=0.25)
