"""Forecasts from other rows and other plans, by the command, over HTTP and in Python."""

import io
import json
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sqlalchemy as sa
from typer.testing import CliRunner

from nightcast import Forecaster
from pipeline import releases
from pipeline.cli import app
from pipeline.config.editing import editing
from pipeline.errors import UserError
from pipeline.forecasting.bundle import Bundle
from pipeline.io.reading import to_frame
from pipeline.migrations.tables import load_panel
from pipeline.project import Project
from pipeline.scaffold import create_project
from tests.integrations.test_http import client_of, received
from tests.making import make_project, run_stages, shop, waves

DAYS = pd.date_range("2024-01-01", periods=210)
SALES = pd.concat(
    pd.DataFrame({"store": store, "day": DAYS, "price": np.random.default_rng(store).choice([2.0, 4.0], 210)})
    for store in (7, 9)
).reset_index(drop=True)
SALES["units"] = np.where(SALES["price"] == 2, 30.0, 10.0) * SALES["store"]
PLAN = SALES[SALES["day"] >= DAYS[200]].drop(columns="units")
CHEAP = PLAN.assign(price=2.0)


def until(day):
    return SALES[SALES["day"] < DAYS[day]]


def units(table, day):
    """What sells on the three days from this one, at the table's prices."""
    own = table[table["day"].isin(DAYS[day : day + 3])].sort_values(["store", "day"])
    return (np.where(own["price"] == 2, 30.0, 10.0) * own["store"]).tolist()


def run(*arguments):
    return CliRunner().invoke(app, list(arguments), catch_exceptions=False)


def printed(*arguments):
    text = run("forecast", *arguments).stdout
    return pd.read_csv(io.StringIO(text), parse_dates=["ds"])


def records(frame):
    return json.loads(frame.to_json(orient="records", date_format="iso", double_precision=15))


@pytest.fixture(scope="module")
def added(tmp_path_factory):
    """Made by `add` from a file with its own spelling of dates, with the plan in a database."""
    project = Project(tmp_path_factory.mktemp("what_if") / "shop")
    create_project(project.root, empty=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(project.root)
        until(200).to_csv("sales.csv", index=False, date_format="%d%m%Y")
        PLAN.to_sql("plan", sa.create_engine("sqlite:///plan.db", poolclass=sa.NullPool), index=False)
        options = "--id store --time day --time-format %d%m%Y --targets units --known price --horizons 3"
        run("add", "sales.csv", *options.split(), "--quantiles", "0.1,0.9")
    with editing(project.params) as content:
        content["models"] = {"lightgbm": {}}
        content["defaults"]["tracking"] = {"mode": "disabled"}
        content["datasets"]["sales"]["future"] = {"path": "sqlite:///plan.db", "table": "plan"}
    run_stages(project, "sales")
    releases.promote(project, "sales", 3, model="lightgbm", force=True)
    return project


@pytest.fixture
def sales(added, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(added.root, tmp_path / "shop"))
    return Project(tmp_path / "shop")


@pytest.mark.parametrize(
    ("history", "future", "expected"),
    [
        (None, CHEAP, units(CHEAP, 200)),
        (None, CHEAP[CHEAP["store"] == 7], units(CHEAP, 200)[:3] + units(PLAN, 200)[3:]),
        (until(204), None, units(PLAN, 204)),
        (until(204), CHEAP, units(CHEAP, 204)),
        (until(204), CHEAP[CHEAP["store"] == 7], units(CHEAP, 204)[:3] + units(PLAN, 204)[3:]),
        (pd.concat([until(200), CHEAP]), None, units(CHEAP, 200)),
    ],
    ids=["future", "one store's future", "history", "both", "both, for one store", "blank targets"],
)
def test_the_command_and_the_service_follow_the_prices_alike(history, future, expected, sales):
    flags, body, issued = [], {}, sorted(sales.registry.rglob("*"))
    for flag, key, frame in (("--input", "history", history), ("--future", "future", future)):
        if frame is not None:
            frame.to_csv(f"{key}.csv", index=False)
            flags, body[key] = [*flags, flag, f"{key}.csv"], records(frame)
    found = printed("sales", *flags)
    assert found["forecast"].tolist() == pytest.approx(expected, rel=0.4)
    assert found["unique_id"].tolist() == [7] * 3 + [9] * 3 and {"q_0.1", "q_0.9"} <= set(found)
    answer = received(client_of(sales).post("/forecast/sales", json=body))
    pd.testing.assert_frame_equal(answer, found, check_exact=True)
    assert sorted(sales.registry.rglob("*")) == issued


def test_another_database_is_read_as_the_datasets_future_is(sales, database):
    CHEAP.to_sql("plan", database.engine, index=False)
    found = printed("sales", "--future", database.url)
    assert found["forecast"].tolist() == pytest.approx(units(CHEAP, 200), rel=0.4)
    with pytest.raises(UserError, match="`source` names no table"):
        run("forecast", "sales", "--input", database.url)


def test_rows_that_bring_their_future_need_no_plan(sales):
    Path("plan.db").unlink()
    until(204).to_csv("history.csv", index=False, date_format="%d%m%Y")
    CHEAP.to_csv("future.csv", index=False, date_format="%d%m%Y")
    found = printed("sales", "--input", "history.csv", "--future", "future.csv")
    assert found["forecast"].tolist() == pytest.approx(units(CHEAP, 204), rel=0.4)


def test_notes_and_causes_reach_the_client(sales):
    def post(**frames):
        return client.post("/forecast/sales", json={key: records(frame) for key, frame in frames.items()})

    client = client_of(sales)
    notes = json.loads(post(future=CHEAP.replace({"store": {9: 99}})).headers["Nightcast-Notes"])
    assert "99, which only `future` names" in notes[0]
    notes = json.loads(post(history=until(209)).headers["Nightcast-Notes"])
    assert any("'price' is absent for '7', '9' on 2024-07-29" in note for note in notes)
    for refusal, cause in (
        (post(history=until(200).replace({"store": {7: 1, 9: 2}})), "'price' is absent for '1'"),
        (post(future=CHEAP.rename(columns={"price": "cost"})), "none of the known columns: 'price'"),
        (post(future=CHEAP.assign(price="low")), "words in 'price'"),
    ):
        assert refusal.status_code == 422 and cause in refusal.json()["detail"]
    sales.validated("sales").write_text("{")
    assert post(future=CHEAP).status_code == 409


def test_a_model_with_no_known_input_refuses_a_future(project):
    with pytest.raises(UserError, match="no known inputs"):
        run("forecast", "waves", "--future", "waves.csv")


def test_finer_rows_are_resampled_as_the_sources_are_and_coarser_ones_refused(tmp_path, monkeypatch):
    source = {"path": "waves.csv", "frequency": "2h", "resample": "mean"}
    project = make_project(tmp_path / "waves", waves(), {"naive": {}}, source=source)
    run_stages(project)
    monkeypatch.chdir(project.root)
    pd.testing.assert_frame_equal(printed("waves", "--input", "waves.csv"), printed("waves"))
    waves()[::6].to_csv("coarse.csv")
    with pytest.raises(UserError, match="whose step is 6h"):
        run("forecast", "waves", "--input", "coarse.csv")


def test_a_released_projects_model_is_served(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).parents[1] / "formats/v1", tmp_path / "old"))
    history = to_frame(load_panel(Path("waves.parquet"))).rename_axis("time").reset_index()
    history.to_parquet("history.parquet")
    answer = client_of(Project(Path.cwd())).post("/forecast/waves", json={"history": records(history)})
    columns = ["unique_id", "forecast", "lo_80", "version"]
    pd.testing.assert_frame_equal(
        received(answer)[columns], printed("waves", "--input", "history.parquet")[columns]
    )


