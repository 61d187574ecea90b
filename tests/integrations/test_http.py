"""The service through a test client. test_server.py has what needs a socket."""

import asyncio
import io
import json
import threading
import tracemalloc

import httpx
import pandas as pd
import pytest
from starlette.testclient import TestClient
from typer.testing import CliRunner

from pipeline import releases
from pipeline.cli import app as commands
from pipeline.errors import UserError
from pipeline.registry.store import ModelVersions
from pipeline.serving.http import guard, live, questions
from pipeline.serving.http.app import make_app
from pipeline.serving.http.guard import Access
from pipeline.serving.http.live import LiveModels
from tests.making import run_stages, waves

TOKEN = "0123456789abcdef"
JSON = {"Content-Type": "application/json"}


def client_of(project, max_bytes=2**20, max_requests=8, token=None):
    app = make_app(LiveModels(project), Access(max_bytes, max_requests, token))
    return TestClient(app, base_url="http://127.0.0.1")


def rows_of(frame):
    return json.loads(json.dumps(frame.reset_index().to_dict("records"), default=str))


def printed(*arguments):
    result = CliRunner().invoke(commands, ["forecast", "waves", *arguments], catch_exceptions=False)
    return pd.read_csv(io.StringIO(result.stdout), parse_dates=["ds"])


def received(response):
    assert response.status_code == 200, response.text
    return pd.DataFrame(response.json()).assign(ds=lambda rows: pd.to_datetime(rows["ds"]))


def production(project):
    return ModelVersions(project.registry, "waves", 6).read().aliases["production"]


def damage(project, version):
    """Cut the version's largest file, and give a function that restores it."""
    file = max(project.registry.glob(f"waves/h6/v{version}/*.*"), key=lambda file: file.stat().st_size)
    content = file.read_bytes()
    file.write_bytes(content[:100])
    return lambda: file.write_bytes(content)


@pytest.mark.parametrize(("query", "flags"), [("", []), ("?horizon=12", ["--horizon", "12"])])
def test_get_has_the_commands_numbers_to_the_last_digit(query, flags, project):
    found = received(client_of(project).get(f"/forecast/waves{query}"))
    pd.testing.assert_frame_equal(found, printed(*flags), check_exact=True)


@pytest.mark.parametrize("long", [False, True])
def test_post_has_the_commands_numbers_and_stores_nothing(long, project):
    latest = waves(700, seed=1)[-100:]
    latest.to_parquet("latest.parquet")
    if long:
        latest = latest.rename_axis("ds").melt(var_name="unique_id", value_name="y", ignore_index=False)
    before = sorted(project.root.rglob("*"))
    found = received(client_of(project).post("/forecast/waves", json={"history": rows_of(latest)}))
    assert sorted(project.root.rglob("*")) == before
    pd.testing.assert_frame_equal(found, printed("--input", "latest.parquet"), check_exact=True)


def test_the_next_request_follows_a_rollback_a_promotion_and_new_rows(project):
    client = client_of(project)
    ridge = received(client.get("/forecast/waves"))
    releases.rollback(project, "waves", 6, "")
    naive = received(client.get("/forecast/waves"))
    assert set(naive["version"]) == {production(project)} != set(ridge["version"])
    assert naive["forecast"].tolist() == pytest.approx(waves().iloc[-1].repeat(6).tolist(), rel=1e-5)
    releases.promote(project, "waves", 6, version=int(ridge["version"][0]))
    pd.testing.assert_frame_equal(received(client.get("/forecast/waves")), ridge)
    waves(610).to_csv("waves.csv")
    run_stages(project)
    assert received(client.get("/forecast/waves"))["ds"].min() == waves(611).index[-1]


def test_the_last_good_model_answers_until_a_damaged_one_is_restored(project, monkeypatch):
    monkeypatch.setattr(live, "RETRY_SECONDS", 0)
    client, good = client_of(project), production(project)
    before = client.get("/forecast/waves").content
    releases.rollback(project, "waves", 6, "")
    restore = damage(project, production(project))
    assert client.get("/forecast/waves").content == before
    assert client.get("/health").json() == {"status": "degraded"}
    model = client.get("/models").json()[0]
    assert (model["version"], model["production"], model["model"]) == (good, production(project), "ridge")
    assert "damaged" in model["fault"] and str(project.root) not in model["fault"]
    assert 'nightcast_model_fault{dataset="waves",horizon="6"} 1.0' in client.get("/metrics").text
    restore()
    assert client.get("/forecast/waves").headers["Nightcast-Version"] == str(production(project))
    assert client.get("/health").json() == {"status": "ok"}


