"""A project that has run for three nights, three days apart."""

import json
from typing import NamedTuple

import pandas as pd

from pipeline.project import Project
from pipeline.stages import report
from tests.making import run_stages
from tests.planning.sales import plan_of, simulated

SCRIPT = '<script>alert("x")</script>'
REASON = "=Fair <img src=x onerror=alert(1)>"
TOKEN = "0123456789abcdef"


class Nights(NamedTuple):
    project: Project
    published: list[pd.DataFrame]
    """Each night's file."""
    source: pd.DataFrame
    """The last night's rows."""
    plan: pd.DataFrame


def three_nights(root):
    """One series has a large order that a planner foresees, and another runs out of stock on the last two days."""
    rows, events = simulated(200)
    rows.loc[(rows["store"] == 1) & (rows["item"] == "jam"), "item"] = SCRIPT
    is_tea = rows["item"] == "tea"
    rows.loc[is_tea & (rows["store"] == 2) & (rows["ds"] == "2024-08-20"), "units"] += 150
    rows.loc[is_tea & (rows["store"] == 1) & rows["ds"].between("2024-08-22", "2024-08-23"), "units"] = 0
    events.to_csv(root / "events.csv", index=False)
    plan_of(rows[rows["ds"] > "2024-08-17"]).to_csv(root / "plan.csv", index=False)
    adjustments = [
        "store,item,ds,set,add,scale,reason",
        "2,tea,2024-08-20,,150,,Order",
        "2,jam,2024-08-22,,,1.3,Hope",
    ]
    (root / "agreed.csv").write_text("\n".join([*adjustments, f"2,jam,2024-08-27,777,,,{REASON}\n"]))
    dataset = {
        "source": {"path": "sales.csv", "id": ["store", "item"]},
        "horizons": [7],
        "targets": ["units"],
        "known": ["promo", "price"],
        "static": ["region"],
        "future": "plan.csv",
        "events": "events.csv",
        "adjustments": "agreed.csv",
        "exclude": [{"from": "2024-08-22", "to": "2024-08-23", "ids": ["1/tea"]}],
        "id_columns": True,
        "outputs": [{"path": "sqlite:///forecasts.db", "table": "forecasts"}],
        "tracking": {"mode": "disabled"},
    }
    project, published = Project(root), []
    project.params.write_text(
        json.dumps({"defaults": {}, "models": {"ets": {}}, "datasets": {"shop": dataset}})
    )
    for night in ("2024-08-17", "2024-08-20", "2024-08-23"):
        source = rows[rows["ds"] <= night].drop(columns=["baseline", "expected"])
        source.to_csv(root / "sales.csv", index=False)
        run_stages(project, "shop")
        published.append(
            pd.read_csv(project.forecast_file("shop", 7), parse_dates=["ds"], keep_default_na=False)
        )
    report.run(project)
    return Nights(project, published, source, plan_of(rows[rows["ds"] > night]))
