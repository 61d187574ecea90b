"""Reading the forecasts that were issued, and choosing those that stay as a record of accuracy."""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import pandas as pd

from pipeline.errors import NightcastError
from pipeline.files import check_format
from pipeline.migrations.records import upgraded_issue
from pipeline.monitoring.freshness import last_arrival
from pipeline.notices import Notice, tell
from pipeline.registry.store import ModelVersions

FORMAT = 2
AGREED = "agreed_"
"""Leads the columns of an adjusted forecast, which stand beside the model's."""
RECORD_DAYS = 400
"""Thirteen months, so that each month can be set beside the same one a year earlier."""
_DAY = 86_400


def issued_forecasts(
    store: ModelVersions, quietly: bool = False, files: Iterable[Path] | None = None
) -> Iterator[pd.DataFrame]:
    """What was issued, the latest first; or these files. A damaged one is skipped, with a warning unless `quietly`."""
    every = (store.folder / "issued").glob("[0-9]*.parquet")
    for file in sorted(every, reverse=True) if files is None else files:
        try:
            rows = pd.read_parquet(file)
            version = rows.attrs["format"]
        except (OSError, ValueError, KeyError):
            if not quietly:
                place = file.relative_to(store.registry.parent).as_posix()
                tell(Notice.warning(f"{place} is damaged, and was skipped. You can delete it."))
            continue
        check_format(version, FORMAT, str(file))
        yield upgraded_issue(rows, store.folder)


def issued_by_end(store: ModelVersions) -> dict[Path, float]:
    """The files with where each ends, in steps, the earliest first. Of several with one end, the last issued."""
    step = _step_seconds(store)
    latest = {}
    files = (store.folder / "issued").glob("[0-9]*.parquet")
    for file in sorted(files, key=lambda file: (file.stat().st_mtime_ns, file.name)):
        stamp = file.name.partition("-")[0]
        with suppress(ValueError):  # a file that is not ours
            if "T" in stamp:
                end = datetime.strptime(stamp, "%Y%m%dT%H%M%S").replace(tzinfo=UTC)
                latest[end.timestamp() / step] = file
            else:
                latest[int(stamp)] = file
    return {latest[end]: end for end in sorted(latest)}


def on_record(store: ModelVersions) -> list[Path]:
    """One forecast for each horizon's length of the last thirteen months, and at most one a day; the earliest first.

    Together they are about as large as those months' data. The first of each stretch stays, so that what is chosen
    does not change as the others are removed.
    """
    length = steps_between_records(store)
    firsts: dict[int, Path] = {}
    for file, end in issued_by_end(store).items():
        firsts.setdefault(int(end // length), file)
    past_stretches = math.ceil(RECORD_DAYS * _DAY / _step_seconds(store) / length)
    # The newest two reach into the future.
    return list(firsts.values())[-(past_stretches + 2) :]


def steps_between_records(store: ModelVersions) -> float:
    return max(store.horizon, _DAY / _step_seconds(store))


def _step_seconds(store: ModelVersions) -> float:
    """A step with no date counts as a day."""
    with suppress(NightcastError, KeyError):
        return (last_arrival(store.folder.parent) or {})["step_seconds"] or _DAY
    return _DAY
