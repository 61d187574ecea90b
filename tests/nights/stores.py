"""Six stores' daily units with a known promotion and a plan, whose forecast goes to SQLite."""

import sqlite3
from contextlib import closing
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pipeline.config.editing import editing
from pipeline.errors import NightcastError
from pipeline.files import write_json
from pipeline.monitoring.record import RunRecord
from pipeline.project import Project
from pipeline.report import results
from pipeline.scaffold import create_project
from pipeline.stages import forecast
from tests.making import run_stages, shops

TRUTH = shops(460, a=100, b=40, c=250, d=60, e=80, f=500).rename(columns={"unique_id": "store", "y": "units"})
TRUTH["promo"] = (np.random.default_rng(0).random(len(TRUTH)) < 0.1).astype(int)
TRUTH["units"] *= 1 + 0.1 * TRUTH["promo"]
DAYS, STORES, TODAY = TRUTH["ds"].unique(), list("abcdef"), 437
_LATEST = "select * from forecasts where origin = (select max(origin) from forecasts)"


def make_stores(folder):
    create_project(folder, empty=True)
    dataset = {
        "source": {"path": "sales.csv", "id": "store"},
        "future": {"path": "plan.csv"},
        "known": ["promo"],
        "horizons": [7],
        "outputs": [{"path": "sqlite:///shop.db", "table": "forecasts"}],
        "tracking": {"mode": "disabled"},
    }
    write_json(
        folder / "params.yaml",
        {"defaults": {}, "models": {"seasonal_naive": {}}, "datasets": {"sales": dataset}},
    )
    return Project(folder)


def change(project, **settings):
    """Change the dataset's settings. Any `models` become the project's."""
    with editing(project.params) as content:
        if models := settings.pop("models", None):
            content["models"] = {model: {} for model in models}
        content["datasets"]["sales"].update(settings)


def sales(day=TODAY):
    return TRUTH[TRUTH["ds"] <= DAYS[day]].copy()


def write_files(project, rows, day=TODAY, planned=STORES):
    rows.to_csv(project.root / "sales.csv", index=False)
    plan = TRUTH[TRUTH["ds"].between(DAYS[day + 1], DAYS[day + 7]) & TRUTH["store"].isin(planned)]
    plan.drop(columns="units").to_csv(project.root / "plan.csv", index=False)


@dataclass
class Night:
    alerts: list[str]
    """Their kinds."""
    said: str
    published: pd.DataFrame
    """What the manual's query finds in the database."""

    def is_right(self, first_day, stores=STORES):
        """Whether each store has a week from this day on, within 25% of the truth on every day."""
        due = TRUTH[TRUTH["ds"].between(DAYS[first_day], DAYS[first_day + 6]) & TRUTH["store"].isin(stores)]
        both = due.merge(self.published, how="outer", left_on=["store", "ds"], right_on=["unique_id", "ds"])
        return bool((both["forecast"] / both["units"]).between(0.75, 1.25).all())


def outcome(project):
    with closing(sqlite3.connect(project.root / "shop.db")) as database:
        published = pd.read_sql(_LATEST, database, parse_dates=["ds"])
    alerts = results.alerts(project, "sales")
    return Night([one["kind"] for one in alerts], " ".join(one["text"] for one in alerts), published)


def deliver(project, rows, day=TODAY, planned=STORES):
    write_files(project, rows, day, planned)
    return night_on_files(project)


def night_on_files(project):
    """A night's stages in this process. As under the runner, the forecast goes on after a refusal."""
    try:
        run_stages(project, "sales")
    except NightcastError as error:
        if not project.refusal("sales").exists():
            raise
        RunRecord(project, "sales").add_failure("validate", str(error))
        forecast.run(project, "sales")
    return outcome(project)
