"""Writing forecasts as CSV or Parquet, here or in an object store."""

import re
from collections.abc import Container
from pathlib import Path

import pandas as pd

from pipeline.config.addresses import redacted
from pipeline.config.outputs import SUFFIXES
from pipeline.errors import UserError
from pipeline.files import replacing
from pipeline.io import servers

_FORMULA = r"[\t\r\n]|\s*[=+\-@]"


def as_csv(forecast: pd.DataFrame) -> str:
    """A spreadsheet runs a cell that starts like a formula, so such a text gets a leading apostrophe."""
    texts = {name: _as_text(cells) for name, cells in forecast.items() if cells.dtype.kind == "O"}
    header = _as_text(forecast.columns.to_series()).tolist()
    return forecast.assign(**texts).to_csv(index=False, header=header, lineterminator="\n")


def _as_text(cells: pd.Series) -> pd.Series:
    texts = cells.astype("str")
    return texts.mask(texts.str.match(_FORMULA), "'" + texts)


def read_forecast(path: Path, ids: Container[str]) -> pd.DataFrame:
    """A CSV file of `as_csv`, with its ids and reasons as the text that they were. `ids` keep their own apostrophe."""
    rows = pd.read_csv(path, dtype={"unique_id": str, "reason": str}, keep_default_na=False)
    for name in rows.columns.intersection(["unique_id", "reason"]):
        guarded = [
            text for text in rows[name].unique() if re.match(f"'({_FORMULA})", text) and text not in ids
        ]
        rows[name] = rows[name].mask(rows[name].isin(guarded), rows[name].str[1:])
    return rows


def write_forecast(forecast: pd.DataFrame, path: Path) -> None:
    content = _encoded(forecast, path)
    with replacing(path) as draft:
        draft.write_bytes(content)


def upload_forecast(forecast: pd.DataFrame, address: str) -> None:
    """In one piece: an object store shows an object only once it is whole."""
    content = _encoded(forecast, Path(redacted(address)))

    def attempt() -> None:
        with servers.object_store(address) as (store, path):
            store.pipe_file(path, content)

    servers.with_retries(attempt, servers.RETRY_PAUSES, f"write {redacted(address)}", "Check the connection.")


def _encoded(forecast: pd.DataFrame, path: Path) -> bytes:
    if path.suffix.lower() not in SUFFIXES:
        raise UserError(f"cannot write {path.name}: give a name that ends in .csv or .parquet.")
    return as_csv(forecast).encode() if path.suffix.lower() == ".csv" else forecast.to_parquet(index=False)
