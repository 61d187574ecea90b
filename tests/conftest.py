import logging
import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.update(
    DVC_NO_ANALYTICS="1",
    DO_NOT_TRACK="1",
    PREFECT_SERVER_ANALYTICS_ENABLED="false",
    PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY="false",
    GX_ANALYTICS_ENABLED="false",
    WANDB_ERROR_REPORTING="false",
    ORT_DISABLE_TELEMETRY="1",
    WANDB_MODE="offline",
    HF_HUB_DISABLE_TELEMETRY="1",
    # The default models do without the pretrained one, unless a test gives it a checkpoint.
    NIGHTCAST_CHRONOS="off",
    OMP_NUM_THREADS="1",
)
settings.register_profile("seeded", derandomize=True, max_examples=30, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _no_logging_to_closed_streams():
    """DVC logs to the streams of the test that first imported it, and raises once those are closed."""
    for name in ("dvc", "dvc_data", "dvc_objects"):
        logging.getLogger(name).handlers.clear()


@pytest.fixture(scope="session")
def mirror():
    """The folder of benchmark files."""
    if not os.environ.get("NIGHTCAST_MIRROR"):
        pytest.skip("NIGHTCAST_MIRROR is not set, so the benchmark files are not available")
    return Path(os.environ["NIGHTCAST_MIRROR"]).resolve()


@pytest.fixture
def sample_project(tmp_path):
    """The folder that `nightcast init` makes."""
    from pipeline.scaffold import create_project

    create_project(tmp_path / "demo", empty=False)
    return tmp_path / "demo"
