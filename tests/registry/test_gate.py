from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from pipeline.backtest.backtest import Backtest
from pipeline.backtest.candidates import fit_candidate, refitted
from pipeline.backtest.significance import Comparison, compare, compare_by_origin
from pipeline.config.policies import Promotion
from pipeline.predictors.base import Job, Prediction
from pipeline.predictors.network import NetworkPredictor
from pipeline.registry.gate import BaselineCheck, Evidence, decide, verdict_on
from tests.making import days, spec_of, task_of, waves

GOOD = BaselineCheck(Comparison(500, 2.0, 1.0, 0.999))
WORSE = BaselineCheck(Comparison(500, 2.0, 3.0, 0.001))
BROKEN = replace(GOOD, fault="its forecast is not finite.")
OLD = timedelta(days=31)


def evidence(result=None, challenger=GOOD, champion=GOOD, **more):
    naive = Comparison(500, 1.0, 2.0, 0.001)
    return Evidence(challenger, "naive", naive, champion if result else None, result, **more)


EVEN = Comparison(500, 1.0, 1.0, 0.5)
BETTER = Comparison(500, 1.0, 1.1, 0.01)


@pytest.mark.parametrize(
    ("found", "verdict", "words"),
    [
        (evidence(vacancy="None."), "promote", "beats the last value by 50%"),
        (evidence(None, WORSE, vacancy="None."), "fall_back", "worse than the last value"),
        (evidence(None, BROKEN, vacancy="None."), "fall_back", "not finite"),
        (evidence(BETTER, BaselineCheck(Comparison(500, 2.0, np.nan, None))), "refit", "MSE nan"),
        (evidence(BETTER, BROKEN), "refit", "not finite"),
        (evidence(EVEN, BROKEN, same_recipe=True), "keep", "not finite"),
        (evidence(EVEN, same_recipe=True), "promote", "refit passed the checks"),
        (evidence(BETTER, WORSE, champion_age=OLD), "refit", "worse than the last value"),
        (evidence(EVEN, GOOD, WORSE), "promote", "champion's recipe is worse than the last value"),
        (evidence(EVEN, WORSE, WORSE), "fall_back", "serves until a model beats it"),
        (evidence(BETTER), "promote", "significant"),
        (evidence(Comparison(500, 1.0, 1.005, 0.01)), "refit", "less than the 1.0% required"),
        (evidence(Comparison(500, 1.0, 1.1, 0.3)), "refit", "may be luck"),
        (evidence(Comparison(5, 1.0, 1.1, None)), "refit", "too few independent cases"),
        (evidence(Comparison(5, 1.0, 4.0, None)), "promote", "a clear gain"),
        (evidence(EVEN, champion_age=OLD), "promote", "older than 30d"),
        (evidence(Comparison(500, 1.0, 0.99, 0.6), champion_age=OLD), "refit", "higher"),
    ],
)
def test_the_gate_gives_its_verdict_with_a_reason(found, verdict, words):
    given, reason = decide(found, Promotion())
    assert given == verdict and words in reason


@pytest.mark.parametrize(
    ("given", "verdict", "under_approve"),
    [
        (evidence(vacancy="None."), "unopposed", "promote"),
        (evidence(None, WORSE, vacancy="None."), "unfit", "fall_back"),
        (evidence(BETTER, BROKEN), "unfit", "refit"),
        (evidence(EVEN, WORSE, WORSE), "unfit", "refit"),
        (evidence(EVEN, same_recipe=True), "same", "promote"),
        (evidence(BETTER), "better", "refit"),
        (evidence(Comparison(500, 1.0, 1.1, 0.3)), "inconclusive", "refit"),
        (evidence(Comparison(500, 1.1, 1.0, 0.7)), "inconclusive", "refit"),
        (evidence(Comparison(500, 1.0, 1.0, 1.0)), "inconclusive", "refit"),
        (evidence(Comparison(500, 1.1, 1.0, 0.99)), "worse", "refit"),
        (evidence(Comparison(5, 4.0, 1.0, None)), "worse", "refit"),
    ],
)
def test_the_verdict_is_the_same_under_every_mode_and_only_the_action_differs(given, verdict, under_approve):
    for mode, action in (("approve", under_approve), ("staging", "keep"), ("never", "keep")):
        policy = Promotion(mode=mode)
        assert (verdict_on(given, policy), decide(given, policy)[0]) == (verdict, action)


def is_promoted(result):
    return decide(evidence(result), Promotion(min_improvement=0))[0] == "promote"


