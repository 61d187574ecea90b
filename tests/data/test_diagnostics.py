import json

import numpy as np
import pandas as pd
import pytest
from scipy import signal

from pipeline.config.source import Source
from pipeline.data.diagnostics import describe
from pipeline.io.reading import read_source
from tests.making import table_of


def described(*columns):
    return describe(table_of(pd.DataFrame({f"v{i}": column for i, column in enumerate(columns)})))


@pytest.fixture
def noise():
    return np.random.default_rng(0).normal(size=(3, 4096))


def test_correlations_equal_their_definitions(noise):
    columns = np.array([noise[0], noise[0] + noise[1], noise[2] - noise[0]])
    r = np.corrcoef(columns)
    triples = [(0, 1, 2), (0, 2, 1), (1, 2, 0)]
    partial = [
        (r[a, b] - r[a, c] * r[b, c]) / np.sqrt((1 - r[a, c] ** 2) * (1 - r[b, c] ** 2))
        for a, b, c in triples
    ]
    coherence = [signal.coherence(columns[a], columns[b])[1].mean() for a, b, _ in triples]
    pairs = [abs(r[a, b]) for a, b, _ in triples]
    found = described(*columns)["diagnostics"]
    assert found["mean_correlation"] == pytest.approx(np.mean(pairs), abs=1e-4)
    assert found["mcc"] == pytest.approx(sum(pairs) / 9, abs=1e-4)
    assert found["partial_correlation"] == pytest.approx(np.abs(partial).mean(), abs=1e-4)
    assert found["spectral_coherence"] == pytest.approx(np.mean(coherence), abs=1e-4)


def test_a_wave_is_forecastable_and_noise_is_not(noise):
    assert described(np.sin(np.arange(4096) * np.pi / 16))["diagnostics"]["forecastability"] > 0.99
    assert described(noise[0])["diagnostics"]["forecastability"] < 0.1


def test_periods_come_strongest_first_and_a_random_walk_has_none(noise):
    turns = 2 * np.pi * np.arange(4096)
    waves = np.sin(turns / 168) + 2 * np.sin(turns / 24) + noise[0]
    assert described(waves)["diagnostics"]["dominant_periods"] == [24, 168]
    assert described(*noise.cumsum(axis=1))["diagnostics"]["dominant_periods"] == []


@pytest.mark.filterwarnings("error")
def test_awkward_columns_still_give_strict_json(noise):
    wild = np.r_[np.inf, np.nan, noise[0, 2:]]
    found = described(wild, wild, np.ones(4096), np.full(4096, np.nan), noise[1] * 1e307)
    assert json.loads(json.dumps(found, allow_nan=False)) == found
    assert list(found["missing"].values()) == [1, 1, 0, 4096, 0]
    assert (found["mean"]["v0"], found["mean"]["v3"]) == (pytest.approx(noise[0, 2:].mean()), None)
    assert described([1.0, 2.0])["diagnostics"]["forecastability"] is None


@pytest.mark.parametrize(("name", "mcc"), [("ETTm1", 0.096), ("Weather", 0.140), ("Exchange", 0.224)])
def test_mcc_equals_the_published_figure(name, mcc, mirror, tmp_path):
    table = read_source(Source(path=name), tmp_path, tmp_path)
    assert describe(table)["diagnostics"]["mcc"] == pytest.approx(mcc, abs=0.001)
