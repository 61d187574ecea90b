"""The base of all settings, its errors in plain words, and durations."""

import re
from collections.abc import Mapping
from datetime import timedelta
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationError, model_validator

from pipeline.errors import UserError, suggestion

_TIME_UNITS = {"s": "seconds", "min": "minutes", "h": "hours", "d": "days", "w": "weeks"}


class Settings(BaseModel):
    """Immutable settings that refuse an unknown key and suggest the nearest one."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        for key in given if isinstance(given, Mapping) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {key!r}. {suggestion(str(key), cls.model_fields)}")
        return given

    @classmethod
    def parse(cls, given: Any, where: str) -> Self:
        """Validate `given`, which the user wrote under the dotted key `where`."""
        try:
            return cls.model_validate(given)
        except ValidationError as error:
            raise UserError(_explain(error, given, where)) from None


def _explain(error: ValidationError, given: Any, where: str) -> str:
    problems = error.errors()
    key = _written_key(problems[0]["loc"], given)
    alike = [problem for problem in problems if _written_key(problem["loc"], given) == key]
    place = ".".join(filter(None, [where, *key]))
    for problem in alike:
        if problem["type"] == "value_error":
            return f"{place}: {problem['ctx']['error']}".removeprefix(": ")
        if problem["type"] == "missing":
            return f"{place}: the key {problem['loc'][-1]!r} is required.".removeprefix(": ")
    first = alike[0]
    value = first["input"]
    shown = "an empty value" if value is None else repr(value)
    prefix = "Input should be "
    verb = "should be" if first["msg"].startswith(prefix) else "is refused:"
    wanted = " or ".join(dict.fromkeys(problem["msg"].removeprefix(prefix) for problem in alike))
    message = f"{place}: {shown} {verb} {wanted}."
    if isinstance(value, str) and value.isdecimal() and first["type"] in ("int_type", "float_type"):
        message += " Write it without quotes."
    return message


def _written_key(location: tuple[int | str, ...], given: Any) -> list[str]:
    """The part of pydantic's location that the user wrote, without the names of union members."""
    key = []
    for part in location:
        if isinstance(given, Mapping) and part in given:
            key.append(str(part))
            given = given[part]
    return key


def parse_duration(text: str) -> timedelta:
    """As people write one: `36h`, `30d`, `2 weeks`."""
    if match := re.fullmatch(r"(\d{1,6}(?:\.\d+)?) ?([a-z]+)", text.strip().lower()):
        for short, unit in _TIME_UNITS.items():
            if match[2] in (short, unit, unit.removesuffix("s")):
                return timedelta(**{unit: float(match[1])})
    raise ValueError(f"{text!r} is not a duration. Write a number and s, min, h, d or w, such as 30d.")


def _checked_duration(text: str) -> str:
    parse_duration(text)
    return text


Duration = Annotated[str, AfterValidator(_checked_duration)]
