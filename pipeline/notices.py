"""The one way to tell the user something."""

from dataclasses import dataclass
from enum import IntEnum


class Severity(IntEnum):
    NOTE = 0
    """Something was assumed or changed, and there is nothing to do."""
    WARNING = 1
    """It is worth a look."""
    FAULT = 2
    """The forecast is not what a sound run would have made."""
    FAILURE = 3
    """The run, or a part of it, gave no result."""


@dataclass(frozen=True)
class Notice:
    """What happened, how grave it is, and which series and times it concerns."""

    kind: str
    severity: Severity
    text: str
    series: tuple[str, ...] = ()
    times: tuple[str, ...] = ()
