"""M3, Tourism, car parts, orange juice and simulated random walks through the public API, with every default.

python -m benchmarks.competitions [--only NAME ...] [--page docs/results.md]
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.accuracy import LEVELS, data_folder, errors, seasonal_scale
from benchmarks.machine import processor
from benchmarks.pages import kept, publish, table
from nightcast import Forecaster
from pipeline.errors import NightcastWarning

# The season, and the MASE that fev publishes for the seasonal naive, AutoETS, AutoTheta and TiRex.
SETS = {
    "m3_monthly": (12, 1.146, 0.863, 0.855, 0.831),
    "m3_quarterly": (4, 1.425, 1.144, 1.119, 1.154),
    "m3_yearly": (1, 3.172, 2.695, 2.610, 2.710),
    "tourism_monthly": (12, 1.631, 1.531, 1.666, 1.449),
    "tourism_quarterly": (4, 1.699, 1.599, 1.648, 1.606),
    "car_parts": (12, 1.202, 1.220, 1.250, 0.839),
}
WALKS = ((60, "MS", 6), (150, "MS", 12), (300, "D", 14), (1000, "D", 28))
WALKS_OF_EACH = 15


def competition(name: str) -> dict[str, float]:
    rows, season = (
        pd.read_csv(data_folder() / f"competitions/{name}.csv.gz", dtype={"id": str}),
        SETS[name][0],
    )
    past, test = (rows.loc[rows["test"] == flag, ["id", "step", "target"]] for flag in (0, 1))
    forecaster = Forecaster(int(test.groupby("id").size().max()), season=season, quantiles=LEVELS)
    forecast = forecaster.fit(past, id="id", time="step").predict().astype({"unique_id": str})
    both = test.merge(forecast, "left", left_on=["id", "step"], right_on=["unique_id", "ds"])
    if both["forecast"].isna().any():
        raise SystemExit(f"{name}: some test rows have no forecast.")
    scale = seasonal_scale(past["target"], past["id"], season)
    return errors(both.assign(actual=both["target"], scale=both["id"].map(scale)))


def orange_juice() -> dict[str, float]:
    """TSPerf's protocol: train up to weeks 135, 137 ... 157, and score the second and third week after."""
    folder, ids = data_folder() / "inputs", ["store", "brand"]
    rows, stores = (
        pd.read_csv(folder / "orange_juice.csv.gz"),
        pd.read_csv(folder / "orange_juice_stores.csv"),
    )
    prices = [f"price{brand}" for brand in range(1, 12)]
    # The file has a column for each brand's price. A row's own price is the one of its brand.
    rows["price"] = rows[prices].to_numpy()[np.arange(len(rows)), rows["brand"] - 1]
    rows["units"], known = np.exp(rows["logmove"]).round(), ["price", *prices, "deal", "feat"]
    weeks = pd.DataFrame({"week": range(rows["week"].min(), rows["week"].max() + 1)})
    plans = rows[ids].drop_duplicates().merge(weeks, "cross").merge(rows[[*ids, "week", *known]], "left")
    plans[known] = plans.groupby(ids)[known].ffill()
    rows, shares = rows[[*ids, "week", "units", *known]].merge(stores.rename(columns={"STORE": "store"})), []
    for i, last in enumerate(range(135, 158, 2)):
        past = rows[rows["week"] <= last]
        if i % 4 == 0:
            forecaster = Forecaster(3, targets="units", known=known, static=list(stores)[1:], quantiles=[0.5])
            forecaster.fit(past, id=ids, time="week")
        forecast = forecaster.predict(past, plans[plans["week"].between(last + 1, last + 3)])
        test = rows[rows["week"].between(last + 2, last + 3)]
        test = test.assign(
            unique_id=test["store"].astype(str) + "/" + test["brand"].astype(str), ds=test["week"]
        )
        both = test.merge(forecast, "left", on=["unique_id", "ds"])
        if both["forecast"].isna().any():
            raise SystemExit(f"orange juice: some test rows after week {last} have no forecast.")
        shares.append(both[["q_0.5", "forecast"]].div(both["units"], axis=0).sub(1).abs())
    return (100 * pd.concat(shares).mean()).to_dict()


def walks() -> dict[str, float]:
    """The expected root mean squared error over the last value's, which for a walk needs no future to be drawn."""
    excess = []
    for rows, step, horizon in WALKS:
        for seed in range(WALKS_OF_EACH):
            values = 200 + np.random.default_rng([2024, rows, seed]).normal(size=rows).cumsum()
            walk = pd.DataFrame({"y": values}, pd.date_range("2001-01-01", periods=rows, freq=step))
            forecast = Forecaster(horizon).fit(walk).predict()["forecast"]
            excess.append(np.mean((forecast - values[-1]) ** 2) / ((horizon + 1) / 2))
    return {"ratio": float(np.sqrt(1 + np.mean(excess)))}


RUNS: dict[str, Callable[[], dict[str, float]]] = {
    **{name: partial(competition, name) for name in SETS},
    "orange_juice": orange_juice,
    "walks": walks,
}


def report(results: dict[str, dict[str, float]]) -> Iterator[str]:
    header = [
        "MASE",
        "nightcast",
        "seasonal naive",
        "AutoETS",
        "AutoTheta",
        "TiRex",
        "in the 80% band",
        "CPU",
    ]
    rows = (
        [
            name,
            *(f"{value:.3f}" for value in (one["MASE"], *SETS[name][1:])),
            f"{one['inside_80']:.0%}",
            f"{one['seconds']:.0f} s",
        ]
        for name, one in results.items()
        if name in SETS
    )
    yield from table(header, rows)
    yield f"\nCPU time is on {processor()}."


def report_juice(juice: dict[str, float]) -> str:
    return (
        f"Orange juice: the median's MAPE is **{juice['q_0.5']:.2f}** and the mean's {juice['forecast']:.2f}, in "
        f"{juice['seconds']:.0f} s of CPU. TSPerf's best, a tuned LightGBM, has 36.28."
    )


def report_walks(walk: dict[str, float]) -> str:
    count = len(WALKS) * WALKS_OF_EACH
    return f"Random walks: over {count} of them, the RMSE is **{walk['ratio']:.3f}** times the last value's."


def timed(name: str) -> dict[str, float]:
    started = time.process_time()
    return RUNS[name]() | {"seconds": time.process_time() - started}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="*", choices=RUNS, default=list(RUNS))
    parser.add_argument(
        "--folder", type=Path, default=Path(".nightcast/competitions"), help="where results are kept"
    )
    parser.add_argument("--page", type=Path, help="a page of the manual to bring up to date")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", NightcastWarning)
    results = {name: kept(arguments.folder / f"{name}.json", partial(timed, name)) for name in arguments.only}
    if results.keys() & SETS:
        publish(report(results), "competitions", arguments.page)
    for name, sentence in (("orange_juice", report_juice), ("walks", report_walks)):
        if name in results:
            publish([sentence(results[name])], name, arguments.page)


if __name__ == "__main__":
    main()
