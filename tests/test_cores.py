from types import SimpleNamespace

import lightgbm
import pytest

from nightcast import Forecaster
from pipeline import cores
from tests.making import waves


@pytest.mark.parametrize(("platform", "expected"), [("darwin", 1), ("linux", 2)])
def test_lightgbm_gets_one_thread_on_macos_whatever_is_asked(platform, expected, monkeypatch):
    def train(settings, *arguments, **options):
        given.append(settings["num_threads"])
        return real_train(settings, *arguments, **options)

    def predict(booster, *arguments, **options):
        given.append(options.get("num_threads"))
        return real_predict(booster, *arguments, **options)

    given, real_train, real_predict = [], lightgbm.train, lightgbm.Booster.predict
    monkeypatch.setattr(cores, "sys", SimpleNamespace(platform=platform))
    monkeypatch.setattr(lightgbm, "train", train)
    monkeypatch.setattr(lightgbm.Booster, "predict", predict)
    Forecaster(2, "lightgbm", preset="fast", threads=2).fit(waves(150, 2)).predict()
    assert set(given) == {expected}
