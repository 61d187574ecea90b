"""The data and settings of the report's test projects, and a page's text."""

import json
import re
from html import unescape

import numpy as np
import pandas as pd

from pipeline.project import Project
from pipeline.stages import ingest, plan, validate

SCRIPT = '<script>alert("$x$")</script>'
NAMES = [SCRIPT, "温度 & Ω", "=1+1", "007"]
MODELS = {
    "naive": {},
    "ridge": {},
    "mixer": {"architecture": "timemixer", "width": 4, "feed_forward": 4, "blocks": 1, "profile": "season"},
    "cutter": {"architecture": "mr_transformer"},
    "grouper": {"architecture": "timesmr_down", "width": 8},
    "ensemble": {},
}


def write_weather(project, rows=400, shift=0):
    """Daily cycles with noise. A longer table starts with the rows of a shorter one."""
    hours = np.arange(rows)[:, None]
    noise = np.random.default_rng(0).normal(size=(rows, len(NAMES)))
    values = 50 + 10 * np.sin(2 * np.pi * hours / 24 + np.array([0, 0.1, 2, 3])) + noise
    values[100:120, 1] = np.nan
    values[50, 3] = 987
    values[400:, 2] += shift
    times = pd.date_range("2024-03-01", periods=rows, freq="h", name="time")
    pd.DataFrame(values, times, NAMES).drop(times[[7, 8]]).to_csv(project.root / "weather.csv")


def planned(root, datasets):
    project = Project(root)
    defaults = {
        "lookback": 24,
        "tracking": {"mode": "disabled"},
        "training": {"epochs": 2, "steps_per_epoch": 3},
    }
    project.params.write_text(
        json.dumps({"format": 1, "defaults": defaults, "models": MODELS, "datasets": datasets})
    )
    plan.run(project)
    return project


def read(project, name):
    ingest.run(project, name)
    validate.run(project, name)


def text(html, section=None):
    """The words that a reader sees, in the whole page or in the section or article with this id."""
    if section:
        html = re.search(rf'<(section|article) id="{section}">.*?</\1>', html, re.DOTALL)[0]
    return " ".join(
        unescape(re.sub(r"<(style|script)\b.*?</\1>|<[^>]*>", " ", html, flags=re.DOTALL)).split()
    )
