"""A project as a team has it after two nights: totals, adjustments, events, a shadow, and a dataset with a hole."""

import json

import numpy as np
import pandas as pd

from pipeline import releases
from pipeline.project import Project
from pipeline.stages import forecast, ingest, report, validate
from tests.making import run_stages, week

DAYS = pd.date_range("2024-03-01", "2024-08-31")
NIGHTS = ("2024-08-17", "2024-08-24")
CITIES = {2: "Zürich", 12: "Bern", 32: "Bern"}
SPIKE = "2024-08-14"
EVENTS = {"Fair": ("2024-08-26", 1.8), "Road <b>closure</b>": ("2024-08-29", 0.4)}
"""Each one's day in the last horizon, and its factor. They come every 19 days."""
REASON = "=Order <img src=x onerror=alert(1)>"


def two_nights(root):
    """Version 3 of `shop` is in production after version 1, and a seasonal naive is staged."""
    project = Project(root)
    shop = {
        "source": {"path": "sales.csv", "id": ["store", "item"]},
        "horizons": [7],
        "targets": ["units"],
        "static": ["city"],
        "events": "events.csv",
        "adjustments": "agreed.csv",
        "hierarchy": [[], ["store"]],
        "like": {"2/cake": "2/jam"},
    }
    weekly = {"source": "weekly.csv", "horizons": [2], "known": ["price", "deal", "feature"]}
    params = {
        "defaults": {"tracking": {"mode": "disabled"}},
        "models": {"ets": {}, "seasonal_naive": {}, "ensemble": {}},
        "datasets": {"shop": shop, "weekly": weekly},
    }
    project.params.write_text(json.dumps(params))
    events = pd.concat(
        pd.DataFrame({"date": pd.date_range(end=day, periods=9, freq="19D"), "name": name})
        for name, (day, _) in EVENTS.items()
    )
    events.to_csv(root / "events.csv", index=False)
    (root / "agreed.csv").write_text(f"store,item,ds,add,reason\n2,jam,2024-08-27,500,{REASON}\n")
    _weekly().to_csv(root / "weekly.csv", index=False)
    sales = _sales(events)

    sales[sales["ds"] <= NIGHTS[0]].to_csv(root / "sales.csv", index=False)
    run_stages(project, "shop")
    releases.promote(project, "shop", 7, model="seasonal_naive", alias="staging")
    sales[sales["ds"] <= NIGHTS[1]].to_csv(root / "sales.csv", index=False)
    for stage in (ingest, validate, forecast):
        stage.run(project, "shop")
    releases.promote(project, "shop", 7, model="ets", force=True)
    run_stages(project, "weekly")
    report.run(project)
    return project


def _sales(events):
    """The larger the store's number, the more it sells. Store 32 stopped selling pies in May."""
    random = np.random.default_rng(0)
    factors = events.set_index("date")["name"].map(lambda name: EVENTS[name][1]).reindex(DAYS, fill_value=1)
    series = [(store, item) for store in CITIES for item in ("jam", "tea 64")]
    rows = pd.concat(
        pd.DataFrame({"store": store, "item": item, "city": CITIES[store], "ds": DAYS}).assign(
            units=((100 + 10 * store) * week(DAYS) * factors.to_numpy() * random.normal(1, 0.04, len(DAYS)))
        )
        for store, item in [*series, (32, "pie")]
    )
    rows = rows.reset_index(drop=True).round({"units": 0})
    rows.loc[(rows["store"] == 12) & (rows["item"] == "jam") & (rows["ds"] == SPIKE), "units"] = 900
    return rows[(rows["item"] != "pie") | (rows["ds"] <= "2024-05-01")]


def _weekly():
    """The plan of its last week is blank."""
    random = np.random.default_rng(1)
    weeks = pd.date_range("2022-01-03", periods=132, freq="W-MON")
    rows = pd.DataFrame({"ds": weeks, "y": random.normal(100, 5, len(weeks))})
    for name in ("price", "deal", "feature"):
        rows[name] = random.integers(1, 4, len(weeks)).astype(float)
    rows.loc[130:, "y"] = np.nan
    rows.loc[131, ["price", "deal", "feature"]] = np.nan
    return rows
