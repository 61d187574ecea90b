from datetime import timedelta

import numpy as np
import pytest

from pipeline.config.policies import Promotion
from pipeline.evaluation.significance import Comparison, compare
from pipeline.registry.gate import Evidence, decide

FIT = Comparison(500, 1.0, 2.0, 0.001)
OLD = timedelta(days=31)


@pytest.mark.parametrize(
    ("evidence", "verdict", "words"),
    [
        (Evidence(FIT, vacancy="None."), "promote", "beats the last value by 50%"),
        (Evidence(Comparison(500, 3.0, 2.0, 0.9), vacancy="None."), "fall_back", "worse than the last value"),
        (Evidence(Comparison(500, np.nan, 2.0, None), FIT), "keep", "not finite"),
        (
            Evidence(Comparison(500, 3.0, 2.0, 0.9), FIT, champion_age=OLD),
            "keep",
            "worse than the last value",
        ),
        (Evidence(FIT), "keep", "cannot be compared"),
        (Evidence(FIT, Comparison(500, 1.0, 1.1, 0.01)), "promote", "significant"),
        (Evidence(FIT, Comparison(500, 1.0, 1.005, 0.01)), "keep", "less than the 1.0% required"),
        (Evidence(FIT, Comparison(500, 1.0, 1.1, 0.3)), "keep", "may be luck"),
        (Evidence(FIT, Comparison(5, 1.0, 1.1, None)), "keep", "too few windows"),
        (Evidence(FIT, Comparison(500, 1.0, 1.0, 0.5), champion_age=OLD), "promote", "older than 30d"),
        (Evidence(FIT, Comparison(500, 1.0, 0.99, 0.6), champion_age=OLD), "keep", "higher"),
    ],
)
def test_the_gate_gives_its_verdict_with_a_reason(evidence, verdict, words):
    found, reason = decide(evidence, Promotion())
    assert found == verdict and words in reason


def promotion_rate(windows, horizon, own_error):
    """Two forecasters of a random walk share its steps and add errors of their own, which last a horizon."""
    random, promoted, trials = np.random.default_rng(7), 0, 400

    def overlapping_errors():
        steps = np.lib.stride_tricks.sliding_window_view(
            random.normal(size=(windows + horizon - 1, 3)), horizon, 0
        )
        return steps.cumsum(2)

    for _ in range(trials):
        shared = overlapping_errors()
        challenger, champion = (
            ((shared + size * overlapping_errors()) ** 2).mean((1, 2)) for size in (own_error, 1)
        )
        evidence = Evidence(FIT, compare(challenger, champion, horizon))
        promoted += decide(evidence, Promotion(min_improvement=0))[0] == "promote"
    return promoted / trials


@pytest.mark.parametrize(("windows", "horizon"), [(100, 24), (300, 24), (1000, 24), (500, 96)])
def test_an_equally_good_model_is_promoted_at_most_a_tenth_of_the_time(windows, horizon):
    assert promotion_rate(windows, horizon, own_error=1) <= 0.10


def test_a_clearly_better_model_is_promoted_at_least_nine_times_in_ten():
    assert promotion_rate(1000, 24, own_error=0.7) >= 0.90
