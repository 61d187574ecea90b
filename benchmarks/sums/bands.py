"""The 80% bands of sums: their width on simulated panels, and how often they hold on twelve real ones.

python -m benchmarks.sums.bands [--preset fast] [--page docs/results.md]
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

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
CHEAP = ["seasonal_naive", "ets", "regression", "ensemble"]
"""The models for the real panels, which afford a new fit at every origin."""
ORIGINS = 16


class Real(NamedTuple):
    """Up to 48 series of a file, with a history of at most this many rows."""

    file: str
    horizon: int
    lead_time: int
    history: int
    step: str | None = None
    """For a table with no dates."""

    def table(self) -> pd.DataFrame:
        """Times x series."""
        path = data_folder() / self.file
        rows = pd.read_parquet(path) if path.suffix == ".parquet" else pd.read_csv(path)
        if "logmove" in rows:
            rows = rows.assign(id=rows["store"] * 100 + rows["brand"], y=np.exp(rows["logmove"]).round())
        time = next((name for name in ("timestamp", "date", "week", "step") if name in rows), None)
        if "id" in rows:
            rows = rows.pivot(index=time, columns="id", values="y" if "y" in rows else "target")
        else:
            rows = (rows.set_index(time) if time else rows).select_dtypes("number")
        times = pd.date_range("2001-01-01", periods=len(rows), freq=self.step) if self.step else rows.index
        rows = rows.set_axis(pd.to_datetime(times).rename("ds")).rename(columns=str)
        fullest = rows.loc[:, rows.count() >= rows.count().quantile(0.8) * 0.97]
        return fullest.sample(min(48, fullest.shape[1]), axis=1, random_state=0)

    def cuts(self, rows: int) -> np.ndarray:
        """Evenly spread, and at least a third of a horizon apart."""
        first = min(self.history, rows // 2)
        last = rows - self.horizon
        count = min(ORIGINS, 3 * (last - first) // self.horizon + 1)
        return np.linspace(first, last, count).astype(int)


DEVELOP = {
    "daily sales": Real("fev/hierarchical_sales_1D.csv.gz", 28, 7, 600),
    "hospital": Real("fev/hospital.csv.gz", 12, 3, 72),
    "labour": Real("hierarchies/labour.csv.gz", 12, 6, 120),
    "orange juice": Real("inputs/orange_juice.csv.gz", 4, 2, 90, "W"),
    "transformers": Real("ETTh1.csv", 24, 12, 1200),
    "emissions": Real("fev/world_co2_emissions.csv.gz", 5, 5, 40),
}
CONFIRM = {
    "weekly sales": Real("fev/hierarchical_sales_1W.csv.gz", 13, 4, 156),
    "tourism": Real("hierarchies/tourism_quarterly.csv.gz", 4, 4, 32),
    "car parts": Real("competitions/car_parts.csv.gz", 6, 3, 48, "MS"),
    "traffic": Real("metr_la_one_week.csv", 12, 6, 900, "5min"),
    "exchange rates": Real("exchange_rate.txt.gz", 20, 10, 500, "B"),
    "illness": Real("user-files/national_illness.csv", 8, 4, 260, "W"),
}
"""The bands' rules were chosen on the first half alone."""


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


def held(forecaster: Forecaster, ahead: pd.DataFrame, lead_time: int) -> list[np.ndarray]:
    """For each of `SUMS`: whether each 80% band held. A sum with a missing value is left out."""
    outcomes = []
    for by, over_lead_time in SUMS.values():
        steps = lead_time if over_lead_time else 1
        actual = ahead.sum(axis=1, skipna=False).to_frame("total") if by == [] else ahead
        actual = actual.groupby(ahead.index[np.arange(len(ahead)) // steps * steps]).sum(min_count=steps)
        actual = actual.rename_axis(columns="unique_id").unstack().dropna().rename("y").reset_index()
        both = forecaster.predict(by=by, every=steps).merge(actual, on=["unique_id", "ds"])
        outcomes.append(both["y"].between(both["lo_80"], both["hi_80"]).to_numpy())
    return outcomes


def coverage(panel: Real) -> tuple[int, list[float]]:
    """The number of origins, and for each of `SUMS` the share of bands that held."""
    rows = panel.table()
    outcomes = []
    for cut in panel.cuts(len(rows)):
        past = rows[max(cut - panel.history, 0) : cut]
        past = past.rename_axis(columns="unique_id").unstack().rename("y").reset_index()
        forecaster = Forecaster(panel.horizon, CHEAP).fit(past)
        outcomes.append(held(forecaster, rows[cut : cut + panel.horizon], panel.lead_time))
    return len(outcomes), [np.concatenate(by_origin).mean() for by_origin in zip(*outcomes, strict=True)]


def report(arguments: argparse.Namespace) -> Iterator[str]:
    def widths() -> Iterator[list[str]]:
        for errors in ERRORS:
            ratios = np.array(
                [width_ratios(errors, seed, arguments.preset) for seed in range(arguments.seeds)]
            )
            yield [errors, *(f"{own.mean():.2f} ({own.min():.2f} to {own.max():.2f})" for own in ratios.T)]

    yield from table([f"width over the true one, {arguments.seeds} seeds", *SUMS], widths())
    yield ""
    lines = []
    for half, panels in (("developed on", DEVELOP), ("confirmed on", CONFIRM)):
        results = {name: coverage(panel) for name, panel in panels.items()}
        counts, shares = zip(*results.values(), strict=True)
        results[f"**{half}**"] = (sum(counts), list(np.mean(shares, 0)))
        lines += [
            [name, str(count), *(f"{share:.0%}" for share in shares)]
            for name, (count, shares) in results.items()
        ]
    yield from table(["inside the 80% band", "origins", *SUMS], lines)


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
