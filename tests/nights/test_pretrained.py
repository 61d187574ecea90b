"""A night on which the pretrained model's weights are not there. Only the network's own answer is stood in for."""

import shutil

import huggingface_hub
import numpy as np
import pytest

from pipeline.notices import Notice
from pipeline.predictors.base import LEVELS
from pipeline.predictors.pretrained import checkpoints, running
from pipeline.runner.diagnosis import diagnose_weights
from pipeline.runner.run import Request, Run
from pipeline.stages import forecast
from tests.nights.stores import TODAY, change, deliver, outcome, sales
from tests.nights.test_status import health

pytestmark = pytest.mark.end_to_end


def mean_week(folder, sha256, questions, horizon, *settings):
    weeks = np.concatenate([one["target"][:, -56:].reshape(-1, 8, 7) for one in questions])
    return np.nanmean(weeks, 1)[..., None] * np.r_[1, 0.8 + 0.4 * np.array(LEVELS)]


@pytest.fixture
def weights(project, tmp_path, monkeypatch):
    folder = tmp_path / "weights"
    folder.mkdir()
    for name in (checkpoints.CONFIG, checkpoints.WEIGHTS):
        (folder / name).write_text("{}")
    monkeypatch.setenv(checkpoints.FOLDER_VARIABLE, str(folder))
    monkeypatch.setattr(running, "answer", mean_week)
    change(project, models=["seasonal_naive", "chronos", "ensemble"])
    return folder


def faults(project):
    return [notice.text for notice in diagnose_weights(project) if notice.is_fault]


def test_weights_that_go_missing_are_told_by_doctor_the_service_and_the_night(project, weights):
    assert deliver(project, sales()).alerts == [] and health(project) == "ok"
    assert diagnose_weights(project) == [Notice.note(f"amazon/chronos-2 is in {weights}.")]

    (weights / checkpoints.WEIGHTS).write_text("others")
    [fault] = faults(project)
    assert "Version 3 of sales" in fault and "not those that it was scored with" in fault

    shutil.rmtree(weights)
    assert len(faults(project)) == 2 and health(project) == "degraded"
    forecast.run(project, "sales")
    night = outcome(project)
    assert night.alerts == ["member"] and "chronos is left out" in night.said and night.is_right(TODAY + 1)

    night = deliver(project, sales(TODAY + 1), TODAY + 1)
    assert night.alerts == ["member"] and "does without chronos" in night.said and night.is_right(TODAY + 2)
    assert deliver(project, sales(TODAY + 2), TODAY + 2).alerts == []


def test_weights_that_nothing_serves_yet_are_no_fault(project, monkeypatch):
    assert diagnose_weights(project) == [Notice.note("No model needs any.")]
    change(project, models=["seasonal_naive", "chronos"])
    assert diagnose_weights(project) == [
        Notice.note("amazon/chronos-2 is left out, since NIGHTCAST_CHRONOS is off.")
    ]
    monkeypatch.delenv(checkpoints.FOLDER_VARIABLE)
    monkeypatch.setattr(huggingface_hub, "try_to_load_from_cache", lambda *arguments, **more: None)
    [notice] = diagnose_weights(project)
    assert not notice.is_fault and "not downloaded yet" in notice.text


@pytest.mark.slow
def test_a_pretrained_model_is_not_sent_to_a_cluster(project):
    change(project, models=["seasonal_naive", "chronos"])
    run, sent = Run(project, Request(jobs=1, only=["train"]), lambda stage, message: None), []
    run.trainer = lambda stage, forced: sent.append(stage.model)
    with run.exclusively():
        run.execute_all(run.plan())
    assert sent == ["seasonal_naive"] and run.outcomes["train@sales-chronos"].status == "ran"
