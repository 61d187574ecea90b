"""Nights heal: a stateful property test of seeded sequences of events, in combination, through the real stages.

After each night, every published number is near the truth or has an alert that names its series. After two sound
nights, the rows in use are a fresh project's. NIGHTCAST_HEALING_SEEDS=40 tries more sequences.
"""

import os
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

from pipeline.config.dataset import Dataset
from pipeline.data.task import Task
from pipeline.errors import NightcastError
from pipeline.files import read_json
from pipeline.migrations.tables import load_panel
from pipeline.monitoring.record import RunRecord
from pipeline.registry.store import ModelVersions
from pipeline.stages.entry import ACCEPT_DATA
from pipeline.validation.judging import LastNight, judge
from tests.making import shops
from tests.nights.stores import DAYS, TODAY, TRUTH, change, night_on_files

NIGHTS = 8
LAST_DAY = len(DAYS) - 8
STAYING_FAULTS = ["bad value", "bad day"]
PASSING_FAULTS = ["store gone", "cut short", "dated ahead"]
OTHERS = ["mend", "new level", "currency", "exclude", "accept", "rename", "launch", "rollback", "missed runs"]


class Business:
    """The truth, and what the source says of it."""

    def __init__(self, project, seed):
        self.project = project
        self.random = np.random.default_rng(seed)
        self.truth = TRUTH.copy()
        self.day = TODAY - 1
        self.faults = []
        self.exclusions = []
        self.opened = {}
        self.sound_nights = 2
        self.has_new_currency = False

    def night(self, events, monkeypatch):
        self.day += 1
        if "missed runs" in events:
            self.day = min(self.day + 4, max(self.day, LAST_DAY - NIGHTS))
        store = self.random.choice(sorted(set(self.truth["store"]) - set(self.opened)))
        for event in events:
            self.happen(event, store)
        passing = set(events) & set(PASSING_FAULTS)
        self.sound_nights = 0 if passing else self.sound_nights + 1
        plan = self.truth[self.truth["ds"].between(DAYS[self.day + 1], DAYS[self.day + 7])]
        plan.drop(columns="units").to_csv("plan.csv", index=False)
        self.source(passing, store).to_csv("sales.csv", index=False)
        with monkeypatch.context() as accepting:
            # Nobody accepts a fault on purpose, so the earlier ones are what must stay aside.
            if "accept" in events and not set(events) & {*STAYING_FAULTS, *PASSING_FAULTS}:
                accepting.setenv(ACCEPT_DATA, "1")
            return night_on_files(self.project)

    def happen(self, event, store):
        today = DAYS[self.day]
        truth = self.truth
        if event == "bad value":
            self.faults.append((today, [store], self.random.choice([0, 20, 1000, -50])))
        elif event == "bad day":
            self.faults.append((today, None, self.random.choice([0, 0.5, 1000])))
        elif event == "mend":
            self.faults = [fault for fault in self.faults if fault[0] == today]
        elif event == "new level":
            truth.loc[(truth["store"] == store) & (truth["ds"] >= today), "units"] *= 3
        elif event == "currency":
            truth["units"] *= 7.46
            self.has_new_currency = True
            self.sound_nights = 0
        elif event == "exclude":
            self.exclusions.append({"from": f"{today:%F}", "to": f"{today:%F}"})
            change(self.project, exclude=self.exclusions)
        elif event == "rename":
            truth["store"] = truth["store"].replace(store, f"{store}2")
            self.faults = [
                (day, stores and [f"{store}2" if name == store else name for name in stores], factor)
                for day, stores, factor in self.faults
            ]
        elif event == "launch":
            name = f"new{self.day}"
            rows = shops(len(DAYS), **{name: 70}).rename(columns={"unique_id": "store", "y": "units"})
            self.truth = pd.concat([truth, rows[rows["ds"] >= today].assign(promo=0)], ignore_index=True)
            self.opened[name] = self.day
        elif event == "rollback":
            with suppress(NightcastError):  # there is no version left to go back to
                ModelVersions(self.project.registry, "sales", 7).rollback("A trial.")

    def source(self, passing, store):
        rows = self.truth[self.truth["ds"] <= DAYS[self.day]].copy()
        for day, stores, factor in self.faults:
            rows.loc[(rows["ds"] == day) & rows["store"].isin(stores or rows["store"]), "units"] *= factor
        if "dated ahead" in passing:
            rows.loc[(rows["store"] == store) & (rows["ds"] == DAYS[self.day]), "ds"] += pd.Timedelta(days=20)
        if "store gone" in passing:
            rows = rows[rows["store"] != store]
        return rows[rows["ds"] > DAYS[self.day - 5]] if "cut short" in passing else rows

    def wrong_stores(self, published):
        """A store with under a week of rows cannot be forecast well yet."""
        both = published.merge(self.truth, how="left", left_on=["unique_id", "ds"], right_on=["store", "ds"])
        wrong = set(both["unique_id"][~(both["forecast"] / both["units"]).between(0.7, 1.4)])
        absent = set(self.truth["store"]) - set(published["unique_id"])
        return (wrong | absent) - {name for name, day in self.opened.items() if self.day - day < 7}


def rows_in_use(project, panel):
    settings = Dataset.model_validate(project.planned_settings("sales"))
    cleaned = Task.of(panel, settings, "sales").cleaned
    return pd.DataFrame(cleaned.values.T, cleaned.timelines[0][: cleaned.rows], cleaned.names)


@pytest.mark.end_to_end
@pytest.mark.filterwarnings("ignore::pipeline.errors.NightcastWarning")
@pytest.mark.parametrize("seed", range(int(os.environ.get("NIGHTCAST_HEALING_SEEDS", "4"))))
def test_wrong_numbers_have_an_alert_and_two_sound_nights_leave_no_trace(project, monkeypatch, seed):
    business = Business(project, seed)
    for number in range(NIGHTS):
        how_many = business.random.choice([0, 1, 1, 2]) if number < NIGHTS - 3 else 0
        events = business.random.choice([*STAYING_FAULTS, *PASSING_FAULTS, *OTHERS], how_many, False).tolist()
        night = business.night(events, monkeypatch)
        print(business.day, events, business.faults, night.alerts, night.said)

        named = {name for alert in RunRecord(project, "sales").alerts() for name in alert.series}
        assert "refused" in night.alerts or business.wrong_stores(night.published) <= named

        # Other units are a change like any other: the third delivery that shows them confirms them.
        if business.sound_nights >= (3 if business.has_new_currency else 2):
            spec = read_json(project.spec("sales", "rules"))
            fresh, _ = judge(load_panel(project.ingested("sales")), spec, project.root, LastNight())
            in_use = rows_in_use(project, load_panel(project.validated("sales")))
            pd.testing.assert_frame_equal(in_use, rows_in_use(project, fresh.panel))
