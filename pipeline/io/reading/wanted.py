"""What the caller knows beyond the read options: the columns with a role, and how earlier data was read."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pipeline.clock.clock import Clock, names_hours
from pipeline.config.source import ReadOptions
from pipeline.io.reading.sheet import Sheet, is_typed_time

COUNT = "count"
"""The variable that `resample: count` makes."""
_FILE_OPTIONS = {
    "sheet",
    "lines",
    "header",
    "separator",
    "encoding",
    "member",
    "table",
    "query",
    "query_timeout",
}


@dataclass(frozen=True)
class Wanted:
    """Columns that are always read, and never taken for a time or a row counter, nor for an id that is not needed.

    `inputs` may hold words, and are never summed. `words` are inputs that are categories whatever they hold,
    each with whether it is a column of events.
    """

    inputs: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()
    words: Mapping[str, bool] = field(default_factory=dict)
    like: ReadOptions | None = None
    levels: tuple[str, ...] = ()
    """In a plan, the id and static columns. It may go by any of them, as a plan by store does."""

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.keep, *self.inputs]))

    def asked_for(self, ids: list[str] | None) -> set[str]:
        """These ids and the wanted columns, with their letter case folded."""
        return {name.casefold() for name in (*(ids or ()), *self.names)}

    def among(self, names: list[str]) -> "Wanted":
        present = set(names)
        inputs = tuple(name for name in (*self.inputs, *self.words) if name in present)
        return replace(self, inputs=inputs, keep=tuple(name for name in self.keep if name in present))


def settings_of(options: ReadOptions) -> dict[str, Any]:
    """The options that are set and say what rows mean, rather than how a file is laid out."""
    keys = set(ReadOptions.model_fields) - _FILE_OPTIONS
    return options.model_dump(mode="json", include=keys, exclude_defaults=True)


def inherited(options: ReadOptions, like: ReadOptions | None, sheet: Sheet) -> ReadOptions:
    """The options, with what they leave open taken from an earlier reading, as far as it fits this sheet."""
    if like is None:
        return options
    earlier = settings_of(like)
    present = {name.casefold() for name in sheet.names}
    for key in ("time", "id"):
        if not {name.casefold() for name in earlier.get(key, ())} <= present | {"none", "file"}:
            del earlier[key]
    if earlier.get("id") == ["file"] and len(sheet.files) == 1 and "file" not in present:
        del earlier["id"]
    reshaped = bool(like.id) and "id" not in earlier
    timed = [name for name in earlier.get("time", ()) if name in sheet.names]
    if options.time or not timed or _needs_no_format(sheet, timed[0], like.time_format):
        earlier.pop("time_format", None)
    earlier["columns"] = [name for name in like.columns or () if name.casefold() in present] or None
    if like.resample == "count" and (reshaped or COUNT in present):  # these rows are counts already
        earlier["resample"] = "sum"
    if not like.resample:
        earlier.pop("frequency", None)
    return options.model_copy(update=earlier | settings_of(options))


def by_levels(options: ReadOptions, levels: tuple[str, ...], sheet: Sheet) -> ReadOptions:
    """A plan for a single store has nothing else that tells its id, and would hold for all stores."""
    present = [name for name in levels if name.casefold() in map(str.casefold, sheet.names)]
    if options.id or not present or "unique_id" in sheet.names:
        return options
    return options.model_copy(update={"id": present})


def _needs_no_format(sheet: Sheet, name: str, earlier: str | None) -> bool:
    """Times with a type, or in ISO 8601 as JSON and SQLite spell them, whatever an earlier file did."""
    if is_typed_time(sheet[name]):
        return True
    iso = re.match(r"\d{4}-\d\d-\d\d($|[T ])", str(sheet[name][0].as_py()).strip())
    return bool(iso) and not (earlier or "").startswith(("%Y-%d", "%Y-%m-%d %I"))


def inherited_frequency(
    like: ReadOptions, options: ReadOptions, gaps: np.ndarray, measured: bool
) -> str | None:
    """An earlier reading's frequency, unless these gaps show another step, which is not resampled unasked.

    Rows with nothing `measured` hold only inputs. They take the earlier step however they are spaced.
    """
    if like.frequency is None or (measured and options.frequency):
        return options.frequency
    step = Clock.parse(like.frequency).microseconds
    gaps = gaps[gaps > 0]
    finer = len(gaps) and np.median(gaps) < 0.75 * step
    coarser = len(gaps) > 2 and gaps.min() > 1.9 * step and not (names_hours(like.frequency) or like.absent)
    if measured and (finer or coarser):
        return None
    # Under B, a weekend would join its Friday.
    return "D Mon-Fri" if like.frequency == "B" else like.frequency
