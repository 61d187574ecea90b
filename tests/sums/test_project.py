"""A hierarchy, sums and a launch in a project: commands, outputs, the service, the report and a second night."""

import io
import shutil
import sqlite3

import pandas as pd
import pytest
from typer.testing import CliRunner

from pipeline.cli import app
from pipeline.config.editing import editing
from pipeline.config.params import load_params
from pipeline.errors import UserError
from pipeline.files import read_json
from pipeline.project import Project
from pipeline.scaffold import create_project
from pipeline.stages import report
from tests.integrations.test_http import client_of, received
from tests.making import run_stages
from tests.sums.stores import AHEAD, DAYS, LEVELS, assert_adds_up, sales

pytestmark = pytest.mark.end_to_end

MONTHS = {"path": "sqlite:///plan.db", "table": "months", "by": ["region"], "every": "month"}


def run(*arguments):
    return CliRunner().invoke(app, list(arguments), catch_exceptions=False)


def printed(*flags):
    text = run("forecast", "sales", *flags).stdout
    return pd.read_csv(io.StringIO(text), parse_dates=["ds"])


def months():
    with sqlite3.connect("plan.db") as connection:
        return pd.read_sql("select * from months", connection, parse_dates=["origin", "ds"])


@pytest.fixture(scope="module")
def first_night(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("sums") / "shop")
    create_project(project.root, empty=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(project.root)
        sales().to_csv("sales.csv", index=False)
        (project.root / "new.csv").write_text("ds,store,product,region\n2024-06-21,4,jam,south\n")
        options = "--horizons 14 --hierarchy total,region,product --like 4/tea=3/tea --future new.csv"
        run("add", "sales.csv", *options.split(), "--models", "ets,seasonal_naive,ensemble")
        with editing(project.params) as content:
            content["defaults"]["tracking"] = {"mode": "disabled"}
            content["datasets"]["sales"]["outputs"] = [MONTHS]
        run_stages(project, "sales")
    return project


@pytest.fixture
def project(first_night, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(first_night.root, tmp_path / "shop"))
    return Project(tmp_path / "shop")


def test_the_nights_forecast_adds_up_with_its_launches_and_raises_no_alert(project):
    assert load_params(project.params).datasets["sales"].hierarchy == LEVELS
    rows = pd.read_csv(project.forecast_file("sales", 14))
    assert_adds_up(rows)
    assert {"4/jam", "4/tea"} < set(rows["unique_id"])
    assert read_json(project.monitoring("sales"))["alerts"] == []


def test_the_command_the_service_and_an_output_give_the_same_sums(project):
    rows, client = printed("--by", "region", "--every", "month"), client_of(project)
    assert (
        rows["unique_id"].tolist()
        == rows["region"].radd("region=").tolist()
        == ["region=north", "region=south"]
    )
    pd.testing.assert_frame_equal(received(client.get("/forecast/sales?by=region&every=month")), rows)
    pd.testing.assert_frame_equal(months()[list(rows)], rows, check_dtype=False)
    assert set(months()["origin"]) == {AHEAD[0]}
    total = printed("--by", "", "--every", "7")
    assert total["unique_id"].tolist() == ["total"] * 2
    pd.testing.assert_frame_equal(received(client.get("/forecast/sales?by=&every=7")), total)
    body = {"future": [{"ds": "2024-06-21", "store": 5, "product": "tea", "region": "west"}]}
    assert "region=west" in set(received(client.post("/forecast/sales?by=region", json=body))["unique_id"])
    for query, cause in (("by=colour", "'colour' is neither"), ("every=day", "'day' is no period")):
        refusal = client.get(f"/forecast/sales?{query}")
        assert refusal.status_code == 422 and cause in refusal.json()["detail"]


def test_the_leaderboard_and_the_report_show_each_level_before_and_after(project):
    (levels,) = (
        row["levels"]
        for row in read_json(project.evaluation("sales") / "leaderboard.json")
        if "levels" in row
    )
    assert [(one["level"], one["series"]) for one in levels] == [
        ("total", 1),
        ("region", 2),
        ("product", 2),
        ("series", 6),
    ]
    report.run(project)
    for text in (run("leaderboard").stdout, (project.root / "out/report.html").read_text()):
        assert all(f"{one[key]:.2%}" in text for one in levels for key in ("before", "after"))


def test_the_next_night_passes_the_gate_and_the_launchs_first_row_counts(project):
    opened = pd.DataFrame({"ds": AHEAD[:1], "store": 4, "product": "tea", "region": "south", "y": [30]})
    pd.concat([sales(), sales(AHEAD[:1], 1), opened]).to_csv("sales.csv", index=False)
    before = printed().groupby("unique_id")["forecast"].mean()
    run_stages(project, "sales")
    rows = printed()
    assert_adds_up(rows)
    assert rows["version"].min() > 1 and rows["ds"].min() == DAYS[-1] + pd.Timedelta(days=2)
    assert 25 < rows.groupby("unique_id")["forecast"].mean()["4/tea"] < 0.5 * before["4/tea"]
    assert months().groupby("origin").size().tolist() == [2, 2]


def test_adjustments_keep_every_level_and_month_adding_up(project):
    before = printed().set_index(["unique_id", "ds"])["forecast"]
    rows = [
        "region,product,ds,set,scale,reason",
        "south,,2024-06-24,1000,,fair",
        ",jam,2024-06-25,,0.5,recall",
    ]
    (project.root / "agreed.csv").write_text("\n".join(rows))
    with editing(project.params) as content:
        content["datasets"]["sales"]["adjustments"] = "agreed.csv"
    run_stages(project, "sales")
    for found in (printed(), printed("--every", "month")):
        assert_adds_up(found)
        assert_adds_up(found, "model_forecast")
    after = printed().set_index(["unique_id", "ds"])
    fair = after.loc["region=south", AHEAD[3]]
    assert fair["forecast"] == pytest.approx(1000) and fair["lo_80"] < 1000 < fair["hi_80"]
    assert after["forecast"]["product=jam", AHEAD[4]] == pytest.approx(before["product=jam", AHEAD[4]] / 2)
    moved = (after["forecast"] - before)["total"].sum()
    assert (months()["forecast"] - months()["model_forecast"]).sum() == pytest.approx(moved)


def test_sums_never_take_the_place_of_another_outputs_rows(project):
    with pytest.raises(UserError, match="gets the nightly forecast"):
        run("forecast", "sales", "--by", "", "-o", "sqlite:///plan.db", "--table", "months")
    with (
        pytest.raises(UserError, match="listed twice with different sums"),
        editing(project.params) as content,
    ):
        content["datasets"]["sales"]["outputs"].append(MONTHS | {"every": "week"})
