"""What can be checked of the containers' files without an engine or a cluster."""

import asyncio
import re
import tomllib
from pathlib import Path

import pytest
from prefect.server.schemas.actions import WorkPoolCreate
from prefect.workers.base import BaseJobConfiguration

from pipeline.config.params import read_yaml
from pipeline.files import read_json
from pipeline.privacy import QUIET

ROOT = Path(__file__).parents[2]
WEIGHTS = "/var/cache/huggingface"


def test_the_image_gets_every_file_of_the_wheel_and_reports_no_usage():
    wheel = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["hatch"]["build"]["targets"]["wheel"]
    let_in = re.findall(r"^!(.*?)/?$", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    assert {*wheel["packages"], *wheel["force-include"]} <= set(let_in)
    dockerfile = (ROOT / "infra/Dockerfile").read_text()
    assert all(f"{name}={value}" in dockerfile for name, value in QUIET.items())


def test_compose_publishes_only_on_loopback_and_its_worker_serves_the_deployments_pool():
    services = read_yaml(ROOT / "infra/compose.yaml")["services"]
    ports = [port for one in services.values() for port in one.get("ports", [])]
    assert ports == ["127.0.0.1:4200:4200", "127.0.0.1:8000:8000"]
    assert "NIGHTCAST_TOKEN" in services["forecasts"]["environment"]
    [pool] = {one["work_pool"]["name"] for one in read_yaml(ROOT / "prefect.yaml")["deployments"]}
    assert f"worker start --pool {pool}\n" in services["worker"]["command"][-1]


def test_composes_worker_gets_temporary_aws_keys_and_finds_googles_key_where_it_is_mounted():
    passed = read_yaml(ROOT / "infra/compose.yaml")["services"]["worker"]["environment"]
    assert {"AWS_SESSION_TOKEN", "AWS_REGION", "AWS_DEFAULT_REGION"} <= set(passed)
    assert "GOOGLE_APPLICATION_CREDENTIALS" not in passed  # it would name a file of the host
    worker = read_yaml(ROOT / "infra/compose.gcs.yaml")["services"]["worker"]
    [mount] = worker["volumes"]
    assert mount.startswith("${GOOGLE_APPLICATION_CREDENTIALS:")
    assert mount.endswith(f":{worker['environment']['GOOGLE_APPLICATION_CREDENTIALS']}:ro")


def test_dvc_is_held_to_the_minor_version_whose_internals_are_tested():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    pinned = re.search(r"^dvc==(\d+)\.(\d+)", (ROOT / "infra/constraints.txt").read_text(), re.MULTILINE)
    [allowed] = [line for line in project["dependencies"] if line.startswith("dvc>")]
    assert allowed.endswith(f",<{pinned[1]}.{int(pinned[2]) + 1}")


def test_prefect_accepts_the_kubernetes_template_which_asks_for_gpus():
    template = read_json(ROOT / "infra/kubernetes-job.json")
    pool = WorkPoolCreate(name="gpu", type="kubernetes", base_job_template=template)
    pod = pool.base_job_template["job_configuration"]["job_manifest"]["spec"]["template"]["spec"]
    assert pod["containers"][0]["resources"]["limits"]["nvidia.com/gpu"] == "{{ gpus }}"


def test_the_image_has_the_stores_extras_openmp_and_the_paths_of_gkes_driver():
    dockerfile = (ROOT / "infra/Dockerfile").read_text()
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    installed = set(re.search(r"nightcast\[(.*)\]", dockerfile)[1].split(","))
    assert {"s3", "gcs", "postgres"} <= installed <= set(extras)
    for part in ("libgomp1", "LD_LIBRARY_PATH=/usr/local/nvidia/lib64", " PATH=/usr/local/nvidia/bin:$PATH"):
        assert part in dockerfile


def test_every_requirement_is_pinned():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    groups = [project["dependencies"], *project["optional-dependencies"].values()]

    def names(lines):
        return {re.sub("[_.]", "-", re.match(r"[\w.-]*", line)[0].lower()) for line in lines}

    pinned = names((ROOT / "infra/constraints.txt").read_text().splitlines())
    assert names(line for group in groups for line in group) - pinned == {"nightcast"}


@pytest.mark.parametrize("address", ["http://prefect-server.prefect:4200/api", None])
def test_a_pod_gets_its_own_address_of_prefect_or_else_keeps_the_workers(address):
    values = {"env": {"A": "1"}} | ({"prefect_api_url": address} if address else {})
    template = read_json(ROOT / "infra/kubernetes-job.json")
    # A client would be needed only to look up blocks, and would start a server.
    job = asyncio.run(BaseJobConfiguration.from_template_and_values(template, values, client=object()))
    assert job.env == {"A": "1", "HF_HOME": WEIGHTS} | ({"PREFECT_API_URL": address} if address else {})


def test_the_image_holds_the_pretrained_weights_where_composes_services_share_them():
    dockerfile = (ROOT / "infra/Dockerfile").read_text()
    assert f"HF_HOME={WEIGHTS} " in dockerfile
    imports = re.search(r'python -c "(from .*?); find\(DEFAULT, None\)"', dockerfile)[1]
    exec(imports, {})
    services = read_yaml(ROOT / "infra/compose.yaml")["services"]
    assert all(f"pretrained:{WEIGHTS}" in services[name]["volumes"] for name in ("worker", "forecasts"))
