"""The tools underneath report usage by default. This turns that off unless the user has chosen otherwise."""

import os

QUIET = {
    "DVC_NO_ANALYTICS": "1",
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "GX_ANALYTICS_ENABLED": "false",
    "WANDB_ERROR_REPORTING": "false",
    "ORT_DISABLE_TELEMETRY": "1",
    "HF_HUB_DISABLE_TELEMETRY": "1",
}


def turn_off_usage_reports() -> None:
    """Call this before importing DVC, Prefect, Great Expectations, W&B, onnxruntime or Hugging Face's client."""
    for name, value in QUIET.items():
        os.environ.setdefault(name, value)
