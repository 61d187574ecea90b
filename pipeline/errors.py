"""The errors that are shown to a user as one message, with no traceback."""

from collections.abc import Iterable
from difflib import get_close_matches
from unicodedata import category


class NightcastError(Exception):
    """A run failed for a reason that the message explains."""

    exit_code = 1


class UserError(NightcastError, ValueError):
    """The input or the settings are wrong. The message says what, where, and what to do."""

    exit_code = 2


class NightcastWarning(UserWarning):
    """Something that the Python API assumed or left out, and that the user should know of."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of the known names, or else lists them."""
    names = list(known)
    if nearest := get_close_matches(word, names, n=1):
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from: {listing(names, 20)}." if names else "There are none."


def listing(names: Iterable[object], most: int = 5) -> str:
    """The first few names, and how many more there are."""
    texts = [str(name) for name in names]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if len(texts) > most else "")


def count(how_many: int, noun: str) -> str:
    """`noun` is the plural."""
    if how_many == 1 and not noun.endswith("series"):
        noun = noun.removesuffix("s")
    return f"{how_many:,} {noun}"


def unit_of(step_seconds: float) -> str:
    """What steps of this length are called, in the plural."""
    days = {
        "minutes": 1 / 1440,
        "hours": 1 / 24,
        "days": 1,
        "weeks": 7,
        "months": 30,
        "quarters": 91,
        "years": 365,
    }
    return next(
        (unit for unit, length in days.items() if 0.9 < step_seconds / 86_400 / length < 1.1), "steps"
    )


def shortened(text: str, most: int = 400) -> str:
    """A note that may name thousands of series, cut for a person to read."""
    return text if len(text) <= most else f"{text[:most].rpartition(', ')[0] or text[:most]} and more."


def printable(text: str) -> str:
    """The text with control characters spelled out, so that a column's name cannot steer a terminal."""
    return "".join(ascii(c)[1:-1] if category(c) == "Cc" and c != "\n" else c for c in text)
