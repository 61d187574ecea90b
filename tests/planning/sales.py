"""Simulated sales whose effects are known."""

import numpy as np
import pandas as pd

from tests.making import days, week

HORIZON = 14
LEVELS = {(1, "tea"): 100.0, (1, "jam"): 300.0, (2, "tea"): 200.0, (2, "jam"): 50.0}
REGIONS = {1: "north", 2: "south"}
PROMOTION, FAIR, ELASTICITY = 1.5, 1.8, -1.5
"""The factors of a promotion and of a fair, and the exponent of the price over its usual 2."""


def simulated(rows=420, seed=0):
    """The rows up to the end of the horizon, with the `baseline` and the `expected` units; and the days of the fair."""
    random, times = np.random.default_rng(seed), days(rows + HORIZON, "2024-09-06")
    fairs = times[[*range(17, rows, 23), rows + 9]]
    parts = []
    for (store, item), level in LEVELS.items():
        promo = (random.random(len(times)) < 0.15).astype(int)
        price = random.choice([2.0, 2.0, 2.0, 2.0, 2.0, 1.5, 1.7, 2.3], len(times))
        promo[rows:], price[rows:] = 0, 2.0
        promo[[rows + 2, rows + 3]], price[[rows + 5, rows + 6]] = 1, 1.5
        baseline = level * week(times)
        expected = baseline * PROMOTION**promo * (price / 2) ** ELASTICITY * FAIR ** times.isin(fairs)
        own = {
            "store": store,
            "item": item,
            "region": REGIONS[store],
            "ds": times,
            "promo": promo,
            "price": price,
        }
        units = expected * random.normal(1, 0.04, len(times))
        parts.append(pd.DataFrame(own | {"units": units, "baseline": baseline, "expected": expected}))
    return pd.concat(parts, ignore_index=True), pd.DataFrame({"date": fairs, "name": "Fair"})


def split(rows):
    """The history as a user has it, and the rows of the horizon."""
    ahead = rows["ds"] > rows["ds"].max() - pd.Timedelta(days=HORIZON)
    return rows[~ahead].drop(columns=["baseline", "expected"]), rows[ahead]


def plan_of(ahead):
    return ahead[["store", "item", "ds", "promo", "price"]]


def aligned(ahead, forecast):
    """The rows of the horizon in the order of a forecast's."""
    named = ahead.assign(unique_id=ahead["store"].astype(str) + "/" + ahead["item"])
    return forecast[["unique_id", "ds"]].merge(named, how="left")


def true_parts(ahead, events):
    """What an explanation should say. Over the horizon no two inputs act on the same day."""
    acts = {
        "promo": ahead["promo"] == 1,
        "price": ahead["price"] != 2,
        "events": ahead["ds"].isin(events["date"]),
    }
    effect = ahead["expected"] - ahead["baseline"]
    return ahead[["baseline"]].assign(**{name: effect * own for name, own in acts.items()})
