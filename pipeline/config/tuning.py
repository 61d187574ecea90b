"""What `nightcast tune` searches: for each model's setting, a list of values or a range."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, StrictFloat, StrictInt, model_validator

from pipeline.config.base import Settings
from pipeline.errors import UserError


class SearchRange(Settings):
    """The numbers between two ends, which are included."""

    min: StrictInt | StrictFloat
    max: StrictInt | StrictFloat
    log: bool = Field(False, description="Search on a logarithmic scale.")

    @model_validator(mode="after")
    def _is_a_range(self) -> Self:
        if self.min >= self.max:
            raise ValueError(f"min {self.min:g} is not below max {self.max:g}.")
        if self.log and self.min <= 0:
            raise ValueError(f"a logarithmic range starts above 0, not at {self.min:g}.")
        return self


SearchSpace = dict[str, list[Any] | SearchRange]


def _parsed(given: Any) -> Any:
    """Checked here, since pydantic would tell of each member of the union in turn."""
    if isinstance(given, Mapping):
        try:
            return SearchRange.parse(given, "")
        except UserError as error:
            raise ValueError(str(error)) from None
    if not (isinstance(given, list) and given):
        raise ValueError(f"{given!r} should be a list of values, or a range such as {{min: 8, max: 64}}.")
    return given


Searches = dict[str, dict[str, Annotated[list[Any] | SearchRange, BeforeValidator(_parsed)]]]
"""By model."""
