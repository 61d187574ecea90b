"""Where a dataset's forecasts are written."""

import re
from itertools import combinations
from pathlib import PurePosixPath
from typing import Any, Self

from pydantic import Field, model_validator

from pipeline.config.addresses import is_database_url, redacted, refuse_secrets, variable_in
from pipeline.config.sums import Sums
from pipeline.errors import UserError, suggestion

PLACEHOLDER = re.compile(r"(?<!\$)\{(\w*)\}")
LABELS = ("dataset", "horizon", "origin", "version")
SUFFIXES = (".csv", ".parquet", ".pq")


class Output(Sums):
    """A file, an address in an object store, or a table of a database. It gets the forecast, or sums of it."""

    path: str = Field(min_length=1, description="A file, an fsspec address or a SQLAlchemy URL.")
    table: str | None = Field(None, min_length=1, description="The table, for a database.")

    @model_validator(mode="before")
    @classmethod
    def _bare_path(cls, given: Any) -> Any:
        return {"path": given} if isinstance(given, str) else given

    @model_validator(mode="after")
    def _can_be_written(self) -> Self:
        refuse_secrets(self.path)
        if self.table is not None:
            if "://" not in self.path and not variable_in(self.path):
                raise ValueError("a table needs a database's URL, such as sqlite:///forecasts.db.")
            return self
        if is_database_url(self.path) or variable_in(self.path):
            raise ValueError(f"name the table to write in {self}, with `table` or --table.")
        if re.match("(?i)https?://", self.path):
            raise ValueError(f"cannot write to {self}: give a file, an object store or a database.")
        if self.suffix not in SUFFIXES:
            raise ValueError(f"cannot write {self}: give a name that ends in .csv or .parquet.")
        for name in PLACEHOLDER.findall(self.path):
            if name not in LABELS:
                raise ValueError(f"{{{name}}} is not a placeholder. {suggestion(name, LABELS)}")
        return self

    @classmethod
    def given(cls, path: str, table: str | None) -> "Output":
        """From a command's options, where braces in a file's name are no placeholders."""
        if table is None and "://" not in path and not variable_in(path):
            return cls.model_construct(path=path)
        return cls.parse({"path": path, "table": table}, "")

    @property
    def suffix(self) -> str:
        return PurePosixPath(redacted(self.path)).suffix.lower()

    def __str__(self) -> str:
        place = redacted(self.path)
        return place if self.table is None else f"the table {self.table!r} of {place}"


def require_apart(outputs: list[Output]) -> list[Output]:
    """A forecast takes the place of its own earlier rows, so different sums in one place would erase each other."""
    for first, second in combinations(outputs, 2):
        if (first.path, first.table) == (second.path, second.table) and first != second:
            raise UserError(f"{first} is listed twice with different sums. Give each its own file or table.")
    return outputs