def promotion_rate(windows, horizon, own_error):
    """Two forecasters of a random walk share its steps and add errors of their own, which last a horizon."""
    random, promoted, trials = np.random.default_rng(7), 0, 400

    def overlapping_errors():
        return sliding_window_view(random.normal(size=(windows + horizon - 1, 3)), horizon, 0).cumsum(2)

    for _ in range(trials):
        shared = overlapping_errors()
        challenger, champion = (
            ((shared + size * overlapping_errors()) ** 2).mean((1, 2)) for size in (own_error, 1)
        )
        promoted += is_promoted(compare(challenger, champion, horizon))
    return promoted / trials


@pytest.mark.parametrize(("windows", "horizon"), [(100, 24), (300, 24), (1000, 24), (500, 96)])
def test_an_equally_good_model_is_promoted_at_most_a_tenth_of_the_time(windows, horizon):
    assert promotion_rate(windows, horizon, own_error=1) <= 0.10


def test_a_clearly_better_model_is_promoted_at_least_nine_times_in_ten():
    assert promotion_rate(1000, 24, own_error=0.7) >= 0.90


def rolling_rate(series, horizon, common, own_error, champions_error=1):
    """Likewise on the windows and weights of a daily panel. The share `common` of each shock hits all series."""
    random, promoted, trials, rows = np.random.default_rng(7), 0, 400, 700
    walks = pd.DataFrame(random.normal(size=(rows, series)).cumsum(0), days(rows)).add_prefix("s")
    backtest = Backtest.of(task_of(walks, horizons=[horizon]))
    variables, origins = backtest.windows
    steps = (origins - origins.min())[:, None] + np.arange(horizon)

    def errors():
        shocks = np.sqrt(1 - common) * random.normal(size=(series, steps.max() + 1))
        shocks += np.sqrt(common) * random.normal(size=steps.max() + 1)
        return shocks[variables[:, None], steps].cumsum(1)

    for _ in range(trials):
        shared = backtest.actual + errors()
        losses = (backtest.losses(shared + size * errors()) for size in (own_error, champions_error))
        promoted += is_promoted(compare_by_origin(backtest, *losses, backtest.for_judging))
    return promoted / trials


PANELS = [(1, 1, 0), (1, 7, 0), (1, 28, 0), (20, 7, 0), (20, 7, 0.5), (20, 7, 0.9), (20, 28, 0.5)]


@pytest.mark.parametrize("panel", PANELS, ids=str)
def test_at_rolling_origins_an_equal_recipe_is_promoted_at_most_a_tenth_of_the_time(panel):
    assert rolling_rate(*panel, own_error=1) <= 0.10


@pytest.mark.parametrize("panel", [(1, 1, 0), (20, 7, 0), (20, 7, 0.5)], ids=str)
def test_at_rolling_origins_a_recipe_with_half_the_error_is_promoted_nine_times_in_ten(panel):
    assert rolling_rate(*panel, own_error=0) >= 0.90


@pytest.mark.parametrize("panel", [(1, 7, 0), (1, 28, 0), (20, 7, 0.9), (20, 28, 0.5)], ids=str)
def test_on_thinner_evidence_that_takes_a_third_of_the_root_mean_squared_error(panel):
    assert rolling_rate(*panel, own_error=0, champions_error=np.sqrt(8)) >= 0.90


BREAKS = {
    "not finite": lambda mean: mean * np.nan,
    "zero": lambda mean: mean * 0,
    "doubled": lambda mean: mean * 2,
    "shifted": lambda mean: mean * 1.25,
    "flat": lambda mean: mean * 0 + mean.mean(),
    "one variable lost": lambda mean: np.where(mean > 200, 0, mean),
}


@pytest.mark.parametrize("fault", BREAKS)
@pytest.mark.parametrize("only_ahead", [False, True])
def test_a_broken_refit_is_never_served(monkeypatch, fault, only_ahead):
    sound = NetworkPredictor.refit

    def broken(scored, panel, job):
        refit = sound(scored, panel, job)

        def predict(panel, windows):
            mean = NetworkPredictor.predict(refit, panel, windows).mean
            return Prediction(mean if only_ahead and windows.origins[0] < panel.rows else BREAKS[fault](mean))

        refit.predict = predict
        return refit

    for seed in range(5):
        backtest = Backtest.of(task_of(waves(400, seed=seed, noise=0.1)))
        candidate = fit_candidate(backtest, spec_of("ridge"), Job())
        assert refitted(backtest, candidate, Job()).fault is None
        with monkeypatch.context() as patch:
            patch.setattr(NetworkPredictor, "refit", broken)
            checked = refitted(backtest, candidate, Job())
        assert "set aside" in checked.fault and checked.served is candidate.scored