def test_reading_never_waits_for_a_what_if_and_shares_no_model_with_it(project, monkeypatch):
    has_begun, may_end, predict, members = threading.Event(), threading.Event(), Bundle.forecast, []

    def slow_at_first(bundle, *arguments):
        members.append(bundle.members[0])
        if not has_begun.is_set():
            has_begun.set()
            assert may_end.wait(30)
        return predict(bundle, *arguments)

    with client_of(project) as client, ThreadPoolExecutor(1) as pool:
        client.get("/forecast/waves")
        monkeypatch.setattr(Bundle, "forecast", slow_at_first)
        posted = pool.submit(client.post, "/forecast/waves", json={"history": records(waves().reset_index())})
        assert has_begun.wait(30)
        project.validated("waves").touch()  # as after a night, so that the forecast is made anew
        answers = [client.get(f"/forecast/waves?{query}") for query in ("by=", "horizon=12")]
        assert [answer.status_code for answer in answers] == [200, 200] and not posted.done()
        may_end.set()
        assert posted.result().status_code == 200 and members[0] is not members[1]


def test_a_forecaster_writes_each_forecast_to_its_outputs(on_sqlite, tmp_path):
    outputs = [tmp_path / "next.parquet", {"path": on_sqlite.url, "table": "forecasts"}]
    forecaster = Forecaster(7, "ets", outputs=outputs).fit(shop())
    forecaster.predict()
    forecast = forecaster.predict()["forecast"].tolist()
    assert pd.read_parquet(outputs[0])["forecast"].tolist() == forecast
    assert on_sqlite.read("select forecast from forecasts order by ds")["forecast"].tolist() == forecast


def test_a_request_with_too_many_new_series_is_refused(sales):
    launches = pd.concat([CHEAP[:1]] * 1001, ignore_index=True).assign(store=range(100, 1101))
    refusal = client_of(sales).post("/forecast/sales", json={"future": records(pd.concat([CHEAP, launches]))})
    assert refusal.status_code == 422 and "1,001 series with no history" in refusal.json()["detail"]
