"""`nightcast serve` as a process on loopback."""

import re
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from benchmarks.serving import serving
from pipeline import releases
from tests.integrations.test_http import rows_of
from tests.making import waves
from tests.report.test_browser import tab  # noqa: F401


def test_no_request_fails_or_mixes_versions_while_production_moves_and_no_orchestration_tool_is_loaded(
    project,
):
    question, done = {"history": rows_of(waves(100))}, threading.Event()
    with (
        serving(project, "-X", "importtime") as address,
        httpx.Client(base_url=address, trust_env=False, timeout=120) as client,
        ThreadPoolExecutor(4) as pool,
    ):

        def both():
            answers = client.get("/forecast/waves"), client.post("/forecast/waves", json=question)
            return {answer.raise_for_status().content for answer in answers}

        def keep_asking(_):
            return {body for _ in range(2000) if not done.is_set() for body in both()}

        first = both()
        clients = pool.map(keep_asking, range(4))
        try:
            left = releases.rollback(project, "waves", 6, "")["previous"]
            second = both()
            releases.promote(project, "waves", 6, version=left)
            assert both() == first and not first & second
        finally:
            done.set()
        assert set().union(*clients) <= first | second
    imported = set(re.findall(r"\| +(\w+)$", (project.root / "serve.log").read_text(), re.MULTILINE))
    assert "uvicorn" in imported and not imported & {
        "dvc",
        "prefect",
        "wandb",
        "great_expectations",
        "optuna",
    }


@pytest.mark.slow
def test_schemathesis_finds_no_5xx_and_no_answer_outside_the_schema(project):
    (project.root / "schemathesis.toml").write_text('[parameters]\n"path.dataset" = "waves"\n')
    checks = "not_a_server_error,status_code_conformance,response_schema_conformance"
    with serving(project) as address:
        command = [
            sys.executable,
            "-m",
            "schemathesis.cli",
            "run",
            f"{address}/openapi.json",
            "--checks",
            checks,
        ]
        result = subprocess.run(
            [*command, "--max-examples", "300", "--seed", "0"], capture_output=True, text=True
        )
    assert result.returncode == 0 and "generated" in result.stdout, result.stdout + result.stderr


@pytest.mark.slow
def test_the_apis_page_asks_only_its_own_server_and_sends_a_request(project, tab):  # noqa: F811
    requests = []
    tab.context.set_offline(False)
    tab.on("request", lambda request: requests.append(request.url))
    with serving(project) as address:
        tab.route(lambda url: not url.startswith(address), lambda route: route.abort())
        tab.goto(f"{address}/docs")
        tab.get_by_text("Current Forecast").click()
        tab.get_by_role("button", name="Try it out").click()
        tab.get_by_placeholder("dataset").fill("waves")
        tab.get_by_role("button", name="Execute").click()
        tab.locator(".live-responses-table").get_by_text("2024-01-26T00:00:00").first.wait_for()
        tab.screenshot(path="page.png", full_page=True)
    assert [url for url in requests if not url.startswith((address, "data:"))] == []
