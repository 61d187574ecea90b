"""How the report and the terminal write numbers and times."""

from datetime import datetime
from typing import Any


def number(value: Any, form: str = ".4f") -> str:
    if value is None:
        return "-"
    return format(value, ".3g" if form == ".4f" and abs(value) >= 1e5 else form)


def share(value: float | None, decimals: int = 0) -> str:
    """A share as a percentage, which is not rounded to nothing unless it is nothing."""
    least = 10.0 ** -(decimals + 2)
    return f"<{least:.{decimals}%}" if value and 0 < value < least else number(value, f".{decimals}%")


def gain(value: float | None) -> str:
    """A skill, with its sign. Far below zero, a multiple of the last value's error is easier to read."""
    if value is not None and value < -9:
        return f"{1 - value:.3g}\N{MULTIPLICATION SIGN} worse"
    return number(value, "+z.1%").replace("+0.0%", "0.0%")


def amount(value: float | None) -> str:
    """A number in the user's units, to about four digits."""
    return number(value, ",.0f" if value and 1e3 <= abs(value) < 1e12 else "z.4g")


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def plain_label(label: object) -> str:
    """A row's time or number, as JSON holds it, for the terminal."""
    if isinstance(label, int):
        return f"step {label}"
    return str(label).removesuffix("T00:00:00").replace("T", " ")


def moment(label: str | int | datetime) -> str:
    """A time, without the parts that are zero; or a position in data with no time column."""
    if not isinstance(label, str | datetime):
        return f"row {label:,}"
    time = datetime.fromisoformat(label) if isinstance(label, str) else label
    text = time.strftime("%Y-%m-%d %H:%M:%S").removesuffix(":00")
    return f"{text} {time.tzname()}" if time.tzinfo else text.removesuffix(" 00:00")
