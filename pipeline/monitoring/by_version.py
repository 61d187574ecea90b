"""The live record of each version, and of a staged recipe beside production on the same values."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from pipeline.backtest.accuracy import added, error_sums, measures, require_groups
from pipeline.clock.periods import Moment
from pipeline.errors import count
from pipeline.forecasting.adjustments import MODEL_FORECAST
from pipeline.monitoring.track_record import TrackRecord, as_records, rows_in
from pipeline.registry.store import STAGING

VERSION = "version"
_MOST_ORIGINS = 400
_MOST_ROWS = 5_000_000


@dataclass(frozen=True)
class _Scored:
    """One forecast whose values have come."""

    version: int
    is_shadow: bool
    rows: pd.DataFrame
    production: pd.Series | None = None
    """For a shadow, production's own numbers from the same origin, by the index of `rows`. No adjustment counts."""

    def pair(self) -> tuple[pd.DataFrame, pd.DataFrame] | None:
        """The rows that both have forecast, with the shadow's numbers and with production's."""
        if self.production is None or self.production.empty:
            return None
        shared = self.rows.loc[self.production.index]
        return shared, shared.assign(forecast=self.production, **{MODEL_FORECAST: self.production})


def accuracy_by_version(record: TrackRecord, by: Sequence[str], since: Moment | None = None) -> pd.DataFrame:
    """The measures of each group, where `by` has `version` among its columns. No row if no value has come yet.

    Versions forecast different nights, so their errors cannot be set side by side. A shadow's row therefore has
    `production_wape` and `production_mase` on the very same values, and its `gain`, the share of that MASE saved.
    """
    require_groups([name for name in by if name != VERSION], record.panel, record.roles)
    sums = []
    paired_sums = []
    published = set()
    for scored in _scored_forecasts(record, since):
        sums.append(error_sums(scored.rows, by, record.panel, record.roles))
        if not scored.is_shadow:
            published.add(scored.version)
        if pair := scored.pair():
            paired_sums.append([error_sums(rows, by, record.panel, record.roles) for rows in pair])
    if not sums:
        return pd.DataFrame()
    table = measures(added(sums))
    models = {entry["version"]: entry["model"] for entry in record.store.read().versions}
    table.insert(len(by), "role", table[VERSION].isin(published).map({True: "production", False: "shadow"}))
    table.insert(len(by) + 1, "model", table[VERSION].map(models))
    if not paired_sums:
        return table.assign(production_wape=None, production_mase=None, gain=None)
    shadow, production = (measures(added(side)) for side in zip(*paired_sums, strict=True))
    return table.merge(shadow[list(by)].join(_beside_production(shadow, production)), "left", on=list(by))


def shadow_record(record: TrackRecord, since: Moment | None = None) -> dict[str, Any] | None:
    """The staged recipe against production, over all of its nightly refits. None until one has been scored.

    It has the `versions` scored, the number of `forecasts` and of those `won`, `wape` and `mase` with production's
    beside them, the `gain`, and a `sentence` that says it all.
    """
    staged = record.store.read().aliased(STAGING)
    if staged is None or not record.store.shadows.exists():
        return None
    versions = set()
    paired_sums = []
    for scored in _scored_forecasts(record, since):
        if staged["first_staged"] <= scored.version <= staged["version"] and (pair := scored.pair()):
            versions.add(scored.version)
            paired_sums.append([error_sums(rows, [], record.panel, record.roles) for rows in pair])
    if not paired_sums:
        return None
    shadow, production = (measures(added(side)) for side in zip(*paired_sums, strict=True))
    result = as_records(shadow[["wape", "mase", "n"]].join(_beside_production(shadow, production)))[0]
    won = sum(ours["scaled_error"].sum() < theirs["scaled_error"].sum() for ours, theirs in paired_sums)
    result |= {
        "model": staged["model"],
        "versions": sorted(versions),
        "forecasts": len(paired_sums),
        "won": int(won),
    }
    return result | {"sentence": _sentence(result)}


def _beside_production(shadow: pd.DataFrame, production: pd.DataFrame) -> pd.DataFrame:
    gain = 1 - shadow["mase"] / production["mase"].where(production["mase"] > 0)
    return pd.DataFrame(
        {"production_wape": production["wape"], "production_mase": production["mase"], "gain": gain}
    )


def _sentence(result: dict[str, Any]) -> str:
    versions = result["versions"]
    which = f"version {versions[0]}" if len(versions) == 1 else f"versions {versions[0]} to {versions[-1]}"
    sentence = (
        f"The staged {result['model']} ({which}) beat production in {result['won']} of "
        f"{count(result['forecasts'], 'forecasts')}."
    )
    if result["gain"] is None:
        return sentence
    direction = "lower" if result["gain"] >= 0 else "higher"
    return (
        f"{sentence} On the same {result['n']:,} values its MASE is {abs(result['gain']):.1%} {direction} "
        f"({result['mase']:.3g} against {result['production_mase']:.3g})."
    )


def _scored_forecasts(record: TrackRecord, since: Moment | None) -> Iterator[_Scored]:
    """Each version's forecast from each of the latest origins, once."""
    issued = _by_origin(record.store.folder / "issued")
    shadows = _by_origin(record.store.shadows)
    origins = sorted({*issued, *shadows})
    size = rows_in([file for origin in origins for file in issued[origin] + shadows[origin]])
    for origin in origins[-min(_MOST_ORIGINS, max(_MOST_ROWS // size, 8)) :]:
        shadow_names = {file.name for file in shadows[origin]}
        issued_names = {file.name for file in issued[origin]}
        reference = None
        for file in issued[origin]:
            # A shadow that was promoted that night is compared with the version that it replaced.
            if file.name not in shadow_names and (rows := _scored_rows(record, file, since)) is not None:
                reference = rows
                yield _Scored(int(rows[VERSION].iloc[0]), False, rows)
        for file in shadows[origin]:
            if (rows := _scored_rows(record, file, since)) is not None:
                is_shadow = file.name not in issued_names
                yield _Scored(int(rows[VERSION].iloc[0]), is_shadow, rows, _numbers_of(reference, rows))


def _by_origin(folder: Path) -> dict[str, list[Path]]:
    """A file is named by the end of its forecast and by its version. Those of one origin are in the order written."""
    files = defaultdict(list)
    for file in sorted(folder.glob("[0-9]*.parquet"), key=lambda file: file.stat().st_mtime_ns):
        files[file.name.partition("-")[0]].append(file)
    return files


def _scored_rows(record: TrackRecord, file: Path, since: Moment | None) -> pd.DataFrame | None:
    rows = next(record.scored([file], since), None)
    return None if rows is None else rows.assign(weight=1.0)


def _numbers_of(reference: pd.DataFrame | None, rows: pd.DataFrame) -> pd.Series | None:
    if reference is None:
        return None
    cell = ["variable", "row"]
    return rows[cell].join(reference.set_index(cell)[MODEL_FORECAST], on=cell)[MODEL_FORECAST].dropna()
