"""Three nights of a project with events, an exclusion and adjustments: its files, commands, service and report."""

import json
import re
import shutil
import sqlite3

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from nightcast import load_production
from pipeline.cli import app
from pipeline.config.editing import editing, quote_dates
from pipeline.config.params import read_yaml
from pipeline.errors import UserError
from pipeline.files import read_json
from pipeline.monitoring.record import RunRecord
from pipeline.project import Project
from pipeline.report.page import render
from pipeline.scaffold import create_project
from pipeline.stages import forecast, plan
from tests.integrations.test_http import client_of
from tests.making import run_stages
from tests.planning.projects import REASON, SCRIPT, TOKEN
from tests.report.projects import text

pytestmark = pytest.mark.end_to_end


@pytest.fixture
def command(nights, monkeypatch):
    monkeypatch.chdir(nights.project.root)
    return lambda *words: CliRunner().invoke(app, list(words), catch_exceptions=False).stdout


@pytest.fixture
def copy(nights, tmp_path):
    return Project(shutil.copytree(nights.project.root, tmp_path / "copy"))


@pytest.fixture(scope="module")
def client(nights):
    return client_of(nights.project)


def test_the_agreed_number_reaches_every_output(nights, command, client):
    project, published = nights.project, nights.published[-1]
    assert published.query("reason != ''")[["unique_id", "forecast"]].to_numpy().tolist() == [["2/jam", 777]]
    with sqlite3.connect(project.root / "forecasts.db") as database:
        stored = pd.read_sql(
            "select * from forecasts where origin = (select max(origin) from forecasts)", database
        )
    command("forecast", "shop", "-o", str(file := project.root.parent / "asked.parquet"))
    outputs = [
        stored,
        pd.read_parquet(file),
        pd.DataFrame(client.get("/forecast/shop").json()),
        load_production("shop", project=project.root).predict(nights.source, nights.plan),
    ]
    for rows in outputs:
        rows = rows.sort_values(["unique_id", "ds"])
        for name in ("forecast", "model_forecast", "hi_95"):
            np.testing.assert_allclose(rows[name], published[name])
        assert REASON in set(rows["reason"])
    assert f"'{REASON}" in set(published["reason"])


def test_accuracy_is_that_of_the_files_that_were_published(nights, command):
    scored = pd.concat(nights.published).merge(nights.source, on=["store", "item", "ds"])
    scored = scored[(scored["unique_id"] != "1/tea") | (scored["ds"] < "2024-08-22")]  # excluded since
    errors = scored["forecast"] - scored["units"]
    (overall,) = json.loads(command("accuracy", "shop", "--json"))
    assert overall["n"] == len(scored)
    assert overall["wape"] == pytest.approx(errors.abs().sum() / scored["units"].sum())
    assert overall["bias"] == pytest.approx(errors.sum() / scored["units"].sum())
    assert overall["coverage_80"] == pytest.approx(
        scored["units"].between(scored["lo_80"], scored["hi_80"]).mean()
    )
    by_region = json.loads(command("accuracy", "shop", "--by", "region", "--since", "2024-08-21", "--json"))
    own = (scored["region"] == "south") & (scored["ds"] >= "2024-08-21")
    assert by_region[1]["region"] == "south"
    assert by_region[1]["wape"] == pytest.approx(errors[own].abs().sum() / scored["units"][own].sum())
    assert f"{overall['wape']:.1%} WAPE" in text(render(nights.project), "shop-accuracy")


def test_accuracy_says_which_adjustments_helped(command):
    by_reason = {
        row["reason"]: row for row in json.loads(command("accuracy", "shop", "--by", "reason", "--json"))
    }
    assert by_reason["Order"]["adjusted_wape"] < 0.1 < by_reason["Order"]["model_wape"]
    assert by_reason["Hope"]["adjusted_wape"] > by_reason["Hope"]["model_wape"]
    shown = command("accuracy", "shop")
    assert "The adjustments helped" in shown and "The series that cost most" in shown
    assert "No value has come from 2030-01-01 on" in command("accuracy", "shop", "--since", "2030-01-01")


