"""What goes over the wire."""

import json
import re
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import BaseModel, ConfigDict, Field, StrictBool, StrictFloat, StrictInt, StrictStr

from pipeline.errors import UserError, listing
from pipeline.forecasting.forecast import Forecast

MAX_CELLS = 10_000_000
EXPECTED_BODY = 'The body must be a JSON object such as {"history": [...]}, sent as application/json.'
_NOTE_LENGTH = 300
_NOTES = 5

Rows = list[dict[str, StrictFloat | StrictInt | StrictStr | StrictBool | None]]


class NotServed(UserError):
    """There is no such model, or no such series."""


class Question(BaseModel):
    """Rows to forecast from. Each is an object with the columns of the dataset's source."""

    model_config = ConfigDict(
        extra="forbid",
        json_schema_extra={
            "examples": [{"history": [{"time": "2024-01-01T00:00:00", "north": 1.5, "south": None}]}]
        },
    )

    history: Rows | None = Field(None, min_length=1, description="By default the dataset's own rows.")
    future: Rows | None = Field(None, min_length=1, description="The known columns over the horizon.")

    @classmethod
    def from_json(cls, content: Any) -> "Question":
        """Stop at the first mistake. pydantic would describe every one, at over a kilobyte each."""
        if not isinstance(content, dict):
            raise UserError(EXPECTED_BODY)
        for key, rows in content.items():
            if key not in cls.model_fields:
                raise UserError(f"The body has the unknown key {key!r}. It takes `history` and `future`.")
            if rows is not None:
                _require_rows(rows, key)
        return cls.model_construct(**content)


def _require_rows(rows: Any, key: str) -> None:
    if not isinstance(rows, list) or not rows:
        raise UserError(f"{key} must be a list of rows, with at least 1 item.")
    for index, row in enumerate(rows):
        if not isinstance(row, dict):
            raise UserError(f'{key}[{index}] must be an object, such as {{"day": "2024-07-19", "units": 3}}.')
        for name, cell in row.items():
            if isinstance(cell, list | dict):
                raise UserError(f"{key}[{index}]: {name!r} must be a number, text or null.")


class ForecastRow(BaseModel):
    """One step of one series, or a sum. `quantiles` add columns such as `q_0.9`, and a hierarchy `level`."""

    model_config = ConfigDict(extra="allow")

    unique_id: str | int
    ds: str | int = Field(description="The time in ISO 8601, or the step's number.")
    forecast: float = Field(description="The expected value.")
    lo_80: float | None = Field(
        description="The bands are null only in the sums of an earlier release's model."
    )
    hi_80: float | None
    lo_95: float | None
    hi_95: float | None
    version: int


class Anomaly(BaseModel):
    """A real value that was far from what was expected."""

    unique_id: str | int
    ds: str | int = Field(description="The time in ISO 8601, or the step's number.")
    y: float
    expected: float
    score: float = Field(description="The distance in standard deviations, negative for too low.")
    set_aside: bool = Field(description="Whether the current forecast leaves it out.")
    reason: str = Field(
        description="What it is taken for, such as `spike` or `outage`. Empty if it is just used."
    )


class Model(BaseModel):
    """What is served for one dataset and horizon."""

    dataset: str
    horizon: int
    version: int | None = Field(description="The version that answers.")
    production: int | None = Field(description="The registry's, which differs only if it cannot be used.")
    model: str | None
    frequency: str | None
    fault: str | None = Field(description="Why the answer is not the production model's on the newest data.")
    alerts: list[dict[str, str]] = Field(description="The `kind` and `text` of the latest run's alerts.")


class Health(BaseModel):
    status: Literal["ok", "degraded"] = Field(
        description="`degraded` while a model has a fault, or the latest run left something to mend."
    )


class Refusal(BaseModel):
    detail: str = Field(description="The cause.")


@dataclass(frozen=True)
class Answer:
    """A forecast as it is sent."""

    body: bytes
    headers: dict[str, str]

    @classmethod
    def of(cls, forecast: Forecast, ids: list[str] | None = None) -> Self:
        """All of its rows, or those of these ids. pandas' own JSON would round the numbers."""
        rows = _only(forecast.rows, ids) if ids else forecast.rows
        if pd.api.types.is_datetime64_any_dtype(rows["ds"]):
            rows = rows.assign(ds=rows["ds"].map({time: time.isoformat() for time in rows["ds"].unique()}))
        records = rows.astype(object).where(rows.notna(), None).to_dict("records")
        headers = {"Nightcast-Version": str(forecast.version)}
        if notices := forecast.notices[:_NOTES]:
            headers["Nightcast-Notes"] = json.dumps([notice.text[:_NOTE_LENGTH] for notice in notices])
        return cls(json.dumps(records, allow_nan=False, separators=(",", ":")).encode(), headers)


def _only(rows: pd.DataFrame, ids: list[str]) -> pd.DataFrame:
    codes, names = pd.factorize(rows["unique_id"])
    places = names.astype(str).get_indexer(ids)
    if absent := [repr(name[:100]) for name, place in zip(ids, places, strict=True) if place < 0]:
        raise NotServed(
            f"There is no forecast of {listing(absent)}. The ids are such as {listing(names[:3])}."
        )
    return rows[np.isin(codes, places)]


def frame_of(rows: Rows, what: str) -> pd.DataFrame:
    """Rows that each bring a key of their own would make a table far larger than their text."""
    names = {name for row in rows for name in row}
    if not names:
        raise UserError(f"{what} has no columns: each of its rows is an empty object.")
    if len(rows) * len(names) > MAX_CELLS:
        raise UserError(
            f"{what} has {len(rows):,} rows by {len(names):,} columns, and the limit is {MAX_CELLS:,} cells."
        )
    texts = names.union(cell for row in rows for cell in row.values() if isinstance(cell, str))
    if re.search("[\\ud800-\\udfff]", "".join(texts)):
        raise UserError(f"{what} has text that is not valid Unicode: half of a surrogate pair.")
    return pd.DataFrame(rows)
