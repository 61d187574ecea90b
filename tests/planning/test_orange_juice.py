"""orange_juice.sh runs, and its outputs agree with the source's own rows."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.report.projects import text

pytestmark = pytest.mark.slow
KEYS = ["store", "brand", "date"]


def lay_out_files(mirror, folder):
    """Dominick's week 1 began on 14 September 1989. The zones and the stock-out are made up."""
    rows = pd.read_csv(mirror / "inputs/orange_juice.csv.gz")
    prices = rows.filter(regex=r"^price\d").to_numpy()[np.arange(len(rows)), rows["brand"] - 1]
    sales = rows[["store", "brand", "deal", "feat"]].assign(
        date=pd.Timestamp("1989-09-14") + pd.to_timedelta(7 * (rows["week"] - 1), "D"),
        zone=np.where(rows["store"] < 90, "city", "suburbs"),
        price=prices.round(5),
        units=np.exp(rows["logmove"]).round(),
    )
    sales.loc[(rows["store"] == 5) & (rows["brand"] == 1) & rows["week"].between(145, 148), "units"] = 0
    for week in (148, 150, 152):
        sales[rows["week"] <= week].to_csv(folder / f"sales_{week}.csv", index=False)
    plan = (
        sales[rows["week"] > 148].groupby(["brand", "date"])[["price", "deal", "feat"]].quantile(0.5, "lower")
    )
    plan.to_csv(folder / "plan.csv")
    (folder / "events.csv").write_text("date,name\n1991-01-27,Super Bowl\n1992-01-26,Super Bowl\n")
    return sales


def test_a_planners_month_with_the_commands_alone(mirror, tmp_path):
    sales = lay_out_files(mirror, tmp_path)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    script = ["bash", "-euo", "pipefail", Path(__file__).with_name("orange_juice.sh")]
    done = subprocess.run(
        script, cwd=tmp_path, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    check_outputs(sales, tmp_path)


def check_outputs(sales, folder):
    assert "5/1 (1992-06-25 to 1992-07-09)" in (folder / "first_night.txt").read_text()
    second_night = (folder / "second_night.txt").read_text()
    assert "store '999'" in second_night and "run of zeros" not in second_night

    with_zeros, rows = (
        pd.read_csv(folder / name, parse_dates=["ds"]) for name in ("with_zeros.csv", "explained.csv")
    )
    before, after = (one.query("unique_id == '5/1'")["forecast"].sum() for one in (with_zeros, rows))
    assert after > 1.3 * before
    assert list(rows.loc[:, "baseline":]) == [
        "baseline",
        "deal",
        "events",
        "feat",
        "price",
        "holidays",
        "adjustment",
    ]
    np.testing.assert_allclose(rows.loc[:, "baseline":].sum(axis=1), rows["forecast"], atol=1e-6)
    order = rows.query("unique_id == '8/1'").iloc[0]
    assert order["forecast"] - order["model_forecast"] == pytest.approx(20_000)
    assert order["reason"] == "'=Wholesale order <b>confirmed</b>"
    by_store = pd.read_csv(folder / "by_store.csv", parse_dates=["ds"]).set_index(["store", "ds"])["forecast"]
    assert by_store[9, "1992-07-30"] == pytest.approx(50_000)
    np.testing.assert_allclose(by_store, rows.groupby(["store", "ds"])["forecast"].sum().loc[by_store.index])

    issued = [
        pd.read_parquet(file) for file in sorted((folder / "juice/registry/juice/h4/issued").iterdir())[1:]
    ]
    issued = pd.concat(one.assign(forecast=one.get("agreed_forecast", one["forecast"])) for one in issued)
    scored = issued.rename(columns={"ds": "date"}).merge(sales[sales["date"] <= "1992-08-06"], on=KEYS)
    (overall,) = json.loads((folder / "overall.json").read_text())
    assert overall["n"] == len(scored)
    assert overall["wape"] == pytest.approx(
        (scored["forecast"] - scored["units"]).abs().sum() / scored["units"].sum()
    )
    assert [row["brand"] for row in json.loads((folder / "by_brand.json").read_text())] == list(range(1, 12))
    assert "The adjustments" in (folder / "accuracy.txt").read_text()
    page = (folder / "juice/out/report.html").read_text()
    assert f"{overall['wape']:.1%} WAPE" in text(page, "juice-accuracy")
    assert "cannot be shown" not in page and "<b>confirmed" not in page