@pytest.mark.parametrize(
    ("words", "message"),
    [(["--by", "shop"], "'shop' is not an id or static column"), (["--since", "May"], "'May' is not a date")],
)
def test_a_wrong_option_of_accuracy_is_named(command, words, message):
    with pytest.raises(UserError, match=message):
        command("accuracy", "shop", *words)


def test_an_excluded_stock_out_raises_no_alert_and_leaves_its_series_forecast(nights):
    assert RunRecord(nights.project, "shop").alerts(with_staleness=False) == []
    assert nights.published[-1].query("unique_id == '1/tea'")["forecast"].min() > 30


@pytest.mark.parametrize("sums", [[], ["--by", "region"], ["--by", "", "--every", "week"]])
def test_the_command_explains_series_and_sums(nights, command, sums):
    command("forecast", "shop", "--explain", *sums, "-o", str(file := nights.project.root.parent / "why.csv"))
    rows = pd.read_csv(file)
    parts = rows.iloc[:, rows.columns.get_loc("version") + 1 :]
    assert list(parts) == ["actual"] * ("week" in sums) + [
        "baseline",
        "events",
        "price",
        "promo",
        "adjustment",
    ]
    np.testing.assert_allclose(parts.sum(axis=1), rows["forecast"])


def test_a_new_list_of_adjustments_reruns_only_the_forecast_and_a_broken_one_loses_nothing(copy):
    def specs():
        plan.run(copy)
        return {file.name: file.read_text() for file in copy.plan.rglob("*.json")}

    before, published = specs(), copy.forecast_file("shop", 7).read_text()
    with (copy.root / "agreed.csv").open("a") as file:
        file.write("1,tea,2024-08-27,many,,,Typo\n")
    assert [name for name, spec in specs().items() if spec != before[name]] == ["dataset.json"]
    forecast.run(copy, "shop")
    (alert,) = read_json(copy.monitoring("shop"))["alerts"]
    assert "those of the last run still apply. agreed.csv, line 5: set is 'many'" in alert["text"]
    assert copy.forecast_file("shop", 7).read_text() == published


def test_an_amount_for_a_total_does_not_land_on_the_few_series_of_a_request(nights, copy):
    (copy.root / "agreed.csv").write_text("store,item,ds,set\n,,2024-08-26,9000\n2,jam,2024-08-27,777\n")
    forecast.run(copy, "shop")
    with pytest.warns(UserWarning) as told:
        rows = load_production("shop", project=copy.root).predict(
            nights.source.query("store == 2"), nights.plan
        )
    assert any("adjustments of totals are left out: agreed.csv, line 2" in str(one.message) for one in told)
    assert rows.query("forecast != model_forecast")["forecast"].tolist() == [777]


def test_the_service_filters_by_id_and_refuses_what_it_does_not_know(client):
    def ids(query):
        return [row["unique_id"] for row in client.get("/forecast/shop", params=query).json()]

    assert ids({"unique_id": "2/jam"}) == ["2/jam"] * 7
    assert set(ids({"unique_id": ["1/tea", f"1/{SCRIPT}"]})) == {"1/tea", f"1/{SCRIPT}"}
    assert ids({"by": "region", "every": 7, "unique_id": "region=south"}) == ["region=south"]
    for query, status, cause in (
        ("unique_id=9/jam", 404, "no forecast of '9/jam'"),
        ("unique_ids=2/jam", 422, "Did you mean 'unique_id'"),
    ):
        refusal = client.get(f"/forecast/shop?{query}")
        assert refusal.status_code == status and cause in refusal.json()["detail"]


def test_the_report_and_its_series_are_served_behind_the_token(nights):
    client = client_of(nights.project, token=TOKEN)
    for path in ("/", "/series/shop?unique_id=2/jam"):
        assert client.get(path).headers["WWW-Authenticate"].startswith("Basic")
        assert client.get(path, auth=("me", "wrong")).status_code == 401
        assert client.get(path, auth=("me", TOKEN)).status_code == 200
    assert (
        client.get("/", headers={"Authorization": f"Bearer {TOKEN}"}).text
        == nights.project.report.read_text()
    )
    assert client.get("/forecast/shop", auth=("me", TOKEN)).status_code == 401
    assert client.get("/series/shop?unique_id=9", auth=("me", TOKEN)).status_code == 404


