"""AutoGluon-TimeSeries with Chronos-2 beside nightcast, on the four smallest everyday tasks.

    python -m benchmarks.everyday
    python -m venv peer && peer/bin/pip install autogluon.timeseries==1.6.3
    peer/bin/python -m benchmarks.against_autogluon [--page docs/results.md]

AutoGluon needs an older pandas than nightcast, and so an environment of its own. nightcast's figures are read from the
folder of the first command. Both go through the same windows and the same scoring.
"""

import argparse
import json
import os
import tempfile
from functools import partial
from pathlib import Path

import pandas as pd

from benchmarks.accuracy import LEVELS, data_folder
from benchmarks.everyday import MEASURES, Predict, Task, run, skill
from benchmarks.pages import publish, table

TASKS = ("australian_tourism", "world_co2_emissions", "uci_air_quality_1D", "jena_weather_1D")
# Its quick models and Chronos-2, each on one core, and its weighted ensemble of them. There is no time limit, so a busy
# machine costs it no accuracy. Its networks are left out to keep the run short.
MODELS = {
    **{name: {"n_jobs": 1} for name in ("SeasonalNaive", "ETS", "Theta")},
    "RecursiveTabular": {},
    "DirectTabular": {},
    "Chronos2": {"model_path": "amazon/chronos-2"},
}
BANDS = {"lo_95": 0.025, "lo_80": 0.1, "hi_80": 0.9, "hi_95": 0.975}


def fit_autogluon(folder: Path, task: Task, past: pd.DataFrame) -> Predict:
    """It forecasts one target, so several become several series, as in fev-bench's own runs of it."""
    from autogluon.timeseries import TimeSeriesDataFrame, TimeSeriesPredictor

    def long(rows: pd.DataFrame) -> TimeSeriesDataFrame:
        parts = [
            rows[["timestamp", *task["known"]]].assign(
                item_id=rows["id"] + f"/{target}" * (len(task["target"]) > 1),
                **({"target": rows[target]} if target in rows else {}),
            )
            for target in task["target"]
        ]
        return TimeSeriesDataFrame.from_data_frame(pd.concat(parts, ignore_index=True))

    predictor = TimeSeriesPredictor(
        prediction_length=task["horizon"],
        known_covariates_names=task["known"],
        quantile_levels=[0.025, *LEVELS, 0.975],
        eval_metric="SQL",
        eval_metric_seasonal_period=task["seasonality"],
        path=tempfile.mkdtemp(dir=folder),
        verbosity=1,
    ).fit(long(past), hyperparameters=MODELS)
    if not any(name.startswith("Chronos2") for name in predictor.model_names()):
        raise SystemExit(f"AutoGluon could not run Chronos-2 on {task['name']}.")

    def predict(rows: pd.DataFrame, known: pd.DataFrame | None) -> pd.DataFrame:
        found = pd.DataFrame(predictor.predict(long(rows), None if known is None else long(known)))
        columns = {"forecast": "mean", **{f"q_{level}": level for level in LEVELS}, **BANDS}
        forecast = pd.DataFrame({name: found[str(theirs)] for name, theirs in columns.items()})
        return forecast.rename_axis(["unique_id", "ds"]).reset_index()

    return predict


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--folder", type=Path, default=Path(".nightcast/everyday"))
    parser.add_argument("--page", type=Path, help="a page of the manual to bring up to date")
    arguments = parser.parse_args()
    os.environ.update(HF_HUB_DISABLE_TELEMETRY="1", DO_NOT_TRACK="1")
    tasks = [
        one for one in json.loads((data_folder() / "fev/tasks.json").read_text()) if one["name"] in TASKS
    ]
    for task in tasks:
        if not (file := arguments.folder / f"{task['name']}-autogluon.json").exists():
            with tempfile.TemporaryDirectory() as scratch:
                file.write_text(json.dumps(run(task, partial(fit_autogluon, Path(scratch)))))
    sides = [
        [json.loads((arguments.folder / f"{task['name']}-{side}.json").read_text()) for task in tasks]
        for side in ("default", "autogluon")
    ]
    rows = [
        [
            task["name"],
            *(f"{side[i][measure]:.3f}" for measure in MEASURES for side in sides),
            *(f"{side[i]['seconds']:.0f} s" for side in sides),
        ]
        for i, task in enumerate(tasks)
    ]
    skills = [skill(tasks, [one[measure] for one in side], measure) for measure in MEASURES for side in sides]
    rows.append(["skill", *skills, *(f"{sum(one['seconds'] for one in side):.0f} s" for side in sides)])
    header = ["task", "MASE", "AutoGluon", "quantile loss", "AutoGluon", "CPU", "AutoGluon"]
    publish(table(header, rows), "autogluon", arguments.page)


if __name__ == "__main__":
    main()
