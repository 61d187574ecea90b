"""The planners' page runs from its first block to its last, in one folder."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

pytestmark = pytest.mark.end_to_end

PAGE = Path(__file__).parents[2] / "docs/planning.md"


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGE.read_text(), re.M | re.S)


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    names = {"__name__": "planning", "folder": tmp_path_factory.mktemp("planning")}
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(names["folder"])
        for code in blocks("python"):
            exec(code, names)
    return names


@pytest.mark.filterwarnings("ignore::pipeline.errors.NightcastWarning")
def test_the_order_the_month_and_the_launch_are_what_the_table_was_made_to_give(program):
    # Two weeks of 1.5 * 40 a day, times a weekly shape that adds up to 7.2. Their deviation is 35.
    demand = program["demand"]
    assert demand["forecast"] == pytest.approx(864, rel=0.05)
    assert demand["q_0.95"] - demand["forecast"] == pytest.approx(1.645 * 35, rel=0.5)
    assert program["months"]["forecast"].tolist() == pytest.approx(
        [2.5 * 66 * 31.4, 2.8 * 66 * 31.4], rel=0.05
    )
    launch = program["launch"].groupby("unique_id")["forecast"].last()
    assert 0.8 * 40 * 14.4 < launch["quay/coffee"] < 2 * 40 * 14.4


@pytest.mark.slow
def test_the_commands_write_the_lead_times_and_the_months(program):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for code in blocks("sh"):
        subprocess.run(
            ["bash", "-euc", code], cwd=program["folder"], env=os.environ | {"PATH": path}, check=True
        )
    lead_times, months = (
        pd.read_csv(program["folder"] / f"shop/{name}.csv") for name in ("lead_times", "months")
    )
    assert {"quay/coffee", "quay/cocoa", "total"} < set(lead_times["unique_id"])
    assert months["unique_id"].tolist() == ["region=north", "region=south"]
