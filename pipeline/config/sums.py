"""Which sums of a forecast are wanted, and the levels of a hierarchy."""

from numbers import Integral
from typing import Any, Literal, get_args

from pydantic import Field, field_validator

from pipeline.config.base import Settings

Period = Literal["week", "month", "quarter", "year"]
TOTAL = "total"
SERIES = "series"
"""The names of the top and the bottom level."""


class Sums(Settings):
    """Sums over series, over steps, or both."""

    by: list[str] | None = Field(
        default=None, description="Add up the series that share these columns; `[]` is the total."
    )
    every: Period | int | None = Field(
        default=None, description="Add up each week, month, quarter, year or number of steps."
    )

    @field_validator("by", mode="before")
    @classmethod
    def _columns(cls, given: Any) -> Any:
        """In a command or an address, the columns are one text with commas, and an empty one is the total."""
        if isinstance(given, str):
            given = [name.strip() for name in given.split(",") if name.strip() not in ("", "[]")]
        if isinstance(given, list | tuple) and len(set(map(str, given))) < len(given):
            raise ValueError(f"{list(given)} names a column twice.")
        return given

    @field_validator("every", mode="before")
    @classmethod
    def _period(cls, given: Any) -> Any:
        if isinstance(given, str) and given.isdecimal() and len(given) < 10:
            given = int(given)
        if isinstance(given, Integral) and not isinstance(given, bool) and 0 < int(given) < 10**9:
            return int(given)
        if given is not None and given not in get_args(Period):
            raise ValueError(f"{given!r} is no period. Give week, month, quarter, year or a number of steps.")
        return given

    @property
    def adds_up(self) -> bool:
        return self.by is not None or self.every is not None


def level_name(columns: list[str]) -> str:
    return "/".join(columns) or TOTAL


def checked_levels(given: Any) -> list[list[str]]:
    """The levels of a hierarchy, each a list of columns."""
    example = "A hierarchy is a list of levels, and a level a list of columns: [[], [state], [state, sex]]."
    if not isinstance(given, list | tuple):
        raise ValueError(f"{given!r} is no list of levels. {example}")
    seen: list[set[str]] = []
    for level in given:
        if not isinstance(level, list | tuple) or not all(isinstance(name, str) for name in level):
            raise ValueError(f"{level!r} is no level. {example}")
        if len(set(level)) < len(level):
            raise ValueError(f"{list(level)} names a column twice.")
        if set(level) in seen:
            raise ValueError(f"the level {list(level)} is listed twice.")
        if list(level) in ([TOTAL], [SERIES]):
            raise ValueError(
                f"{list(level)} is no level: the total is [], and the series are always there. "
                f"A column that is called {level[0]!r} needs another name."
            )
        seen.append(set(level))
    return [list(level) for level in given]