def test_a_closure_of_all_stores_that_a_column_marks_passes_the_nightly_check(nights, copy):
    with editing(copy.params) as content:
        content["datasets"]["shop"]["exclude"].append({"column": "closed"})
    shut = nights.source[nights.source["ds"] == "2024-08-23"].assign(
        ds=pd.Timestamp("2024-08-24"), units=0, closed=1
    )
    pd.concat([nights.source, shut]).to_csv(copy.root / "sales.csv", index=False)
    run_stages(copy, "shop")
    assert RunRecord(copy, "shop").alerts(with_staleness=False) == []
    assert read_json(copy.validation_result("shop"))["findings"] == []
    rows = pd.read_csv(copy.forecast_file("shop", 7))
    assert rows["ds"].min() == "2024-08-25" and rows["forecast"].min() > 10


def test_adjustments_of_the_first_stored_format_apply(copy):
    entry = '"from": "2024-08-25", "to": "2024-08-25", "where": {"unique_id": "2/tea"}, "action": "set", "amount": 5.0'
    stored = f'{{"format": 1, "adjustments": [{{{entry}, "reason": "Shut", "place": "agreed.csv, line 2"}}]}}'
    copy.adjustments("shop").write_text(stored)
    rows = client_of(copy).get("/forecast/shop?unique_id=2/tea").json()
    assert (rows[1]["forecast"], rows[1]["reason"]) == (5, "Shut")


def test_a_launch_can_be_adjusted_and_found_in_the_report(nights, copy):
    launch = nights.plan.query("store == 2 and item == 'tea'").assign(item="oats")
    pd.concat([nights.plan, launch]).to_csv(copy.root / "plan.csv", index=False)
    (copy.root / "agreed.csv").write_text("item,ds,set\noats,2024-08-24,33\n")
    run_stages(copy, "shop")
    data = json.loads(re.search(r'<script type="application/json">(.*?)</script>', render(copy))[1])
    (view,) = (view for view in data["views"] if view["name"] == "2/oats")
    assert (view["actual"], view["forecast"][0]) == ([], 33)
    assert sum(values[0] for _, values in view["parts"]) == pytest.approx(33, abs=1)


def test_bare_dates_get_the_quotes_that_dvc_needs_and_nothing_else_changes(tmp_path):
    written = "# für 2024-01-01\r\na: [{from: 2024-03-01, to: &end 2024-03-02 10:00:00}]  # x\r\n"
    written += "b: *end\r\nc: '2024-05-05'\r\n"
    (file := tmp_path / "params.yaml").write_bytes(written.encode())
    assert quote_dates(file) and not quote_dates(file)
    expected = written.replace("2024-03-01", '"2024-03-01"').replace(
        "2024-03-02 10:00:00", '"2024-03-02 10:00:00"'
    )
    assert file.read_bytes().decode() == expected


def test_add_writes_each_option_as_its_key(nights, tmp_path, monkeypatch):
    create_project(tmp_path / "new", empty=True)
    for name in ("sales.csv", "events.csv", "agreed.csv"):
        shutil.copy(nights.project.root / name, tmp_path / "new")
    monkeypatch.chdir(tmp_path / "new")
    options = (
        "--id store,item --targets units --events events.csv --adjustments agreed.csv --exclude column:promo"
    )
    periods = "--exclude 2024-08-01..2024-08-03@1/tea,2/tea --exclude ..2024-02-10"
    CliRunner().invoke(app, f"add sales.csv {options} {periods}".split(), catch_exceptions=False)
    dataset = read_yaml(tmp_path / "new/params.yaml")["datasets"]["sales"]
    assert [dataset[key] for key in ("events", "adjustments", "id_columns")] == [
        "events.csv",
        "agreed.csv",
        True,
    ]
    period = {"from": "2024-08-01", "to": "2024-08-03", "ids": ["1/tea", "2/tea"]}
    assert dataset["exclude"] == [{"column": "promo"}, period, {"to": "2024-02-10"}]
