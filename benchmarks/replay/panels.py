"""Replay the nightly check over the last steps of real panels, with no fault put in. Exit with 1 if it refuses any.

NIGHTCAST_MIRROR=FOLDER python -m benchmarks.replay.panels

Each step's rows are read and checked against the table that the step before left. No model is trained, so no
forecast was issued; since one can only excuse a row, a project would alert no more often than this.
"""

import argparse
import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.pages import table
from pipeline.config.source import ReadOptions
from pipeline.data.clock import season_of
from pipeline.io.reading import read_frame
from pipeline.validation.delivery.check import DeliveryCheck
from pipeline.validation.delivery.expected import Expected
from pipeline.validation.delivery.record import Memory
from pipeline.validation.findings import Finding


@dataclass(frozen=True)
class RealPanel:
    file: str
    time: str
    ids: list[str]
    targets: list[str]
    """With none, every other column."""
    known: list[str] = field(default_factory=list)
    holidays: list[str] = field(default_factory=list)


PANELS = {
    "pasta": RealPanel("fev/hierarchical_sales_1D.csv.gz", "timestamp", ["id"], ["target"], holidays=["IT"]),
    "orange_juice": RealPanel(
        "inputs/orange_juice.csv.gz", "week", ["store", "brand"], ["units"], ["price", "deal", "feat"]
    ),
    "weather": RealPanel("fev/jena_weather_1D.csv.gz", "timestamp", ["id"], []),
    "air_quality": RealPanel(
        "fev/uci_air_quality_1D.csv.gz", "timestamp", ["id"], [], ["AH", "RH", "T"], ["IT"]
    ),
    "bikes": RealPanel("inputs/bike_day.csv", "dteday", [], ["casual", "registered"], ["weathersit"], ["US"]),
}


def findings_by_step(panel: RealPanel, mirror: Path, steps: int) -> Iterator[tuple[object, list[Finding]]]:
    rows = pd.read_csv(mirror / panel.file)
    if "logmove" in rows:
        rows["units"] = np.exp(rows["logmove"]).round()
        rows["price"] = rows.filter(regex=r"^price\d+$").to_numpy()[rows.index, rows["brand"] - 1]
    if panel.targets:
        rows = rows[[panel.time, *panel.ids, *panel.targets, *panel.known]]
    options = ReadOptions.model_validate({"time": panel.time, "id": panel.ids or "none"})
    last_good, memory = None, Memory()
    for end in sorted(rows[panel.time].unique())[-steps - 1 :]:
        delivery = read_frame(rows[rows[panel.time] <= end], options, panel.known)
        expected = Expected(
            panel.known, panel.known, (), season_of(delivery.frequency), regions=panel.holidays
        )
        check = DeliveryCheck(last_good, expected, memory)
        checked = check.check_history(delivery)
        is_first = last_good is None
        if check.refuses:
            memory = check.memory_after_refusal()
        else:
            last_good, memory = check.check_values(checked), check.record.memory
        if not is_first:
            yield end, check.record.findings


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("panels", nargs="*", default=list(PANELS), help=", ".join(PANELS))
    parser.add_argument("--steps", type=int, default=100)
    arguments = parser.parse_args()
    rows, refusals = [], 0
    for name in arguments.panels:
        nights = list(findings_by_step(PANELS[name], Path(os.environ["NIGHTCAST_MIRROR"]), arguments.steps))
        for end, findings in nights:
            for finding in findings:
                print(f"{name}, {end}: {finding.message}", flush=True)
        refused = sum(any(finding.action == "stop" for finding in findings) for _, findings in nights)
        alerted = sum(bool(findings) for _, findings in nights)
        rows.append([name, str(len(nights)), str(refused), str(alerted)])
        refusals += refused
    print(*table(["panel", "deliveries", "refused", "with an alert"], rows), sep="\n")
    return int(bool(refusals))


if __name__ == "__main__":
    sys.exit(main())
