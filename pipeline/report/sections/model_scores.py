"""The leaderboard, where the errors lie, and how the trainings went."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pipeline.backtest import ranking
from pipeline.config.catalog import published_errors
from pipeline.config.models import PAPERS
from pipeline.files import read_json
from pipeline.report import results
from pipeline.report.charts import Chart, Line, chart
from pipeline.report.outputs import Absent, Entrant, Outputs, if_readable
from pipeline.report.results import dropped, left_out, partly_scored

_COLOURS = 12
_MOST_NAMED = 4
_MOST_VARIABLES = 12


def leaderboard(outputs: Outputs, horizon: int) -> dict[str, Any]:
    rows = outputs.rows(horizon)
    entrants = outputs.entrants(horizon)
    scored = [row for row in rows if row["status"] == "ok"]
    serving = outputs.serving(horizon)
    current = if_readable(lambda: outputs.fingerprint)
    trained_on = {entrant.manifest["data"]["fingerprint"] for entrant in entrants}
    intact = {entrant.model for entrant in entrants}
    return {
        "rows": scored,
        "windows": max((row["windows"] for row in scored), default=0),
        "partly_scored": partly_scored(rows),
        "dropped": dropped(rows),
        "papers": _papers(outputs, rows),
        "failed": left_out(rows),
        "split": outputs.settings["split"] is not None,
        "extras": {key for row in scored for key in row},
        "most_skill": max([0.01, *(row.get("seasonal_skill", row["skill"]) or 0 for row in scored)]),
        "serving": serving and serving.model,
        "champion": if_readable(lambda: outputs.champion(horizon)),
        "changed": [row["model"] for row in scored if "path" in row and row["model"] not in intact],
        "outdated": bool(current and trained_on - {current}),
    }


def summary(outputs: Outputs) -> dict[str, Any]:
    """Of every dataset of the project. One whose leaderboard cannot be read says so in its own section."""
    rows: list[results.Row] = []
    published = {}
    papers: dict[str, str] = {}
    for name in outputs.project.planned_datasets():
        dataset = Outputs(outputs.project, name)
        if dataset_rows := if_readable(partial(results.leaderboard, outputs.project, name)):
            rows += dataset_rows
            published[name] = published_errors(dataset.settings)
            papers |= _papers(dataset, dataset_rows)
    tasks = list(dict.fromkeys((row["dataset"], row["horizon"]) for row in rows if row["status"] == "ok"))
    if not tasks:
        raise Absent("No model has been evaluated.")
    models = ranking.summary(rows, published)
    for model in models:
        model["cells"] = {(cell["dataset"], cell["horizon"]): cell for cell in model["scores"]}
    return {"tasks": tasks, "models": models, "papers": papers}


def _papers(outputs: Outputs, rows: list[results.Row]) -> dict[str, str]:
    """By model, the paper that its network is from. A variant has a name of the user's own."""
    papers = {}
    for model in {row["model"] for row in rows}:
        spec = if_readable(partial(read_json, outputs.project.spec(outputs.name, f"models/{model}"))) or {}
        for run in spec.get("runs", {}).values():
            if run["architecture"] in PAPERS:
                papers[model] = PAPERS[run["architecture"]]
    return papers


def errors(outputs: Outputs, horizon: int) -> dict[str, Any]:
    entrants = outputs.entrants(horizon)
    if not entrants:
        raise Absent("The models' files have changed since they were evaluated.")
    leader = entrants[0]
    naive = next((entrant for entrant in entrants[1:] if entrant.architecture == "naive"), None)
    variables = pd.DataFrame({name: leader.by_variable(name) for name in ("mse", "mae_units")})
    variables = variables.sort_values("mse", ascending=False, kind="stable")
    if naive:
        reference = naive.by_variable("mse")
        variables["skill"] = 1 - variables["mse"] / reference[reference > 0]
    worst = variables.head(_MOST_VARIABLES)
    return {
        "model": leader.model,
        "by_step": _by_step(entrants, naive, horizon),
        "worst": worst.astype(object).where(worst.notna(), None).to_dict("index"),
        "total": len(variables),
        "median": variables["mse"].median(),
        "beaten": int((variables["skill"] > 0).sum()) if naive else None,
    }


def _by_step(entrants: list[Entrant], naive: Entrant | None, horizon: int) -> Chart:
    steps = pd.RangeIndex(1, horizon + 1)
    colours = _colours(entrants)
    lines = []
    for rank, entrant in enumerate(entrants):
        mse = np.array(entrant.scores["by_step"]["mse"], float)
        if entrant is naive:
            lines.append(Line(steps, mse, "reference", entrant.model))
        elif rank == 0:
            lines.append(Line(steps, mse, f"{colours[entrant.model]} lead", entrant.model))
        elif rank < _MOST_NAMED:
            lines.append(Line(steps, mse, colours[entrant.model], entrant.model))
        else:
            lines.append(Line(steps, mse, "faint", "the others"))
    return chart(lines[::-1], from_zero=True)


def _colours(entrants: list[Entrant]) -> dict[str, str]:
    """A class per model, the same in every chart. Those that are drawn in colour come first, and so differ."""
    drawn = [
        entrant for rank, entrant in enumerate(entrants) if rank < _MOST_NAMED or entrant.scores["history"]
    ]
    return {entrant.model: f"c{i % _COLOURS}" for i, entrant in enumerate(drawn)}


def learning(outputs: Outputs, horizon: int) -> dict[str, Any]:
    entrants = outputs.entrants(horizon)
    trained = [entrant for entrant in entrants if entrant.scores["history"]]
    if not trained:
        raise Absent("None of these models is trained in epochs.")
    colours = _colours(entrants)
    unfinished = []
    lines: dict[str, list[Line]] = {"val_loss": [], "train_loss": []}
    for entrant in reversed(trained):
        epochs = pd.DataFrame(entrant.scores["history"]).set_index("epoch").astype(float)
        kept = epochs["val_loss"].idxmin()
        colour = colours[entrant.model]
        for loss, drawn in lines.items():
            drawn.append(Line(epochs.index, epochs[loss], colour, entrant.model))
            drawn.append(Line(pd.Index([kept]), [epochs[loss][kept]], colour))
        if kept == entrant.spec["training"]["epochs"]:
            unfinished.append(entrant.model)
    return {loss: chart(drawn) for loss, drawn in lines.items()} | {"unfinished": unfinished[::-1]}
