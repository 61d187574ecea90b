"""A dataset's settings."""

from collections.abc import Mapping
from itertools import combinations
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    Field,
    PositiveInt,
    StrictFloat,
    StrictInt,
    ValidationInfo,
    field_validator,
    model_validator,
)

from pipeline.config.base import Duration, Settings, parse_duration
from pipeline.config.exclusions import Exclusion, exclusion_columns, parse_exclusions
from pipeline.config.outputs import Output, require_apart
from pipeline.config.policies import Monitoring, Promotion, Tracking
from pipeline.config.rules import Rules
from pipeline.config.source import Source
from pipeline.config.sums import checked_levels
from pipeline.config.tuning import Searches
from pipeline.errors import UserError

Count = Annotated[StrictInt, Field(gt=0)]
Extent = Count | Annotated[StrictFloat, Field(gt=0, lt=1)] | Duration
Preset = Literal["default", "fast", "best", "paper"]
Level = Annotated[float, Field(gt=0, lt=1)]
SPLIT_LOOKBACK = 96
"""What `lookback: auto` means under an explicit split: the papers' choice."""
_BUDGETS = {"fast": "90s", "default": "10m", "best": "1h", "paper": "1h"}
# Up to these lengths, a few rows may be forecast far ahead, and a window is padded where the rows run out.
ANY_HORIZON = 1_000
ANY_LOOKBACK = 10_000


class Split(Settings):
    """The length of each split: a share (0.2), a number of rows (720) or a duration (30d).

    With `train` in rows or as a duration, the splits count from the first row and any rest is unused.
    Otherwise they count back from the last row.
    """

    train: Extent | None = Field(None, description="By default, all rows before validation.")
    validation: Extent = Field(0.1, description="Rows for early stopping and the ensemble's weights.")
    test: Extent = Field(0.2, description="Rows for the leaderboard and the promotion gate.")

    @model_validator(mode="after")
    def _shares_add_up(self) -> Self:
        shares = [part for part in (self.train, self.validation, self.test) if isinstance(part, float)]
        if isinstance(self.train, float) and (len(shares) < 3 or abs(sum(shares) - 1) > 1e-6):
            raise ValueError("with train as a share, give three shares that add up to 1, or leave train out.")
        if self.train is None and sum(shares) >= 1:
            raise ValueError("validation and test leave no rows to train on.")
        return self


class HolidayColumn(Settings):
    """Holidays that differ by series."""

    column: str = Field(description="The column that holds each series' country or region.")


