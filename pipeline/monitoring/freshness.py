"""Whether a dataset still grows. This loads nothing heavy, since it runs on nights when no stage does."""

from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from pipeline.config.durations import parse_duration
from pipeline.errors import NightcastError
from pipeline.files import check_format, read_json

FORMAT = 1
FILE = "arrival.json"


def last_arrival(folder: Path) -> dict[str, Any] | None:
    """Where the data ended, and when it first did. A damaged record is none, and the next forecast replaces it."""
    try:
        arrival = read_json(folder / FILE)
        found = arrival["format"]
    except (FileNotFoundError, NightcastError, KeyError, TypeError):
        return None
    check_format(found, FORMAT, str(folder / FILE))
    return arrival


def stale_alerts(folder: Path, stale_after: str | None, now: datetime | None = None) -> list[dict[str, str]]:
    """Staleness runs from when the last row arrived, not from its date, so that old data can be replayed."""
    arrival = last_arrival(folder)
    if arrival is None or stale_after is None:
        return []
    waited = (now or datetime.now(UTC)) - datetime.fromisoformat(arrival["time"])
    if waited <= parse_duration(stale_after) + timedelta(seconds=arrival["step_seconds"]):
        return []
    days = waited / timedelta(days=1)
    return [
        {"kind": "stale", "text": f"No new row for {days:.1f} days; the data still ends at {arrival['end']}."}
    ]
