"""Durations as people write them: `36h`, `30d`, `2 weeks`."""

import re
from datetime import timedelta
from typing import Annotated

from pydantic import AfterValidator

_UNITS = {"s": "seconds", "min": "minutes", "h": "hours", "d": "days", "w": "weeks"}


def parse_duration(text: str) -> timedelta:
    if match := re.fullmatch(r"(\d{1,6}(?:\.\d+)?) ?([a-z]+)", text.strip().lower()):
        for short, unit in _UNITS.items():
            if match[2] in (short, unit, unit.removesuffix("s")):
                return timedelta(**{unit: float(match[1])})
    raise ValueError(f"{text!r} is not a duration. Write a number and s, min, h, d or w, such as 30d.")


def _checked(text: str) -> str:
    parse_duration(text)
    return text


Duration = Annotated[str, AfterValidator(_checked)]
