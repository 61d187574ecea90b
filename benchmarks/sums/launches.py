"""Series with no history: a tenth of a real panel's series is hidden, and forecast from its static columns.

    python -m benchmarks.sums.launches [--preset fast] [--page docs/results.md]

The yardsticks are the mean of the series with the same static values: of their recent rows, and of their forecasts.
No other series has all the same values, so the best of the single columns is taken, by the truth.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.accuracy import data_folder
from benchmarks.pages import publish, table
from nightcast import Forecaster

DRAWS = 3


class Case(NamedTuple):
    rows: pd.DataFrame
    """With `unique_id`, `ds` and `y`."""
    horizon: int
    static: list[str]
    known: list[str]


def orange_juice() -> Case:
    rows = pd.read_csv(data_folder() / "inputs/orange_juice.csv.gz")
    prices = rows[[f"price{brand}" for brand in range(1, 12)]].to_numpy()
    rows = rows.assign(
        unique_id=rows["store"] * 100 + rows["brand"],
        ds=pd.Timestamp("1989-09-14") + pd.to_timedelta(rows["week"] - 1, "W"),
        y=np.exp(rows["logmove"]).round(),
        price=prices[np.arange(len(rows)), rows["brand"] - 1],
        store="store " + rows["store"].astype(str),
        brand="brand " + rows["brand"].astype(str),
    )
    static, known = ["store", "brand"], ["price", "deal", "feat"]
    return Case(rows[["unique_id", "ds", "y", *static, *known]], 8, static, known)


def tourism() -> Case:
    rows = pd.read_csv(data_folder() / "hierarchies/tourism_quarterly.csv.gz", parse_dates=["date"])
    return Case(rows.rename(columns={"id": "unique_id", "date": "ds"}), 4, ["state", "purpose", "area"], [])


CASES = {"orange juice": orange_juice, "tourism": tourism}


def hidden_launches(case: Case, draw: int, preset: str) -> pd.DataFrame:
    """The hidden series' rows over one horizon, with the forecast and the yardsticks."""
    rows, ids = case.rows, case.rows["unique_id"].unique()
    dates = np.sort(rows["ds"].unique())
    cut = len(dates) - (draw + 1) * case.horizon
    is_hidden = rows["unique_id"].isin(
        np.random.default_rng(draw).choice(ids, round(len(ids) / 10), replace=False)
    )
    past, ahead = (
        rows[(rows["ds"] < dates[cut]) & ~is_hidden],
        rows[rows["ds"].isin(dates[cut : cut + case.horizon])],
    )
    forecaster = Forecaster(case.horizon, targets="y", static=case.static, known=case.known, preset=preset)
    both = ahead.merge(forecaster.fit(past).predict(future=ahead.drop(columns="y")), on=["unique_id", "ds"])
    is_new = ~both["unique_id"].isin(past["unique_id"])
    new, recent = both[is_new], past[past["ds"] >= dates[cut - 3 * case.horizon]]
    assert len(new) == is_hidden[ahead.index].sum()
    for column in case.static:
        means = both[~is_new].groupby([column, "ds"])["forecast"].mean().rename(f"forecasts: {column}")
        new = new.join(recent.groupby(column)["y"].mean().rename(f"rows: {column}"), on=column).join(
            means, on=[column, "ds"]
        )
    return new


def report(preset: str) -> Iterator[str]:
    def row(name: str) -> list[str]:
        case = CASES[name]()
        new = pd.concat(hidden_launches(case, draw, preset) for draw in range(DRAWS))

        def wape(column: str) -> float:
            return float((new[column].fillna(new["forecast"]) - new["y"]).abs().sum() / new["y"].sum())

        yardsticks = [
            min(wape(f"{kind}: {column}") for column in case.static) for kind in ("rows", "forecasts")
        ]
        inside = new["y"].between(new["lo_80"], new["hi_80"]).mean()
        return [
            f"{name}, {len(new):,} values",
            *(f"{one:.0%}" for one in (wape("forecast"), *yardsticks, inside)),
        ]

    header = [
        "WAPE",
        "nightcast",
        "mean of similar series' rows",
        "mean of their forecasts",
        "inside the 80% band",
    ]
    yield from table(header, map(row, CASES))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--preset", default="fast")
    parser.add_argument("--page", type=Path, help="a page of the manual to bring up to date")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    publish(report(arguments.preset), "benchmarks.sums.launches", arguments.page)


if __name__ == "__main__":
    main()
