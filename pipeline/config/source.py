"""Where a dataset comes from, and how to read it."""

import codecs
import re
from typing import Any, Literal, Self
from zoneinfo import ZoneInfo, available_timezones

from pydantic import Field, NonNegativeInt, field_validator, model_validator

from pipeline.config.addresses import is_database_url, refuse_secrets, refuse_secrets_in_url
from pipeline.config.base import Duration, Settings
from pipeline.errors import suggestion

Kind = Literal["aligned", "independent"]
"""Whether the series of a source are put on one clock, or each keeps its own period."""


class ReadOptions(Settings):
    """What the reader cannot work out alone. All that is left unset is detected."""

    time: list[str] | None = Field(
        default=None,
        description="The column or columns that hold the time; 'none' takes the rows as they come.",
    )
    id: list[str] | None = Field(
        default=None,
        description="In long form, the column or columns that name a series; 'none' for no such column.",
    )
    columns: list[str] | None = Field(default=None, description="The value columns to keep.")
    timezone: str | None = Field(default=None, description="The zone of the data, such as Europe/Berlin.")
    frequency: str | None = Field(
        default=None,
        description="The step, such as 15min, h, D, B or MS, with any opening hours: 'h Mon-Fri 09:00-16:00'; "
        "or a fiscal calendar: '4-4-5 to Sat nearest Jan'. Finer data is resampled.",
    )
    missing_value: list[str] = Field(
        default=[],
        description="Numbers or words that stand for a missing value; 'none' keeps codes such as -9999 as numbers.",
    )
    units: dict[str, str] = Field(
        default={},
        description="For a column with a unit in its cells, the one to convert to, as in memory=GiB.",
    )
    dayfirst: bool | None = Field(default=None, description="Whether 01/02/2024 is 1 February or January 2.")
    decimal: Literal[".", ","] | None = Field(default=None, description="The decimal mark.")
    sheet: str | None = Field(
        default=None, description="The sheet of a workbook, by name or by number from 1."
    )
    kind: Kind | None = Field(
        default=None, description="Variables on one shared clock, or separate series with their own dates."
    )
    repeated: Literal["last", "first", "mean", "sum", "stop"] | None = Field(
        default=None, description="What to do with rows that share a time and differ in value."
    )
    resample: Literal["mean", "sum", "count", "min", "max", "first", "last"] | None = Field(
        default=None,
        description="How the rows of one step are combined: mean, sum, count, min, max, first or last.",
    )
    absent: Literal["zero", "missing"] | None = Field(
        default=None, description="What a step with no row means: zero, as in a list of sales, or missing."
    )
    blank: Literal["zero", "missing"] | None = Field(
        default=None, description="What an empty cell means: zero, as in a pivot table, or missing."
    )
    across: bool | None = Field(
        default=None, description="Whether each row is a series, with its periods along the header."
    )
    lines: str | None = Field(
        default=None, description="The lines A:B of one table in a longer file or sheet; A: runs to its end."
    )
    time_format: str | None = Field(
        default=None, description="A strptime pattern for the time, such as %y%m%d."
    )
    header: NonNegativeInt | None = Field(
        default=None, description="The line of the column names; 0 for none."
    )
    separator: str | None = Field(
        default=None, description="The character between fields, or 'tab' or 'space'."
    )
    encoding: str | None = Field(default=None, description="The encoding of a text file, such as cp1250.")
    member: str | None = Field(
        default=None,
        description="The file or pattern in a zip, the array in an npz, or the key in a JSON file.",
    )
    table: str | None = Field(default=None, description="The table to read, when the source is a database.")
    query: str | None = Field(default=None, description="The SQL to read, when the source is a database.")
    query_timeout: Duration | None = Field(
        default=None,
        description="How long a database may take before its query is cancelled, such as 10min; by default 1h.",
    )

    @property
    def adds_rows(self) -> bool:
        """Whether every row counts, even one that repeats another."""
        return self.resample in ("sum", "count")

    @property
    def line_range(self) -> slice:
        """The `lines` as positions from 0."""
        first, _, last = (self.lines or ":").partition(":")
        return slice(int(first or 1) - 1, int(last) if last else None)

    @field_validator("lines", mode="before")
    @classmethod
    def _first_and_last(cls, given: Any) -> Any:
        if given is None:
            return None
        text = str(given).replace(" ", "")
        ends = re.fullmatch(r"([1-9]\d{0,9})?:([1-9]\d{0,9})?", text)
        if not ends or text == ":" or (ends[1] and ends[2] and int(ends[1]) > int(ends[2])):
            raise ValueError(
                f"{given!r} is no range of lines. Give the first and the last, as in '5:40' or '5:'."
            )
        return text

    @field_validator("time", "id", "columns", mode="before")
    @classmethod
    def _names(cls, given: Any) -> Any:
        if isinstance(given, str | int):
            given = str(given).split(",")
        return [str(name).strip() for name in given] if isinstance(given, list | tuple) else given

    @field_validator("missing_value", mode="before")
    @classmethod
    def _codes(cls, given: Any) -> Any:
        if given is None:
            return []
        return [str(code).strip() for code in (given if isinstance(given, list | tuple) else [given])]

    @field_validator("units", mode="before")
    @classmethod
    def _units_by_column(cls, given: Any) -> Any:
        pairs = [given] if isinstance(given, str) else given
        if isinstance(pairs, list) and all("=" in str(pair) for pair in pairs):
            return dict(pair.rsplit("=", 1) for pair in pairs)
        return given

    @field_validator("sheet", mode="before")
    @classmethod
    def _sheet_number(cls, given: Any) -> Any:
        return str(given) if isinstance(given, int) else given

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, zone: str | None) -> str | None:
        if zone is not None:
            try:
                ZoneInfo(zone)
            except (KeyError, ValueError, OSError):
                hint = suggestion(zone, sorted(available_timezones()))
                raise ValueError(f"{zone!r} is not a time zone. {hint}") from None
        return zone

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, encoding: str | None) -> str | None:
        if encoding is not None:
            try:
                codecs.encode("a", encoding).decode(encoding)
            except (LookupError, TypeError, AttributeError):
                raise ValueError(f"{encoding!r} is not an encoding. Try utf-8 or cp1252.") from None
        return encoding

    @field_validator("separator")
    @classmethod
    def _one_character(cls, given: str | None) -> str | None:
        if given not in (None, "tab", "space") and (
            len(given) != 1 or not given.isascii() or given in '"\r\n'
        ):
            raise ValueError(f"{given!r} is not a separator. Give one ASCII character, 'tab' or 'space'.")
        return given


class Source(ReadOptions):
    """A file, folder, glob, URL, fsspec address or catalog name, with its read options."""

    path: str = Field(min_length=1, description="A file, folder, glob, URL, fsspec address or catalog name.")
    sha256: str | None = Field(
        default=None, pattern="^[0-9a-fA-F]{64}$", description="The checksum that the file must have."
    )

    @model_validator(mode="before")
    @classmethod
    def _bare_path(cls, given: Any) -> Any:
        return {"path": given} if isinstance(given, str) else given

    @model_validator(mode="after")
    def _holds_no_password(self) -> Self:
        """Refused with the settings, before the plan or dvc.lock can copy it."""
        if self.table is not None or self.query is not None or is_database_url(self.path):
            refuse_secrets(self.path)
        else:
            refuse_secrets_in_url(self.path)
        return self
