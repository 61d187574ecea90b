"""Reading the forecasts that were issued."""

from collections.abc import Iterator

import pandas as pd

from pipeline import events
from pipeline.files import check_format
from pipeline.registry.store import ModelVersions

FORMAT = 2


def issued_forecasts(store: ModelVersions, quietly: bool = False) -> Iterator[pd.DataFrame]:
    """What was issued, the latest first. A damaged file is skipped, with a warning unless `quietly`."""
    for file in sorted((store.folder / "issued").glob("[0-9]*.parquet"), reverse=True):
        try:
            rows = pd.read_parquet(file)
            found = rows.attrs["format"]
        except (OSError, ValueError, KeyError):
            if not quietly:
                place = file.relative_to(store.registry.parent).as_posix()
                events.emit("warning", text=f"{place} is damaged, and was skipped. You can delete it.")
            continue
        check_format(found, FORMAT, str(file))
        yield rows
