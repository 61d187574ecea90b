"""What the check of a delivery stored for the next night."""

from typing import Any

from pipeline.files import check_format
from pipeline.validation.delivery.history import ENDS_EARLIER, GONE, RESTATED, SHORTER
from pipeline.validation.delivery.memory import FORMAT


def upgraded_memory(stored: dict[str, Any], place: str) -> dict[str, Any]:
    if "format" not in stored:
        stored = _from_version_1(stored)
    check_format(stored["format"], FORMAT, place)
    return _from_version_2(stored) if stored["format"] == 2 else stored


def _from_version_1(stored: dict[str, Any]) -> dict[str, Any]:
    """It has no number, and listed each value that was set aside. The judge finds those again by itself."""
    strays = [
        {key: entry[key] for key in ("name", "tick", "value")}
        for entry in stored["set_aside"]
        if entry["rule"] == "date_ahead"
    ]
    judged = [] if stored["end"] is None else [stored["end"]]
    kept = {"end": stored["end"], "doubts": stored["doubts"]}
    return {"format": 2, **kept, "strays": strays, "accepted": [], "judged": judged}


def _from_version_2(stored: dict[str, Any]) -> dict[str, Any]:
    """It did not say what was wrong with a series' history, so the count goes on for whichever is found."""
    doubts: dict[str, int] = {}
    for change, deliveries in stored["doubts"].items():
        name = change.removeprefix("history of ")
        changes = [f"{name} is {damage}" for damage in (GONE, ENDS_EARLIER, SHORTER, RESTATED)]
        doubts |= dict.fromkeys([change] if name == change else changes, deliveries)
    return stored | {"format": FORMAT, "doubts": doubts}
