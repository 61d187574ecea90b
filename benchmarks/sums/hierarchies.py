"""Two public hierarchies, beside statsforecast's AutoETS reconciled by hierarchicalforecast.

    python -m benchmarks.sums.hierarchies --peer-python PYTHON [--page docs/results.md]

PYTHON is of an environment with hierarchicalforecast==1.2.1 and statsforecast. Each contender is fitted anew before
each of the last three horizons. A level's score is twice the pinball loss, averaged over the quantiles 0.1 to 0.9, over
the sum of its actuals. The data is that of Rangapuram et al. (ICML 2021).
"""

import argparse
import json
import subprocess
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.accuracy import LEVELS, data_folder
from benchmarks.pages import publish, table

WINDOWS = 3
QUANTILES = [f"q_{level}" for level in LEVELS]


class Hierarchy(NamedTuple):
    horizon: int
    season: int
    frequency: str
    levels: list[list[str]]


SETS = {
    "tourism_quarterly": Hierarchy(4, 4, "QE", [[], ["purpose"], ["purpose", "state"]]),
    "labour": Hierarchy(12, 12, "MS", [[], ["state"], ["state", "sex"]]),
}


def windows(name: str, earlier: int = 0) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    """The rows before each cut, and every node's values after it. `earlier` skips that many of the last horizons."""
    rows, own = pd.read_csv(data_folder() / f"hierarchies/{name}.csv.gz", parse_dates=["date"]), SETS[name]
    dates, nodes = np.sort(rows["date"].unique()), [rows.assign(unique_id=rows["id"], level="series")]
    for columns in own.levels:
        names = (
            rows[columns].apply(lambda column: f"{column.name}=" + column).agg("/".join, axis=1)
            if columns
            else "total"
        )
        nodes.append(rows.assign(unique_id=names, level="/".join(columns) or "total"))
    actual = (
        pd.concat(nodes)
        .rename(columns={"date": "ds"})
        .groupby(["level", "unique_id", "ds"], as_index=False)["y"]
        .sum()
    )
    for back in range(earlier + WINDOWS, earlier, -1):
        ahead = dates[-back * own.horizon :][: own.horizon]
        yield rows[rows["date"] < ahead[0]], actual[actual["ds"].isin(ahead)]


def score(actual: pd.DataFrame, forecast: pd.DataFrame) -> float:
    both = actual.merge(forecast[["unique_id", "ds", *QUANTILES]], "left", on=["unique_id", "ds"])
    missed = both[["y"]].to_numpy() - both[QUANTILES].to_numpy()
    assert np.isfinite(missed).all()
    sums = (
        both.assign(loss=2 * (missed * (np.array(LEVELS) - (missed < 0))).mean(1))
        .groupby("level")[["loss", "y"]]
        .sum()
    )
    return float((sums["loss"] / sums["y"]).mean())


def ours(name: str, past: pd.DataFrame, preset: str) -> dict[str, pd.DataFrame]:
    from nightcast import Forecaster

    own, static = SETS[name], [column for column in past if column not in ("id", "date", "y")]
    forecaster = Forecaster(own.horizon, static=static, hierarchy=own.levels, quantiles=LEVELS, preset=preset)
    return {f"nightcast, `{preset}`": forecaster.fit(past, id="id").predict()}


def peers(name: str, past: pd.DataFrame) -> dict[str, pd.DataFrame]:
    from hierarchicalforecast.core import HierarchicalReconciliation
    from hierarchicalforecast.methods import BottomUp, MinTrace
    from hierarchicalforecast.utils import aggregate
    from statsforecast import StatsForecast
    from statsforecast.models import AutoETS

    own, widths = SETS[name], [20, 40, 60, 80]
    finest = own.levels[-1]
    rows = past.rename(columns={"date": "ds"}).assign(
        total="total", **{one: f"{one}=" + past[one] for one in finest}
    )
    history, summing, tags = aggregate(rows, [["total", *level] for level in [*own.levels, [*finest, "id"]]])
    model = StatsForecast([AutoETS(season_length=own.season)], own.frequency)
    base = model.forecast(own.horizon, history, level=widths, fitted=True)
    methods = {
        "bottom-up": BottomUp(),
        "MinT, shrunk": MinTrace("mint_shrink"),
        "MinT, WLS": MinTrace("wls_var"),
    }
    found = {}
    for label, method in methods.items():
        for bands in ("normality", "bootstrap"):
            result = HierarchicalReconciliation([method]).reconcile(
                base, summing, tags, model.forecast_fitted_values(), level=widths, intervals_method=bands
            )
            centre = min((column for column in result if column.startswith("AutoETS/")), key=len)
            columns = [
                *(f"{centre}-lo-{one}" for one in widths[::-1]),
                centre,
                *(f"{centre}-hi-{one}" for one in widths),
            ]
            names = [
                one.rpartition("/")[2] if one in summing else one.removeprefix("total/")
                for one in result["unique_id"]
            ]
            found[f"hierarchicalforecast: {label}, {bands}"] = (
                result[columns].set_axis(QUANTILES, axis=1).assign(unique_id=names, ds=result["ds"])
            )
    return found


def scores(contender: str) -> dict[str, dict[str, float]]:
    """By set, and then by method."""
    found = {}
    for name in SETS:
        by_window = [
            {
                method: score(actual, forecast)
                for method, forecast in (
                    peers(name, past) if contender == "peer" else ours(name, past, contender)
                ).items()
            }
            for past, actual in windows(name)
        ]
        found[name] = pd.DataFrame(by_window).mean().to_dict()
    return found


def report(arguments: argparse.Namespace) -> Iterator[str]:
    command = [arguments.peer_python, "-m", "benchmarks.sums.hierarchies", "--peer-only"]
    peer = pd.DataFrame(json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout))
    results = pd.concat([peer, *(pd.DataFrame(scores(preset)) for preset in arguments.presets)])
    rows = (
        [method, *(f"{own[name]:.4f} ({own[name] / peer[name].min() - 1:+.1%})" for name in SETS)]
        for method, own in results.iterrows()
    )
    yield from table(["score, and against the peer's best", *(f"`{name}`" for name in SETS)], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--peer-python", default="python", help="an interpreter that has hierarchicalforecast"
    )
    parser.add_argument("--presets", nargs="*", default=["fast", "default"])
    parser.add_argument("--peer-only", action="store_true", help="print the peer's scores as JSON")
    parser.add_argument("--page", type=Path, help="a page of the manual to bring up to date")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.peer_only:
        print(json.dumps(scores("peer")))
    else:
        publish(report(arguments), "benchmarks.sums.hierarchies", arguments.page)


if __name__ == "__main__":
    main()
