"""The 80% bands of sums: their width on simulated panels, and how often they hold on two real ones.

python -m benchmarks.sums.bands [--preset fast] [--page docs/results.md]
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from benchmarks.accuracy import data_folder
from benchmarks.pages import publish, table
from nightcast import Forecaster

SERIES, DAYS, LEAD_TIME, DEVIATION = 40, 500, 14, 10.0
ERRORS = {
    "independent": (0.0, 0.0),
    "shared": (0.5, 0.0),
    "persistent": (0.0, 0.8),
}
"""The correlation of the shocks across series, and the share of a shock that is left a day later."""
SUMS = {
    "a series' lead time": (None, True),
    "the total of a step": ([], False),
    "the total's lead time": ([], True),
}
REAL = {"hierarchical_sales_1D": (28, 7, 10), "hospital": (12, 3, 4)}
"""The horizon, the lead time, and the windows. As in fev-bench, there are three fits."""


def simulated(shared: float, decay: float, seed: int) -> pd.DataFrame:
    """Levels with autoregressive errors."""
    random = np.random.default_rng(seed)
    shocks = shared**0.5 * random.normal(size=DAYS) + (1 - shared) ** 0.5 * random.normal(size=(SERIES, DAYS))
    values = random.uniform(150, 250, (SERIES, 1)) + lfilter([DEVIATION], [1, -decay], shocks)
    days = pd.date_range("2023-01-02", periods=DAYS)
    return pd.DataFrame(
        {"unique_id": np.arange(SERIES).repeat(DAYS), "ds": np.tile(days, SERIES), "y": values.ravel()}
    )


def true_width(shared: float, decay: float, is_total: bool, over_lead_time: bool) -> float:
    """Of a forecaster that knows the levels and the decay; for single steps, the mean over the lead time."""
    responses = decay ** np.arange(LEAD_TIME)
    deviation = (
        np.linalg.norm(responses.cumsum()) if over_lead_time else np.sqrt(np.cumsum(responses**2)).mean()
    )
    return (
        2
        * 1.2816
        * DEVIATION
        * deviation
        * ((SERIES * (1 + (SERIES - 1) * shared)) ** 0.5 if is_total else 1)
    )


def width_ratios(errors: str, seed: int, preset: str) -> list[float]:
    """For each of `SUMS`: the band's width over the true one."""
    forecaster, ratios = Forecaster(LEAD_TIME, preset=preset).fit(simulated(*ERRORS[errors], seed)), []
    for by, over_lead_time in SUMS.values():
        rows = forecaster.predict(by=by, every=LEAD_TIME if over_lead_time else None)
        ratios.append(
            (rows["hi_80"] - rows["lo_80"]).mean() / true_width(*ERRORS[errors], by == [], over_lead_time)
        )
    return ratios


def held(forecaster: Forecaster, rows: pd.DataFrame, ahead: np.ndarray, lead_time: int) -> list[np.ndarray]:
    """For each of `SUMS`: whether each 80% band held, in a forecast of these dates."""
    past, later, found = rows[rows["ds"] < ahead[0]], rows[rows["ds"].isin(ahead)], []
    for by, over_lead_time in SUMS.values():
        steps = lead_time if over_lead_time else 1
        actual = later.assign(ds=ahead[ahead.searchsorted(later["ds"]) // steps * steps])
        actual = actual.assign(unique_id="total") if by == [] else actual
        # A day with no rows is unknown, and so is a sum that has it.
        actual = actual.groupby(["unique_id", "ds"], as_index=False)["y"].sum(min_count=steps).dropna()
        both = forecaster.predict(past, by=by, every=steps).merge(actual, on=["unique_id", "ds"])
        found.append(both["y"].between(both["lo_80"], both["hi_80"]).to_numpy())
    return found


def coverage(name: str, preset: str) -> list[np.ndarray]:
    horizon, lead_time, windows = REAL[name]
    rows = pd.read_csv(data_folder() / f"fev/{name}.csv.gz", parse_dates=["timestamp"])
    rows = rows.set_axis(["unique_id", "ds", "y"], axis=1)
    dates, found = np.sort(rows["ds"].unique()), []
    for window, cut in enumerate(range(len(dates) - windows * horizon, len(dates), horizon)):
        if window in {windows * k // 3 for k in range(3)}:
            forecaster = Forecaster(horizon, preset=preset).fit(rows[rows["ds"] < dates[cut]])
        found.append(held(forecaster, rows, dates[cut : cut + horizon], lead_time))
    return [np.concatenate(own) for own in zip(*found, strict=True)]


def report(arguments: argparse.Namespace) -> Iterator[str]:
    def widths() -> Iterator[list[str]]:
        for errors in ERRORS:
            ratios = np.array(
                [width_ratios(errors, seed, arguments.preset) for seed in range(arguments.seeds)]
            )
            yield [errors, *(f"{own.mean():.2f} ({own.min():.2f} to {own.max():.2f})" for own in ratios.T)]

    yield from table([f"width over the true one, {arguments.seeds} seeds", *SUMS], widths())
    yield ""
    shares = (
        [f"`{name}`", *(f"{own.mean():.0%} of {len(own):,}" for own in coverage(name, arguments.preset))]
        for name in REAL
    )
    yield from table(["inside the 80% band", *SUMS], shares)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--preset", default="fast")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--page", type=Path, help="a page of the manual to bring up to date")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    publish(report(arguments), "benchmarks.sums.bands", arguments.page)


if __name__ == "__main__":
    main()