class Problem(Settings):
    """What to forecast and with which models, wherever the data comes from."""

    horizons: list[Count] = Field(min_length=1, description="Steps ahead; each has its own models.")
    lookback: Count | Literal["auto"] = Field(
        "auto", description="Steps of history that a model sees; `auto` follows the season, horizon and rows."
    )
    groups: Literal["sqrt"] | Count | dict[str, list[str]] = Field(
        "sqrt", description="TimesMR's groups of variables: `sqrt`, a number, or named lists of columns."
    )
    targets: list[str] | None = Field(
        None, min_length=1, description="What to forecast; the rest are inputs."
    )
    known: list[str] = Field([], description="Columns whose values are known over the horizon too.")
    static: list[str] = Field([], description="Columns with one value for each series.")
    holidays: str | HolidayColumn | None = Field(
        None, description="A country or region, such as US or DE-BY."
    )
    exclude: list[Exclusion] = Field([], description="Periods that are neither learned from nor scored.")
    id_columns: bool = Field(False, description="Add the data's own id columns to every forecast.")
    quantiles: list[Level] = Field([], description="Levels to forecast, which add columns such as `q_0.9`.")
    season: PositiveInt | None = Field(
        None, description="Steps in the main cycle; by default from the clock."
    )
    hierarchy: list[list[str]] = Field(
        [], description="Levels above the series, as lists of id or static columns; `[]` is the total."
    )
    like: dict[str, str] = Field(
        {}, description="For each series with no history, the one that it resembles."
    )
    split: Split | None = Field(None, description="Fixed splits; by default rolling origins.")
    refit: bool = Field(True, description="Serve a model that is fitted on all rows.")
    score: Literal["all_steps", "last_step"] = Field(
        "all_steps", description="`last_step` trains on and scores only the horizon's last step."
    )
    mape: bool = Field(False, description="Also report MAPE, over values that are not zero.")
    preset: Preset = Field(
        "default",
        description="`fast` is a cheaper recipe, `best` trains every model, and `paper` is the published one.",
    )
    budget: str | None = Field(
        None,
        description="About how long a fit may take on one core, as counted work. By default 10m; 5m under `fast`, "
        "and 1h under `best` and `paper`.",
    )
    models: Annotated[list[str], Field(min_length=1)] | Literal["auto"] | None = Field(
        None,
        description="These always train. `auto` takes those that suit the data; the default, all under `models`.",
    )
    training: dict[str, Any] = Field({}, description="Training settings for every network.")
    overrides: dict[str, dict[str, Any] | None] = Field({}, description="Settings by model name.")
    validation: Rules = Rules()

    @field_validator("budget", mode="before")
    @classmethod
    def _some_time(cls, given: Any) -> str | None:
        if given is not None and _seconds_in(str(given)) < 1:
            raise ValueError(f"{given!r} leaves no time for a fit. Write at least 1s, such as 10m.")
        return given and str(given)

    @field_validator("hierarchy", mode="before")
    @classmethod
    def _levels(cls, given: Any) -> list[list[str]]:
        return [] if given is None else checked_levels(given)

    @field_validator("like", mode="before")
    @classmethod
    def _ids_as_text(cls, given: Any) -> dict[str, str]:
        if given is not None and not isinstance(given, Mapping):
            raise ValueError(f"{given!r} should map each new id to an existing one, as in {{new: old}}.")
        return {str(new): str(old) for new, old in (given or {}).items()}

    @field_validator("horizons", "quantiles")
    @classmethod
    def _in_order(cls, numbers: list[Any]) -> list[Any]:
        return sorted(set(numbers))

    @field_validator("targets", "known", "static", "quantiles", mode="before")
    @classmethod
    def _one_or_several(cls, given: Any, info: ValidationInfo) -> Any:
        if given is None and info.field_name != "targets":
            return []
        return [given] if isinstance(given, str | float) else given

    @field_validator("exclude", mode="before")
    @classmethod
    def _plain_exclusions(cls, given: Any) -> list[Exclusion]:
        return parse_exclusions(given)

    @model_validator(mode="after")
    def _one_role_each(self) -> Self:
        roles = {"targets": self.targets or [], "known": self.known, "static": self.static}
        for (first, names), (second, others) in combinations(roles.items(), 2):
            if both := [name for name in names if name in others]:
                raise ValueError(f"{both[0]!r} is under both {first} and {second}. A column has one role.")
        if taken := [name for name in self.level_columns if name in (*roles["targets"], *self.known)]:
            raise ValueError(
                f"hierarchy: {taken[0]!r} is a target or a known input. A level takes id or static columns."
            )
        return self

    @property
    def budget_seconds(self) -> float:
        return _seconds_in(self.budget or _BUDGETS[self.preset])

    @property
    def level_columns(self) -> list[str]:
        return list(dict.fromkeys(name for level in self.hierarchy for name in level))

    @property
    def all_static(self) -> list[str]:
        """A hierarchy's columns are static, whether or not they are listed as such."""
        return list(dict.fromkeys([*self.static, *self.level_columns]))

    @property
    def split_lookback(self) -> int:
        return SPLIT_LOOKBACK if self.lookback == "auto" else self.lookback

    @property
    def inputs(self) -> list[str]:
        """The columns that are not measured, and so may hold words."""
        by_series = [self.holidays.column] if isinstance(self.holidays, HolidayColumn) else []
        others = [*by_series, *self.level_columns, *exclusion_columns(self.exclude)]
        return list(dict.fromkeys([*self.known, *self.static, *others]))


class Dataset(Problem):
    """An entry under `datasets`."""

    source: Source
    future: Source | None = Field(None, description="A source with the known columns over the horizon.")
    events: Source | None = Field(None, description="A list of dates, each with its event's name.")
    adjustments: Source | None = Field(
        None, description="A list of changes to the forecast, with their reasons."
    )
    outputs: Annotated[list[Output], AfterValidator(require_apart)] = Field(
        [], description="Files, object stores or tables that get each forecast."
    )
    promotion: Promotion = Promotion()
    monitoring: Monitoring = Monitoring()
    tracking: Tracking = Tracking()
    tuning: Searches = Field({}, description="For each model, the settings that `tune` searches.")

    @property
    def separate(self) -> bool:
        """Whether the user has said that the series share no clock."""
        return self.source.kind == "independent"


def _seconds_in(budget: str) -> float:
    """Elsewhere `m` might be months. No fit takes those."""
    return parse_duration(budget + "in" if budget.endswith("m") else budget).total_seconds()


def too_few_rows(name: str, rows: int, horizon: int) -> UserError:
    return UserError(
        f"{name} has {rows:,} rows, which is too few to forecast {horizon:,} steps ahead. "
        "Use a shorter horizon, or more rows."
    )


def require_rows_for(name: str, rows: int, horizon: int, lookback: int | str) -> None:
    """Refuse lengths that the data cannot fill, before arrays of that size are made. `rows` are the longest series'."""
    if horizon > max(rows - 1, ANY_HORIZON):
        raise too_few_rows(name, rows, horizon)
    if isinstance(lookback, int) and lookback > max(rows, ANY_LOOKBACK):
        raise UserError(
            f"{name} has {rows:,} rows, which is too few to look back {lookback:,} steps. "
            "Use a shorter lookback, or `auto`."
        )
