"""The suite: small real tasks and simulated cases. Rules are developed on one half, and only confirmed on the other.

A task that comes from the everyday benchmark ends before that benchmark's first test window.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.accuracy import data_folder

WEEK = np.array([1, 1, 1, 1, 1.2, 1.5, 0.5])


@dataclass(frozen=True)
class Case:
    """Long rows with `id`, `ds` and the columns. The last `origins` horizons are the test."""

    rows: Callable[[], pd.DataFrame]
    horizon: int
    origins: int
    settings: dict[str, Any] = field(default_factory=dict)


def _some(rows: pd.DataFrame, series: int, length: int) -> pd.DataFrame:
    ids = rows["id"].unique()
    chosen = np.random.default_rng(0).choice(ids, min(series, len(ids)), replace=False)
    return rows[rows["id"].isin(chosen)].groupby("id").tail(length)


def _everyday(name: str, series: int, length: int, columns: int = 99) -> pd.DataFrame:
    task = next(
        one for one in json.loads((data_folder() / "fev/tasks.json").read_text()) if one["name"] == name
    )
    rows = pd.read_csv(data_folder() / f"fev/{name}.csv.gz", dtype={"id": str}).rename(
        columns={"timestamp": "ds"}
    )
    rows = rows[-1 - rows.groupby("id").cumcount(ascending=False) < task["initial_cutoff"]]
    return _some(rows, series, length)[["id", "ds", *task["target"][:columns], *task["known"]]]


def _competition(name: str, series: int) -> pd.DataFrame:
    rows = pd.read_csv(data_folder() / f"competitions/{name}.csv.gz", dtype={"id": str})
    return _some(rows[rows["test"] == 0], series, 150).rename(columns={"step": "ds"}).drop(columns="test")


def _single(file: str, time: str, columns: list[str], length: int) -> pd.DataFrame:
    rows = pd.read_csv(data_folder() / file).rename(columns={time: "ds"})
    return rows[["ds", *columns]].tail(length).assign(id="one")


def _juice() -> pd.DataFrame:
    rows = pd.read_csv(data_folder() / "inputs/orange_juice.csv.gz").query("week <= 135")
    prices = rows[[f"price{brand}" for brand in range(1, 12)]].to_numpy()
    rows = rows.assign(
        id=rows["store"].astype(str) + "/" + rows["brand"].astype(str),
        ds=pd.Timestamp("1989-09-14") + pd.to_timedelta(7 * rows["week"], "D"),
        y=np.exp(rows["logmove"]).round(),
        price=prices[np.arange(len(rows)), rows["brand"] - 1],
    )
    return _some(rows, 60, 999)[["id", "ds", "y", "price", "deal", "feat"]]


def _labour() -> pd.DataFrame:
    rows = pd.read_csv(data_folder() / "hierarchies/labour.csv.gz").rename(columns={"date": "ds"})
    return _some(rows[rows["ds"] < "2016"], 16, 200)[["id", "ds", "y"]]


def _exchange() -> pd.DataFrame:
    rates = pd.read_csv(data_folder() / "exchange_rate.txt.gz", header=None)[4000:5300]
    return rates.rename_axis("ds").reset_index().melt("ds", var_name="id", value_name="y")


def _victoria() -> pd.DataFrame:
    rows = pd.read_csv(data_folder() / "inputs/vic_electricity.csv.gz").rename(columns={"Date": "ds"})
    days = rows.groupby("ds", as_index=False).agg(y=("Demand", "sum"), hottest=("Temperature", "max"))
    return days.assign(id="one")


def _simulated(values: np.ndarray, **inputs: np.ndarray) -> pd.DataFrame:
    """From daily values (series, rows) that start on a Monday."""
    index = pd.MultiIndex.from_product(
        [[f"s{i}" for i in range(len(values))], pd.date_range("2021-01-04", periods=values.shape[1])],
        names=["id", "ds"],
    )
    return pd.DataFrame(
        {name: cells.ravel() for name, cells in {"y": values, **inputs}.items()}, index
    ).reset_index()


def _shops(seed: int, series: int, rows: int) -> tuple[np.random.Generator, np.ndarray]:
    """Expected sales with a weekly shape and a slowly wandering level."""
    random = np.random.default_rng(seed)
    levels = random.lognormal(3.5, 1, (series, 1)) * np.exp(random.normal(0, 0.01, (series, rows)).cumsum(1))
    return random, levels * WEEK[np.arange(rows) % 7] ** random.uniform(0.3, 1, (series, 1))


def _stale_shops() -> pd.DataFrame:
    random, expected = _shops(1, 30, 300)
    values = random.gamma(30, expected / 30)
    for series, start in enumerate((120, 150, 180)):
        values[series, start : start + 70] = values[series, start]
    return _simulated(values)


def _promotions() -> pd.DataFrame:
    random, expected = _shops(2, 12, 300)
    deal, price = random.random(expected.shape) < 0.08, random.choice([0.8, 0.9, 1, 1, 1.1], expected.shape)
    return _simulated(random.poisson(expected * (1 + deal) * price**-1.5), deal=deal * 1, price=price)


def _fairs() -> pd.DataFrame:
    """A rare event of two kinds, whose effects differ from shop to shop."""
    random, expected = _shops(7, 10, 500)
    event = np.broadcast_to(random.choice(3, 500, p=[0.94, 0.04, 0.02]), expected.shape)
    effects = np.array([1, 1.8, 0.5])[event] ** random.uniform(0.7, 1.3, (10, 1))
    return _simulated(random.poisson(expected * effects), event=np.array(["none", "fair", "storm"])[event])


def _young_shops() -> pd.DataFrame:
    random, expected = _shops(3, 20, 150)
    values = random.poisson(expected).astype(float)
    for series in range(10):
        values[series, : 105 + series] = np.nan
    return _simulated(values).dropna()


def _walks() -> pd.DataFrame:
    return _simulated(100 + np.random.default_rng(4).normal(size=(12, 600)).cumsum(1))


def _shifts() -> pd.DataFrame:
    random, expected = _shops(5, 16, 250)
    for series in range(16):
        expected[series, random.integers(120, 225) :] *= random.choice([0.4, 2])
    return _simulated(random.gamma(100, expected / 100))


def _short_shop() -> pd.DataFrame:
    random, expected = _shops(6, 1, 120)
    return _simulated(random.gamma(50, expected / 50))


DEVELOP = {
    "daily sales": Case(lambda: _everyday("hierarchical_sales_1D", 20, 900), 28, 3),
    "weekly sales": Case(lambda: _everyday("hierarchical_sales_1W", 40, 999), 13, 2),
    "power price": Case(
        lambda: _everyday("epf_np", 1, 2400), 24, 20, {"known": ["Grid load forecast", "Wind power forecast"]}
    ),
    "hourly weather": Case(lambda: _everyday("jena_weather_1H", 1, 1500, 6), 24, 10),
    "bikes": Case(
        lambda: _single("inputs/bike_day.csv", "dteday", ["cnt", "temp", "hum", "weathersit"], 999),
        14,
        8,
        {"known": ["temp", "hum", "weathersit"], "holidays": "US"},
    ),
    "orange juice": Case(_juice, 3, 4, {"known": ["price", "deal", "feat"]}),
    "M3 monthly": Case(lambda: _competition("m3_monthly", 50), 18, 1, {"season": 12}),
    "M3 yearly": Case(lambda: _competition("m3_yearly", 120), 6, 1),
    "car parts": Case(lambda: _competition("car_parts", 150), 6, 1, {"season": 12}),
    "stale shops": Case(_stale_shops, 14, 2),
    "promotions": Case(_promotions, 14, 3, {"known": ["deal", "price"]}),
    "young shops": Case(_young_shops, 14, 2),
    "random walks": Case(_walks, 48, 3),
}
CONFIRM = {
    "tourism quarterly": Case(lambda: _competition("tourism_quarterly", 60), 8, 1, {"season": 4}),
    "labour": Case(_labour, 12, 2),
    "illness": Case(
        lambda: _single("user-files/national_illness.csv", "date", ["% WEIGHTED ILI", "OT"], 800), 8, 12
    ),
    "server metrics": Case(lambda: _everyday("bizitobs_l2c_1H", 1, 1200, 4), 24, 10),
    "exchange rates": Case(_exchange, 30, 6),
    "power demand": Case(_victoria, 14, 10, {"known": ["hottest"], "holidays": "AU-VIC"}),
    "fairs": Case(_fairs, 14, 5, {"known": ["event"]}),
    "level shifts": Case(_shifts, 7, 3),
    "short shop": Case(_short_shop, 7, 8),
}
