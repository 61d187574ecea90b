"""Replay the nightly check over the last steps of real panels, with no fault put in. Exit with 1 if it refuses any.

NIGHTCAST_MIRROR=FOLDER python -m benchmarks.replay.panels

Each step's rows are read and checked against the table that the step before left. No model is trained, so no
forecast was issued; since one can only excuse a row, a project would alert no more often than this. Since a check that
never speaks would pass too, every fifth delivery is also tried with its last row scaled, apart from the replay.
"""

import argparse
import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.pages import table
from pipeline.config.dataset import Problem
from pipeline.config.source import ReadOptions
from pipeline.data.panel import Panel
from pipeline.data.timelines import resized
from pipeline.io.reading import read_frame
from pipeline.notices import Notice, Severity
from pipeline.validation.delivery.cells import cells_on
from pipeline.validation.delivery.check import DeliveryCheck
from pipeline.validation.delivery.expected import Expected
from pipeline.validation.delivery.memory import Memory
from pipeline.validation.newest_rows import end_of, past_ticks, when


@dataclass(frozen=True)
class RealPanel:
    file: str
    time: str
    ids: list[str]
    targets: list[str]
    """With none, every other column."""
    known: list[str] = field(default_factory=list)
    holidays: str | None = None


PANELS = {
    "pasta": RealPanel("fev/hierarchical_sales_1D.csv.gz", "timestamp", ["id"], ["target"], holidays="IT"),
    "orange_juice": RealPanel(
        "inputs/orange_juice.csv.gz", "week", ["store", "brand"], ["units"], ["price", "deal", "feat"]
    ),
    "weather": RealPanel("fev/jena_weather_1D.csv.gz", "timestamp", ["id"], []),
    "air_quality": RealPanel(
        "fev/uci_air_quality_1D.csv.gz", "timestamp", ["id"], [], ["AH", "RH", "T"], "IT"
    ),
    "bikes": RealPanel("inputs/bike_day.csv", "dteday", [], ["casual", "registered"], ["weathersit"], "US"),
}


FACTORS = {"half": 0.5, "a tenth": 0.1, "1,000 times": 1000}
_TRIAL_EVERY = 5


@dataclass(frozen=True)
class Step:
    end: object
    notices: list[Notice]
    caught: dict[str, bool]
    """On some steps: whether the check objected to the same delivery with its last row scaled by each factor."""


def read_panel(panel: RealPanel, mirror: Path) -> tuple[Panel, Expected]:
    rows = pd.read_csv(mirror / panel.file)
    if "logmove" in rows:
        rows["units"] = np.exp(rows["logmove"]).round()
        rows["price"] = rows.filter(regex=r"^price\d+$").to_numpy()[rows.index, rows["brand"] - 1]
    if panel.targets:
        rows = rows[[panel.time, *panel.ids, *panel.targets, *panel.known]]
    options = ReadOptions.model_validate({"time": panel.time, "id": panel.ids or "none"})
    expected = Expected(Problem(horizons=[1], known=panel.known, holidays=panel.holidays))
    return expected.with_targets(read_frame(rows, options, panel.known)), expected


def replay_check(panel: RealPanel, mirror: Path, steps: int, skipped: int = 0) -> Iterator[Step]:
    """Over so many steps before the last `skipped`."""
    whole, expected = read_panel(panel, mirror)
    ticks = past_ticks(whole)
    last_good = None
    memory = Memory()
    for number, end in enumerate(ticks[: len(ticks) - skipped][-steps - 1 :]):
        stops = (whole.ticks <= end).sum(1)[whole.timeline_of[whole.series]]
        begun = np.flatnonzero(stops > whole.spans[:, 0])
        delivery = resized(whole.select(begun), stops[begun])
        caught = {}
        if last_good and number % _TRIAL_EVERY == 0 and end_of(delivery) > end_of(last_good):
            last_row = cells_on(delivery, [end_of(delivery)]) & delivery.is_target[:, None]
            for name, factor in FACTORS.items():
                spoiled = replace(delivery, values=np.where(last_row, factor, 1) * delivery.values)
                caught[name] = _names_most(
                    _checked(spoiled, last_good, expected, memory)[0], delivery, last_row
                )
        check, checked = _checked(delivery, last_good, expected, memory)
        if last_good:
            yield Step(when(whole, end), check.record.notices, caught)
        if check.refuses:
            memory = check.memory_after_refusal()
        else:
            last_good = checked
            memory = check.record.memory


def _names_most(check: DeliveryCheck, delivery: Panel, last_row: np.ndarray) -> bool:
    """A spoiled row counts as caught if an alert names at least half of the series that have a value in it."""
    reporting = np.isfinite(delivery.values[last_row]).sum()
    return any(len(notice.series) >= reporting / 2 for notice in check.record.notices)


def _checked(
    delivery: Panel, last_good: Panel | None, expected: Expected, memory: Memory
) -> tuple[DeliveryCheck, Panel]:
    check = DeliveryCheck(last_good, expected, memory)
    whole = check.check_history(check.check_dates(delivery))
    return check, whole if check.refuses else check.check_values(whole)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("panels", nargs="*", default=list(PANELS), help=", ".join(PANELS))
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--skip", type=int, default=0, help="leave out so many last steps")
    arguments = parser.parse_args()
    rows, refusals = [], 0
    for name in arguments.panels:
        steps = list(
            replay_check(PANELS[name], Path(os.environ["NIGHTCAST_MIRROR"]), arguments.steps, arguments.skip)
        )
        for step in steps:
            for notice in step.notices:
                print(f"{name}, {step.end}: {notice.text}", flush=True)
        refused = sum(any(notice.severity == Severity.FAILURE for notice in step.notices) for step in steps)
        trials = [step.caught for step in steps if step.caught]
        caught = [f"{sum(trial[factor] for trial in trials)} of {len(trials)}" for factor in FACTORS]
        rows.append(
            [name, str(len(steps)), str(refused), str(sum(bool(step.notices) for step in steps)), *caught]
        )
        refusals += refused
    headings = ["panel", "deliveries", "refused", "with an alert", *(f"caught at {name}" for name in FACTORS)]
    print(*table(headings, rows), sep="\n")
    return int(bool(refusals))


if __name__ == "__main__":
    sys.exit(main())