def test_a_start_on_a_damaged_model_serves_the_one_before_it(project):
    damage(project, production(project))
    found = received(client_of(project).get("/forecast/waves"))
    assert found["forecast"].tolist() == pytest.approx(waves().iloc[-1].repeat(6).tolist(), rel=1e-5)


@pytest.mark.parametrize("file", ["registry/waves/h6/index.json", "data/validated/waves.parquet"])
def test_a_damaged_index_or_table_leaves_the_last_answer(file, project):
    client = client_of(project)
    before = client.get("/forecast/waves").content
    (project.root / file).write_text("{")
    assert client.get("/forecast/waves").content == before
    assert client.get("/health").json() == {"status": "degraded"}


def test_with_the_registry_alone_get_says_so_and_post_works(project):
    project.validated("waves").unlink()
    client = client_of(project)
    refusal = client.get("/forecast/waves")
    assert refusal.status_code == 409 and "no validated data" in refusal.json()["detail"]
    assert len(received(client.post("/forecast/waves", json={"history": rows_of(waves(100))}))) == 18


@pytest.mark.parametrize(
    ("path", "body", "status", "cause"),
    [
        ("wave", None, 404, "Datasets: waves"),
        ("waves?horizon=7", None, 404, "only at 6, 12"),
        ("waves?horizon=x", None, 422, "horizon: Input should be a valid integer"),
        ("waves", b'{"history": [', 422, "not JSON"),
        ("waves", b"[]", 422, "JSON object"),
        ("waves", b"\xff\xfe\xfd", 400, "cannot be decoded"),
        ("waves", b"[" * 10_000, 400, "cannot be decoded"),
        ("waves", {"future": [{}, {}]}, 422, "future has no columns"),
        ("waves", {}, 422, "Send `history`"),
        ("waves", {"histroy": []}, 422, "unknown key 'histroy'"),
        ("waves", {"history": []}, 422, "at least 1 item"),
        ("waves", {"history": [{"a": 1}, {"a": [1]}]}, 422, "history[1]: 'a' must be a number"),
        ("waves", {"history": rows_of(waves(100)[["a", "b"]])}, 422, "lacks 'c'"),
        ("waves", {"history": rows_of(waves(100).asfreq("2h"))}, 422, "'2h'"),
        ("waves", {"history": [{f"c{i}": 1} for i in range(4000)]}, 422, "limit"),
        ("waves", b'{"history": [{"a": NaN, "\\ud800": "\\ud800"}]}', 422, "Unicode"),
        ("waves", b'{"history": [{"a": "\\ud800"}]}', 422, "Unicode"),
        ("waves", b'{"history": [{"a": 1' + b"0" * 400 + b"}]}", 422, ""),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_request_gets_a_4xx_that_names_the_cause(path, body, status, cause, trained):
    content = json.dumps(body) if isinstance(body, dict) else body
    method = "GET" if body is None else "POST"
    response = client_of(trained).request(method, f"/forecast/{path}", content=content, headers=JSON)
    assert response.status_code == status and cause in response.json()["detail"]


@pytest.mark.parametrize("content", [b" " * 1001, iter([b" " * 600] * 2)], ids=["declared", "chunked"])
def test_a_body_past_the_limit_is_refused(content, trained):
    response = client_of(trained, max_bytes=1000).post("/forecast/waves", content=content, headers=JSON)
    assert response.status_code == 413 and "1,000 bytes" in response.json()["detail"]


def test_past_the_limit_requests_are_refused_at_once_and_a_stalled_one_gives_up_its_place(
    trained, monkeypatch
):
    async def scene():
        started, resume = asyncio.Event(), asyncio.Event()

        async def slowly():
            started.set()
            await resume.wait()
            yield b"{}"

        transport = httpx.ASGITransport(client_of(trained, max_requests=1).app)
        async with httpx.AsyncClient(transport=transport, base_url="http://localhost") as client:
            first = asyncio.create_task(client.post("/forecast/waves", content=slowly(), headers=JSON))
            await started.wait()
            answers = [await client.get(path) for path in ("/forecast/waves", "/health", "/metrics")]
            resume.set()
            await first
            resume.clear()
            monkeypatch.setattr(guard, "BODY_SECONDS", 0.01)
            answers.append(await client.post("/forecast/waves", content=slowly(), headers=JSON))
            return [*answers, await client.get("/forecast/waves")]

    answers = asyncio.run(scene())
    assert [answer.status_code for answer in answers] == [429, 200, 200, 408, 200]
    assert answers[0].headers["Retry-After"] == "1"


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "192.0.2.1", "forecasts.example"])
def test_the_settings_of_any_address_but_loopback_demand_a_token(host, monkeypatch):
    monkeypatch.delenv(guard.TOKEN, raising=False)
    assert [Access.at(own, 1, 1).token for own in ("127.0.0.1", "::1", "localhost")] == [None] * 3
    with pytest.raises(UserError, match="needs a token"):
        Access.at(host, 1, 1)
    monkeypatch.setenv(guard.TOKEN, "short")
    with pytest.raises(UserError, match="16 or more"):
        Access.at(host, 1, 1)
    monkeypatch.setenv(guard.TOKEN, TOKEN)
    assert Access.at(host, 1, 1).token == TOKEN and TOKEN not in repr(Access.at(host, 1, 1))


