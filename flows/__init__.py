"""The Prefect flows. Nothing else imports prefect."""

import os

from pipeline.privacy import turn_off_usage_reports

turn_off_usage_reports()
# With no server named, Prefect starts a temporary one, which can take a busy machine longer than its 20 s limit.
os.environ.setdefault("PREFECT_SERVER_EPHEMERAL_ENABLED", "true")
os.environ.setdefault("PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS", "180")

from flows.aliases import hold, promote, release, rollback  # noqa: E402
from flows.nightly import forecast, retrain  # noqa: E402
from flows.reporting import thin_prefects_log  # noqa: E402

thin_prefects_log()
__all__ = ["forecast", "hold", "promote", "release", "retrain", "rollback"]
