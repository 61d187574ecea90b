"""Precision and recall of the listed anomalies, beside a rolling median with its MAD.

NIGHTCAST_MIRROR=FOLDER python -m benchmarks.anomalies

Dips (to 20-50%), spikes (2 to 5 times) and outages (3 to 12 zeros) are put into real panels, about one in 150 values.
Each value counts: one that was changed is a hit if it is listed, and any other that is listed is a false alarm, also
where it is a real anomaly. The rolling median flags |y - median| > k x 1.4826 x MAD. It is given the window, the
alignment and the k that serve it best over these very panels.
nightcast's thresholds were set on the `--develop` ones.
"""

import argparse
import os
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.pages import table
from pipeline.config.dataset import Problem
from pipeline.config.source import ReadOptions
from pipeline.data import masked
from pipeline.data.arranging import with_roles
from pipeline.data.keys import places_of
from pipeline.data.panel import Panel
from pipeline.data.roles import Roles
from pipeline.data.splits import thinned
from pipeline.io.reading import read_frame
from pipeline.monitoring.anomalies import anomalies

DEVELOPMENT = {
    "hospital": "fev/hospital.csv.gz",
    "electricity prices, Germany": "fev/epf_de.csv.gz",
    "air quality by the day": "fev/uci_air_quality_1D.csv.gz",
    "weekly pasta sales": "fev/hierarchical_sales_1W.csv.gz",
}
CONFIRMATION = {
    "road speeds": "metr_la_one_week.csv",
    "transformer loads": "ETTh1.csv",
    "electricity load": "fev/proenfo_gfc14.csv.gz",
    "weather by the day": "fev/jena_weather_1D.csv.gz",
    "tourism by the quarter": "fev/australian_tourism.csv.gz",
    "air quality by the hour": "fev/uci_air_quality_1H.csv.gz",
}
_MOST_SERIES = 40
_MOST_ROWS = 3000
_VALUES_PER_FAULT = 150
_RIVALS = list(product((13, 29, 57), (False, True), (3, 4, 5, 6, 8)))
"""The rolling median's window, whether it is centred, and its k."""


def read_panel(file: Path) -> tuple[Panel, Roles]:
    """The last rows of some of its series that are mostly above zero, since a dip means nothing in the others."""
    rows = pd.read_csv(file)
    rows = rows.groupby("id").tail(_MOST_ROWS) if "id" in rows else rows.tail(_MOST_ROWS)
    if "target" in rows:
        rows = rows[["id", "timestamp", "target"]]
    source = read_frame(rows, ReadOptions(), [])
    roles = Roles.of(source, Problem(horizons=[1]))
    panel = with_roles(source, roles, 1)
    is_positive = (panel.values > 0).sum(1) > 0.9 * np.isfinite(panel.values).sum(1)
    return panel.select(thinned(np.flatnonzero(is_positive), _MOST_SERIES)), roles


def with_faults(panel: Panel, seed: int) -> tuple[Panel, np.ndarray]:
    """The panel, and the cells that were changed."""
    random = np.random.default_rng(seed)
    values = panel.values.copy()
    for _ in range(values.size // _VALUES_PER_FAULT):
        factor, length = [
            (random.uniform(0.2, 0.5), random.integers(1, 4)),
            (random.uniform(2, 5), random.integers(1, 4)),
            (0, random.integers(3, 13)),
        ][random.integers(3)]
        start = random.integers(panel.rows // 10, panel.rows)
        values[random.integers(len(values)), start : start + length] *= factor
    return replace(panel, values=values), np.isfinite(values) & (values != panel.values)


def listed(panel: Panel, roles: Roles) -> np.ndarray:
    cells = np.zeros(panel.values.shape, bool)
    cells[places_of(panel, anomalies(panel, roles))] = True
    return cells


def rolling_scores(values: np.ndarray, window: int, is_centred: bool) -> np.ndarray:
    """(N, T): |y - median| over the deviation that the window's MAD implies."""
    before = window // 2 if is_centred else window
    padded = np.pad(values, ((0, 0), (before, window - before)), constant_values=np.nan)
    windows = np.lib.stride_tricks.sliding_window_view(padded, window, 1)[:, : values.shape[1]]
    median = masked.quantiles(windows, [0.5])
    deviation = 1.4826 * masked.quantiles(np.abs(windows - median), [0.5])[..., 0]
    return masked.ratio(np.abs(values - median[..., 0]), deviation)


def measures(flagged: np.ndarray, changed: np.ndarray) -> np.ndarray:
    """Precision, recall and F1."""
    hits = (flagged & changed).sum()
    return np.array(
        [hits / max(flagged.sum(), 1), hits / changed.sum(), 2 * hits / (flagged.sum() + changed.sum())]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--develop", action="store_true", help="the panels on which the thresholds were set")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    files = DEVELOPMENT if arguments.develop else CONFIRMATION
    ours = []
    rivals = []
    for file in files.values():
        panel, roles = read_panel(Path(os.environ["NIGHTCAST_MIRROR"]) / file)
        panel, changed = with_faults(panel, arguments.seed)
        ours.append(measures(listed(panel, roles), changed))
        scores = {shape: rolling_scores(panel.values, *shape) for shape in {rival[:2] for rival in _RIVALS}}
        rivals.append(
            [measures(scores[window, is_centred] > k, changed) for window, is_centred, k in _RIVALS]
        )
    best = np.mean(rivals, 0)[:, 2].argmax()
    figures = np.hstack([ours, np.array(rivals)[:, best]])
    rows = zip([*files, "mean"], [*figures, figures.mean(0)], strict=True)
    headings = ["panel", "precision", "recall", "F1", "median's precision", "recall", "F1"]
    print(*table(headings, ([name, *(f"{cell:.2f}" for cell in cells)] for name, cells in rows)), sep="\n")
    print("The median's window, whether it is centred, and k:", _RIVALS[best])


if __name__ == "__main__":
    main()