def test_a_token_guards_all_that_holds_data(trained):
    client = client_of(trained, token=TOKEN)
    for path in ("/forecast/waves", "/models", "/metrics"):
        sent = [{}, *({"Authorization": text} for text in (TOKEN, f"Bearer {TOKEN}0", f"Bearer {TOKEN}"))]
        assert [client.get(path, headers=headers).status_code for headers in sent] == [401, 401, 401, 200]
    assert client.post("/forecast/waves", json={}).status_code == 401
    assert [client.get(path).status_code for path in ("/health", "/docs", "/openapi.json")] == [200] * 3


def test_with_no_token_only_loopback_names_are_answered(trained):
    names = ("localhost:8000", "[::1]:8000", "forecasts.example")
    client = client_of(trained)
    assert [client.get("/models", headers={"Host": name}).status_code for name in names] == [200, 200, 403]


def test_metrics_count_by_route_and_not_by_what_a_client_wrote(trained):
    client = client_of(trained)
    for name in ("waves", "waves", "unheard"):
        client.get(f"/forecast/{name}")
    text = client.get("/metrics").text
    assert 'nightcast_requests_total{method="GET",route="/forecast/{dataset}",status="200"} 2.0' in text
    assert "unheard" not in text


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (lambda many: {"history": [1 for _ in many]}, "history[0] must be an object"),
        (lambda many: {"history": [{str(i): [] for i in many}]}, "history[0]: '0' must be a number"),
        (lambda many: {str(i): 1 for i in many}, "unknown key '0'"),
    ],
    ids=["rows", "cells", "keys"],
)
def test_a_body_of_many_mistakes_is_refused_at_the_first_and_off_the_event_loop(
    content, cause, project, monkeypatch
):
    def read_question(*arguments):
        threads.append(threading.current_thread().name)
        return questions.read_question(*arguments)

    threads, body, client = [], json.dumps(content(range(50_000))), client_of(project)
    monkeypatch.setattr("pipeline.serving.http.app.read_question", read_question)
    tracemalloc.start()
    response = client.post("/forecast/waves", content=body, headers=JSON)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert response.status_code == 422 and cause in response.json()["detail"]
    assert peak < 50 * len(body)  # describing every mistake takes several hundred times the body
    assert threads == ["AnyIO worker thread"]


def test_rows_that_a_web_page_could_send_unasked_are_refused(project):
    body = json.dumps({"history": rows_of(waves(100))})
    response = client_of(project).post(
        "/forecast/waves", content=body, headers={"Content-Type": "text/plain"}
    )
    assert response.status_code == 422 and "application/json" in response.json()["detail"]
