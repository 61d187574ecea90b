"""What valid data looks like, and what to do with data that is not."""

from typing import Any, Literal, Self

from pydantic import Field, PositiveInt, field_validator, model_validator

from pipeline.config.base import Settings

Action = Literal["warn", "mask", "stop"]


class ColumnsRule(Settings):
    """The table has exactly these variables. Masking drops extra ones and adds absent ones as missing."""

    names: list[str] | None = Field(None, description="The expected variables; by default any.")
    action: Action = "stop"


class SpacingRule(Settings):
    """Time increases, with no long gap. Masking blanks everything before the last long gap."""

    max_gap: PositiveInt = Field(500, description="The most consecutive rows in which nothing is observed.")
    action: Action = "warn"


class MissingRule(Settings):
    """Each variable is mostly observed. Masking blanks a variable that is not."""

    max_share: float = Field(0.5, ge=0, le=1, description="The largest share of missing values.")
    action: Action = "warn"


class FiniteRule(Settings):
    """No value is infinite. An infinite value that is let through still counts as missing."""

    action: Action = "mask"


class RowsRule(Settings):
    """Each variable has enough observed values. Masking blanks a variable that has not."""

    min: PositiveInt = Field(10, description="The fewest observed values.")
    action: Action = "warn"


class KnownRule(Settings):
    """Each known input has a value at every step of the longest horizon."""

    action: Literal["warn", "stop"] = "warn"


class StaticRule(Settings):
    """A static input has one value in each series. Masking keeps the latest."""

    action: Literal["mask", "stop"] = "mask"


class RangeRule(Settings):
    """Values lie between two bounds, which are included."""

    min: float | None = None
    max: float | None = None
    action: Action = "mask"

    @model_validator(mode="after")
    def _is_a_range(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("give min, max or both.")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError(f"min {self.min:g} is above max {self.max:g}.")
        return self


class SuiteRule(Settings):
    """The rows meet a Great Expectations suite of your own. Masking blanks the values that it names."""

    path: str = Field(min_length=1, description="The suite's JSON file, from the project's folder.")
    action: Action = "stop"


class Rules(Settings):
    """The rules that become a dataset's Great Expectations suite."""

    columns: ColumnsRule = ColumnsRule()
    spacing: SpacingRule = SpacingRule()
    missing: MissingRule = MissingRule()
    finite: FiniteRule = FiniteRule()
    rows: RowsRule = RowsRule()
    known: KnownRule = KnownRule()
    static: StaticRule = StaticRule()
    ranges: dict[str, RangeRule] = Field(
        {}, description="Bounds by variable, column or pattern, such as `*/temp`."
    )
    suite: SuiteRule | None = Field(None, description="A suite of your own, or just its path.")

    @field_validator("suite", mode="before")
    @classmethod
    def _from_a_path(cls, given: Any) -> Any:
        return {"path": given} if isinstance(given, str) else given
