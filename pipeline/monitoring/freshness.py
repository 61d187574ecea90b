"""Whether a dataset still grows. Importing this loads nothing heavy, since it is asked on nights when no stage runs."""

from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pipeline.config.base import parse_duration
from pipeline.files import read_if_whole, write_json
from pipeline.notices import Notice
from pipeline.project import ARRIVAL_FILE
from pipeline.registry.store import now

if TYPE_CHECKING:
    from pipeline.data.panel import Panel

FORMAT = 1


def last_arrival(folder: Path) -> dict[str, Any] | None:
    """Where the data ended, and when it first did. A damaged record is none, and the next forecast replaces it."""
    return read_if_whole(folder / ARRIVAL_FILE, FORMAT)


def note_arrival(folder: Path, panel: "Panel") -> dict[str, Any]:
    """Record where the targets end, and how many rows that added; a negative number if it moved back."""

    end = panel.label(panel.rows - 1)
    before = last_arrival(folder)
    if before and before["end"] == end:
        return before
    previous_end = before["end"] if before else None
    step_seconds = panel.clock.length.total_seconds()
    arrival = {
        "format": FORMAT,
        "end": end,
        "time": now(),
        "added": _rows_between(previous_end, end, step_seconds, panel),
        "step_seconds": step_seconds,
        "previous_end": previous_end,
    }
    write_json(folder / ARRIVAL_FILE, arrival)
    return arrival


def _rows_between(previous_end: str | int | None, end: str | int, step_seconds: float, panel: "Panel") -> int:
    import pandas as pd

    if isinstance(end, int) and isinstance(previous_end, int):
        return end - previous_end
    if not (step_seconds and isinstance(previous_end, str)):
        return 0
    new, old = pd.to_datetime([end, previous_end], utc=True, format="ISO8601")
    steps = round((new - old).total_seconds() / step_seconds)
    # A clock with closed hours or days has fewer rows than the time that has passed.
    latest_timeline = max(panel.timelines, key=lambda timeline: timeline[-1])
    times = pd.to_datetime(latest_timeline[: panel.rows], utc=True)
    return min(steps, int((times > old).sum()))


def arrival_alerts(arrival: dict[str, Any]) -> list[Notice]:
    if arrival["added"] >= 0:
        return []
    text = f"The data now ends at {arrival['end']}, {-arrival['added']:,} rows earlier than before."
    return [Notice.alert("shrunk", text)]


def stale_alerts(folder: Path, stale_after: str | None, now: datetime | None = None) -> list[Notice]:
    """Staleness runs from when the last row arrived, not from its date, so that old data can be replayed."""
    arrival = last_arrival(folder)
    if arrival is None or stale_after is None:
        return []
    waited = (now or datetime.now(UTC)) - datetime.fromisoformat(arrival["time"])
    if waited <= parse_duration(stale_after) + timedelta(seconds=arrival["step_seconds"]):
        return []
    days = waited / timedelta(days=1)
    return [
        Notice.alert("stale", f"No new row for {days:.1f} days; the data still ends at {arrival['end']}.")
    ]
