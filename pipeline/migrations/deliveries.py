"""What the check of a delivery stored for the next night."""

from typing import Any

from pipeline.files import check_format
from pipeline.validation.delivery.memory import FORMAT


def upgraded_memory(stored: dict[str, Any], place: str) -> dict[str, Any]:
    """Version 1, which has no number, listed each value that was set aside. The judge finds those again by itself."""
    if "format" in stored:
        check_format(stored["format"], FORMAT, place)
        return stored
    strays = [
        {key: entry[key] for key in ("name", "tick", "value")}
        for entry in stored["set_aside"]
        if entry["rule"] == "date_ahead"
    ]
    judged = [] if stored["end"] is None else [stored["end"]]
    kept = {"end": stored["end"], "doubts": stored["doubts"]}
    return {"format": FORMAT, **kept, "strays": strays, "accepted": [], "judged": judged}
