"""Three stores in two regions, with two products each."""

import numpy as np
import pandas as pd

DAYS = pd.date_range("2024-01-01", "2024-06-20")
AHEAD = pd.date_range("2024-06-21", periods=14)
LEVELS = [[], ["region"], ["product"]]
"""Crossed: a product is sold in both regions."""


def sales(days=DAYS, seed=0):
    """Counts around 20 times the store's number, and twice that for tea."""
    random = np.random.default_rng(seed)
    return pd.concat(
        (
            pd.DataFrame({"ds": days, "store": store, "product": product, "region": region}).assign(
                y=random.poisson(20 * store * (1 + (product == "tea")), len(days))
            )
            for store, region in {1: "north", 2: "north", 3: "south"}.items()
            for product in ("jam", "tea")
        ),
        ignore_index=True,
    )


def assert_adds_up(rows, column="forecast"):
    """By the names alone: `1/jam` is part of `total`, `region=north` and `product=jam`."""
    series = rows[rows["level"] == "series"]
    store, product = (series["unique_id"].str.split("/").str[i] for i in (0, 1))
    region = store.isin(["1", "2"]).map({True: "north", False: "south"})
    nodes = {
        "total": pd.Series("total", series.index),
        "region": "region=" + region,
        "product": "product=" + product,
    }
    assert set(rows["level"]) == {*nodes, "series"}
    for level, names in nodes.items():
        found = rows[rows["level"] == level].set_index(["unique_id", "ds"])[column]
        expected = series.groupby([names.rename("unique_id"), "ds"])[column].sum()
        pd.testing.assert_series_equal(found.sort_index(), expected, rtol=1e-12, check_index_type=False)
