"""What can be checked of the containers' files without an engine or a cluster."""

import re
import tomllib
from pathlib import Path

from prefect.server.schemas.actions import WorkPoolCreate

from pipeline.config.params import read_yaml
from pipeline.files import read_json
from pipeline.privacy import QUIET

ROOT = Path(__file__).parents[2]


def test_the_image_gets_every_file_of_the_wheel_and_reports_no_usage():
    wheel = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["hatch"]["build"]["targets"]["wheel"]
    let_in = re.findall(r"^!(.*?)/?$", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    assert {*wheel["packages"], *wheel["force-include"]} <= set(let_in)
    dockerfile = (ROOT / "infra/Dockerfile").read_text()
    assert all(f"{name}={value}" in dockerfile for name, value in QUIET.items())


def test_compose_publishes_only_on_loopback_and_its_worker_serves_the_deployments_pool():
    services = read_yaml(ROOT / "infra/compose.yaml")["services"]
    assert [port for one in services.values() for port in one.get("ports", [])] == ["127.0.0.1:4200:4200"]
    [pool] = {one["work_pool"]["name"] for one in read_yaml(ROOT / "prefect.yaml")["deployments"]}
    assert f"worker start --pool {pool}\n" in services["worker"]["command"][-1]


def test_prefect_accepts_the_kubernetes_template_which_asks_for_gpus():
    template = read_json(ROOT / "infra/kubernetes-job.json")
    pool = WorkPoolCreate(name="gpu", type="kubernetes", base_job_template=template)
    pod = pool.base_job_template["job_configuration"]["job_manifest"]["spec"]["template"]["spec"]
    assert pod["containers"][0]["resources"]["limits"]["nvidia.com/gpu"] == "{{ gpus }}"
