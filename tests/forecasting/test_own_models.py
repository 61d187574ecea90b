"""A user's own model, from a file outside the checkout."""

import json
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from flows import shipping
from nightcast import Forecaster, Network, Prediction, Predictor
from pipeline.config import own_models
from pipeline.errors import UserError
from pipeline.files import read_json
from pipeline.project import Project
from pipeline.report.results import leaderboard
from pipeline.stages import plan
from pipeline.stages.train import pending_runs
from tests.making import BRIEF, make_project, run_stages, shell, shop, waves, week

PAGE = Path(__file__).parents[2] / "docs/own-models.md"
EXAMPLE = re.search(r"```python\n(.*?)```", PAGE.read_text(), re.S)[1]


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    models = {"lagged": {"architecture": "lagged:Lagged"}, "naive": {}, "ensemble": {}}
    made = make_project(tmp_path_factory.mktemp("own"), waves(606, noise=0.05)[:600], models)
    (made.root / "lagged.py").write_text(EXAMPLE)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(made.root)
        patch.setattr(sys, "path", list(sys.path))
        patch.setattr(own_models, "_CLASSES", {})
        run_stages(made)
        yield made
    del sys.modules["lagged"]


def test_the_manuals_model_wins_the_contest_and_is_served_by_a_new_process(project):
    assert {row["model"]: row.get("weight") for row in leaderboard(project)}["lagged"] > 0.5
    shell(project.root, "nightcast", "forecast", "waves", "-o", "again.csv")
    again = pd.read_csv(project.root / "again.csv")
    np.testing.assert_allclose(again["forecast"], pd.read_csv(project.forecast_file("waves", 6))["forecast"])
    np.testing.assert_allclose(again["forecast"], waves(606, noise=0)[600:].T.to_numpy().ravel(), 0.03)


def test_a_worker_gets_the_models_file_with_the_job(project):
    order = shipping.make_order(project, "waves", "lagged", "h6", jobs=1, forced=True)
    shipping.unpack(project, order, shipping.train(order, shipping.pack_dataset(project, "waves")))
    assert not pending_runs(project, "waves", "lagged")


def test_a_saved_model_imports_no_class_that_only_it_names(project, tmp_path):
    (tmp_path / "lagged.py").write_text("open('imported', 'w')")
    folder = project.registry / "waves/h6/v1"
    result = shell(
        tmp_path, "python", "-c", f"import nightcast; nightcast.Forecaster.load({str(folder)!r})", code=1
    )
    assert "models=[TheClass]" in result.stderr and not (tmp_path / "imported").exists()


def test_a_broken_project_in_the_same_process_stops_no_other_projects_model(project, tmp_path, monkeypatch):
    Project(tmp_path).params.write_text("models: [")
    monkeypatch.setattr(own_models, "_CLASSES", {})
    assert own_models.own_class("lagged:Lagged").__name__ == "Lagged"
    with pytest.raises(UserError, match=r"needs the class other:Model") as refusal:
        own_models.own_class("other:Model")
    assert f"{tmp_path} could not be read: params.yaml, line 1" in str(refusal.value)


def test_editing_the_file_changes_the_plan_of_that_model_alone(project):
    def specs():
        plan.run(project)
        return {name: read_json(project.spec("waves", f"models/{name}")) for name in ("lagged", "naive")}

    before = specs()
    (project.root / "lagged.py").write_text(EXAMPLE.replace("Ridge()", "Ridge(2)"))
    after = specs()
    assert after["lagged"] != before["lagged"] and after["naive"] == before["naive"]


class WeekBefore(Predictor):
    learns = False

    def predict(self, panel, windows):
        return Prediction(panel.history(windows, 7)[:, : panel.horizon])


def test_the_api_takes_a_class_and_loads_it_only_when_it_is_passed(tmp_path, monkeypatch):
    rows = shop()
    Forecaster(7, WeekBefore).fit(rows).save(tmp_path / "model")
    assert "WeekBefore" in json.dumps(read_json(tmp_path / "model/bundle.json"))
    monkeypatch.setattr(own_models, "_CLASSES", {})
    with pytest.raises(UserError, match=r"needs the class .*WeekBefore"):
        Forecaster.load(tmp_path / "model")
    forecast = Forecaster.load(tmp_path / "model", models=[WeekBefore]).predict(rows)
    np.testing.assert_allclose(forecast["forecast"], rows["y"][-7:])
    assert (forecast["lo_95"] < 100 * week(forecast["ds"])).all()


def test_a_network_of_your_own_is_trained_and_saved(tmp_path):
    from torch import nn

    class Plain(Network):
        def __init__(self, config, shape):
            super().__init__(config, shape)
            self.map = nn.Linear(shape.lookback, shape.horizon)

        def forward(self, past, calendar):
            return self.map(past.mT).mT

    frame, training = waves(606, noise=0.05), BRIEF | {"steps_per_epoch": 60, "learning_rate": 0.03}
    Forecaster(6, Plain, lookback=24, **training).fit(frame[:600]).save(tmp_path / "model")
    forecast = Forecaster.load(tmp_path / "model", models=[Plain]).predict(frame[:600])
    np.testing.assert_allclose(forecast["forecast"], frame[600:].T.to_numpy().ravel(), 0.08)


def test_a_class_that_is_no_model_is_refused():
    with pytest.raises(UserError, match=r"must be a subclass of nightcast\.Predictor"):
        Forecaster(7, dict)
