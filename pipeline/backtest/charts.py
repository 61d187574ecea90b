"""The tables that `dvc plots` draws with the template .dvc/plots/lines.json: `chart`, `line`, `step` and `value`."""

from pathlib import Path

import numpy as np
import pandas as pd

from pipeline.backtest.leaderboard import Selection
from pipeline.files import write_text
from pipeline.io.forecast_files import as_csv

_MOST_SERIES = 3


def write_charts(selection: Selection, folder: Path, name: str) -> None:
    """Each model's error by step, the networks' loss curves, and the challenger's forecasts against the actuals."""
    tables = {"errors": _errors(selection), "losses": _losses(selection), "forecasts": _forecasts(selection)}
    for topic, lines in tables.items():
        if lines:
            write_text(folder / f"{name}_{topic}.csv", as_csv(pd.concat(lines, ignore_index=True).dropna()))


def _line(
    chart: str, line: str, steps: np.ndarray | pd.Series, values: np.ndarray | pd.Series
) -> pd.DataFrame:
    return pd.DataFrame({"chart": chart, "line": line, "step": steps, "value": values})


def _errors(selection: Selection) -> list[pd.DataFrame]:
    lines = []
    for model, scores in selection.scores.items():
        errors = np.array(scores["by_step"]["mse"], float)
        lines.append(_line("MSE by step ahead", model, np.arange(1, len(errors) + 1), errors))
    return lines


def _losses(selection: Selection) -> list[pd.DataFrame]:
    lines = []
    for model, recipe in selection.entrants.items():
        member = recipe.members[0]
        if member.spec.model == model and member.fits[-1].history:
            epochs = pd.DataFrame(member.fits[-1].history)
            lines.append(_line("training loss by epoch", model, epochs["epoch"], epochs["train_loss"]))
            lines.append(_line("validation loss by epoch", model, epochs["epoch"], epochs["val_loss"]))
    return lines


def _forecasts(selection: Selection) -> list[pd.DataFrame]:
    """The latest whole window of the largest series, after its history. Step 1 is the first that is forecast."""
    recipe = selection.challenger.recipe
    backtest = recipe.backtest
    horizon = backtest.panel.horizon
    windows = pd.DataFrame({"variable": backtest.windows.variables, "origin": backtest.windows.origins})
    windows["size"] = np.abs(np.where(backtest.scored, backtest.actual, 0)).sum(1)
    windows["filled"] = backtest.counts
    latest = windows.sort_values(["filled", "origin"]).drop_duplicates("variable", keep="last")
    lines = []
    for window in latest.nlargest(_MOST_SERIES, "size").index:
        series = backtest.panel.names[backtest.windows.variables[window]]
        actual = np.r_[backtest.past[window, -3 * horizon :], backtest.actual[window]]
        steps = np.arange(horizon - len(actual), horizon) + 1
        lines.append(_line(series, "actual", steps, actual))
        lines.append(_line(series, recipe.model, steps[-horizon:], recipe.forecast.mean[window]))
    return lines
