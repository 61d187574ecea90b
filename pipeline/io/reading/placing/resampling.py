"""The rows of each period combined into one, and the periods that the rows cover only in part."""

import numpy as np

from pipeline.io.reading.placing.records import Records

_LEAST_READINGS = 12
_LEAST_PERIODS = 5


def combined_readings(
    records: Records, how: str, uneven: bool, notes: list[str], warnings: list[str]
) -> Records:
    """A first or last period that the data covers in part would make a sum too small, so it is left out.

    With `uneven`, the data's own step changes, so a period is compared only with the one beside it.
    """
    sizes, readings = np.diff(np.r_[np.flatnonzero(records.firsts()), len(records)]), len(records)
    records = records.combined(how)
    bounds = records.bounds()
    edges = np.r_[bounds[:-1], bounds[1:] - 1]
    inner = np.delete(np.arange(len(records)), edges)
    inner = inner[records.measured()[inner]]
    if not len(inner):
        return records
    if uneven:
        full = 0.85 * sizes[np.r_[bounds[:-1] + 1, bounds[1:] - 2].clip(0, len(records) - 1)]
    else:
        full = np.quantile(sizes[inner], 0.05, method="lower")
    partial = np.zeros(len(records), bool)
    partial[edges] = sizes[edges] < full
    partial &= records.measured()  # rows that hold only inputs are not summed
    dropped = how == "sum" and readings > _LEAST_READINGS
    if partial.any():
        fate = "left out" if dropped else "kept"
        notes.append(f"{partial.sum():,} first or last period(s) are covered only in part, and were {fate}.")
    thin = inner[sizes[inner] < 0.75 * np.median(sizes[inner])]
    if how == "sum" and not uneven and 0 < len(thin) < len(inner) / 10:
        warnings.append(
            f"{len(thin):,} period(s) have far fewer rows than most, first the one from {records.place(thin[0])}, "
            "so their sums may be too small. If no row means zero, give --absent zero."
        )
    return records.take(~partial) if dropped else records


def combined_events(records: Records, elapsed: np.ndarray, how: str, warnings: list[str]) -> Records:
    """Every event counts. `elapsed` is each one's time within its period."""
    periods = records.ticks - records.ticks.min()
    if how in ("sum", "count") and periods.max() < 10 * len(periods) and records.measured().all():
        latest = np.full(periods.max() + 1, np.iinfo("int64").min)
        np.maximum.at(latest, periods, elapsed)
        others = latest[:-1][np.bincount(periods)[:-1] > 0]
        if len(others) >= _LEAST_PERIODS and latest[-1] < 0.9 * others.min():
            warnings.append(
                "The last period's rows end earlier than any other's. If it is not over yet, leave its rows "
                "out, or forecasts will be too low."
            )
    return records.combined(how)
