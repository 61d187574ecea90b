"""The base of all settings, and its errors in plain words."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from pipeline.errors import UserError, suggestion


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
    wanted = " or ".join(dict.fromkeys(p["msg"].removeprefix("Input should be ") for p in alike))
    verb = "should be " if alike[0]["msg"].startswith("Input should be ") else "is refused: "
    found = alike[0]["input"]
    shown = "an empty value" if found is None else repr(found)
    quoted = isinstance(found, str) and found.isdecimal() and alike[0]["type"] in ("int_type", "float_type")
    return f"{place}: {shown} {verb}{wanted}.{' Write it without quotes.' * quoted}"


def _written_key(location: tuple[int | str, ...], given: Any) -> list[str]:
    """The part of pydantic's location that the user wrote, without the names of union members."""
    key = []
    for part in location:
        if isinstance(given, Mapping) and part in given:
            key.append(str(part))
            given = given[part]
    return key
