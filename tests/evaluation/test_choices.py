import numpy as np
import pandas as pd
import pytest
from scipy.stats import ttest_rel, wilcoxon

from nightcast import Forecaster
from pipeline.backtest.backtest import Backtest
from pipeline.backtest.ranking import average_ranks
from pipeline.backtest.scores import score
from pipeline.backtest.significance import compare
from pipeline.backtest.weights import MemberErrors, choose_weights
from pipeline.config.base import Settings
from pipeline.errors import UserError
from pipeline.predictors.base import Job, Prediction, Predictor
from pipeline.predictors.steps import mlp
from pipeline.training import step_training
from tests.making import SPLIT, WEEK, shop, spec_of, task_of, waves, week


def weights_of(biases, validation_rows):
    split = {"train": 200, "validation": validation_rows, "test": 50}
    backtest = Backtest.of(task_of(waves(250 + validation_rows, 1), split=split))
    backtest = backtest.with_members([Prediction(backtest.actual + bias) for bias in biases])
    priors = np.full(len(biases), 1 / len(biases))
    return choose_weights(backtest, MemberErrors.of(backtest, priors), priors, backtest.for_choosing)


def test_a_members_weight_falls_with_a_power_of_its_loss_that_grows_with_the_evidence():
    # 53 validation rows have 48 origins, which are eight horizons; and the count adds a quarter.
    first, second, bad = weights_of([1.0, 1.1, 30.0], 53)
    assert second / first == pytest.approx(1.1 ** (-2 * np.sqrt(8.25)), rel=1e-3)
    assert bad < 1e-6
    first, second, _ = weights_of([1.0, 1.1, 30.0], 60_000)
    assert second / first == pytest.approx(1.1**-15, rel=1e-3)


def test_a_glitch_in_the_backtest_leaves_the_bands_as_wide_as_without_it():
    def width(factor):
        sales = shop(400)
        sales.loc[[330, 360], "y"] *= factor
        models = {"naive": {}, "seasonal_naive": {}, "ets": {}, "ensemble": {}}
        forecast = Forecaster(7, models).fit(sales).predict()
        return (forecast["hi_80"] - forecast["lo_80"]).mean()

    assert width(1000) == pytest.approx(width(1), rel=0.1)


def test_on_thin_evidence_the_good_models_share_the_ensemble_evenly():
    assert weights_of([1.0, 1.001, 1.002, 5], 12) == pytest.approx([1 / 3, 1 / 3, 1 / 3, 0], abs=0.03)


def test_many_equally_good_members_all_keep_their_place():
    assert weights_of(np.linspace(1, 1.001, 40), 12).min() > 0.02


def test_on_random_walks_the_ensemble_errs_little_more_than_the_last_value():
    walks = pd.DataFrame(np.random.default_rng(0).normal(size=(214, 200)).cumsum(0) + 100).add_prefix("w")
    models = ["naive", "seasonal_naive", "drift", "ets", "theta", "ensemble"]
    forecast = Forecaster(14, models).fit(walks[:200]).predict()
    ours = forecast.pivot(index="ds", columns="unique_id", values="forecast") - walks[200:]
    assert ours.abs().mean(axis=None) < 1.05 * (walks[200:] - walks.iloc[199]).abs().mean(axis=None)


@pytest.mark.xfail(reason="one horizon of evidence cannot tell luck", strict=True)
def test_at_a_horizon_as_long_as_the_validation_rows_the_ensemble_stays_near_the_last_value_on_walks():
    def ratio(seed):
        random = np.random.default_rng(seed)
        walks = (random.normal(size=(500, 1)) + random.normal(size=(500, 4))).cumsum(0) + 300
        forecaster = Forecaster(48, ["naive", "drift", "ets", "theta", "ensemble"], split=SPLIT, refit=False)
        errors = forecaster.fit(pd.DataFrame(walks).add_prefix("w")).leaderboard.set_index("model")["mse"]
        return errors["ensemble"] / errors["naive"]

    ratios = [ratio(seed) for seed in range(8)]
    assert max(ratios) < 1.1
    assert np.mean(ratios) < 1.04


class Costly(Predictor):
    """The truth of `shop` plus an error, at a stated cost."""

    prior = 6.0
    refits = 0

    class Config(Settings):
        error: float = 0.0
        seconds: float = 0.0

    def serving_seconds(self, panel):
        return self.spec.settings["seconds"]

    def refit(self, panel, job):
        Costly.refits += 1
        return self

    def predict(self, panel, windows):
        rows = windows.origins[:, None] + np.arange(panel.horizon)
        truth = 100 * WEEK[panel.timelines[0].day_of_week][rows]
        return Prediction(truth + self.spec.settings["error"] * np.sin(rows))


@pytest.mark.parametrize(
    ("rival", "seconds", "budget", "is_served"),
    [
        ("ets", 0.1, "10m", True),
        ("ets", 600, "10m", False),
        ("ets", 600, "1000h", True),
        ("naive", 600, "10m", True),
    ],
)
def test_a_costly_model_is_refitted_and_served_only_if_it_saves_enough(rival, seconds, budget, is_served):
    Costly.refits = 0
    costly = {"architecture": f"{__name__}:Costly", "error": 2.0, "seconds": seconds}
    noise = 0.1 if rival == "ets" else 0.03
    sales = shop(400).assign(y=lambda rows: 100 * week(rows["ds"]))
    sales["y"] *= np.random.default_rng(0).normal(1, noise, 400)
    forecaster = Forecaster(7, {"costly": costly, rival: {}, "ensemble": {}}, budget=budget).fit(sales)
    row = forecaster.leaderboard.set_index("model").loc["costly"]
    assert (row["weight"] > 0) == is_served and Costly.refits == is_served
    assert is_served or "takes about 600 s, for which the `budget` asks 10.0%" in row["reason"]


@pytest.mark.parametrize("budget", ["soon", "0s", 10])
def test_a_budget_that_is_no_time_is_refused(budget):
    with pytest.raises(UserError, match="budget"):
        Forecaster(7, budget=budget)


def test_a_long_training_of_step_mlp_is_shared_with_its_refit_and_shrinks_with_the_budget(monkeypatch):
    trainings = []

    def recorded(network, rows, levels, knee, budget, *more):
        trainings.append((budget.steps, len(rows[0]), float(network.direct.detach().sum())))
        network.direct.data[0] += 1e-3
        return "float32"

    monkeypatch.setattr(step_training, "train_rows", recorded)
    monkeypatch.setattr(mlp, "_LONG_TRAINING", 10)
    panel = task_of(waves(900)).panel
    spec = spec_of("step_mlp", steps=40, rows=1500)
    mlp.StepNetwork.fit(panel.until(800), spec, Job(final=False)).refit(panel, Job())
    mlp.StepNetwork.fit(panel, spec, Job(seconds=3))
    steps, rows, starts = zip(*trainings, strict=True)
    assert steps == (10, 20, 4) and rows == pytest.approx([500, 1000, 150], rel=0.05)
    assert starts == pytest.approx([0, 1e-3, 0])


@pytest.mark.xfail(
    strict=True,
    reason="the weights have no shorter half-life, which did not pay on real tasks",
)
def test_two_weeks_after_the_weekly_shape_changes_the_new_shape_is_forecast():
    sales = shop(400)
    new_shape = np.array([1.4, 0.6, 1, 1.3, 0.9, 0.6, 1.3])
    sales.loc[384:, "y"] *= (new_shape / WEEK)[sales["ds"][384:].dt.day_of_week]
    forecast = Forecaster(7, preset="fast").fit(sales).predict()
    np.testing.assert_allclose(forecast["forecast"], 100 * new_shape[forecast["ds"].dt.day_of_week], 0.15)


def test_rolling_scores_equal_a_plain_loop_in_the_users_units():
    frame = waves(400, 2)
    frame.iloc[380:383, 1] = np.nan
    backtest, errors = Backtest.of(task_of(frame, mape=True)), []
    for variable, origin in zip(*backtest.windows, strict=True):
        values = frame.iloc[:, variable]
        errors += [(values[:origin].dropna().iloc[-1], actual) for actual in values[origin:][:6].dropna()]
    guess, actual = np.array(errors).T
    scores = score([(backtest, backtest.baselines["naive"].mean)])["overall"]
    assert scores["mae_units"] == pytest.approx(np.abs(guess - actual).mean())
    assert scores["rmse_units"] == pytest.approx(np.sqrt(np.square(guess - actual).mean()))
    assert scores["mape"] == pytest.approx(100 * np.abs(guess / actual - 1).mean())


def test_ranks_count_each_dataset_once():
    gaps = np.array([0.1, 0.2, 0.3, -0.05, 0.4, 0.5])
    rows = [
        {"dataset": f"d{i}", "horizon": horizon, "model": model, "mse": mse}
        for i, gap in enumerate(gaps)
        for horizon in range(1, 2 + i)
        for model, mse in (("a", 1.0), ("b", np.exp(gap)), ("failed", None))
    ]
    first, second = average_ranks(rows)
    assert (first["model"], first["rank"], first["p_value"]) == ("a", pytest.approx(7 / 6), None)
    assert second["p_value"] == pytest.approx(wilcoxon(gaps).pvalue)


@pytest.fixture(scope="module", params=[1, 3], ids=["same errors", "errors tripled after the fit"])
def coverages(request):
    noise = np.random.default_rng(0).normal(size=(1006, 150))
    noise[500:] *= request.param
    frame = waves(1006, 1, noise=0).to_numpy() * 10 + pd.DataFrame(noise, waves(1006).index).add_prefix("v")
    forecaster = Forecaster(6, "ets").fit(frame[:500])
    forecast = pd.concat(forecaster.predict(frame[:end]) for end in (900, 950, 1000))
    actual = frame.unstack()[pd.MultiIndex.from_frame(forecast[["unique_id", "ds"]])].to_numpy()
    return {
        level: ((forecast[f"lo_{level}"] <= actual) & (actual <= forecast[f"hi_{level}"])).mean()
        for level in (80, 95)
    }


@pytest.mark.parametrize("level", [80, 95])
def test_bands_keep_their_level(coverages, level):
    assert coverages[level] == pytest.approx(level / 100, abs=0.04)


def test_the_80_percent_band_follows_the_errors_size(coverages):
    """One that ignored the larger errors would hold about 35%."""
    assert 0.765 <= coverages[80] <= 0.855


def test_a_few_origins_that_do_not_overlap_get_the_paired_t_test():
    ours = np.array([1.0, 1.3, 0.9, 1.2])
    theirs = np.array([1.7, 1.8, 1.7, 1.9])
    assert compare(ours, theirs, 1).p_value == pytest.approx(
        ttest_rel(ours, theirs, alternative="less").pvalue
    )
    assert compare(ours, theirs, 2).p_value is None


def test_a_member_seen_at_one_origin_gains_nothing_from_the_evidence_on_the_others():
    backtest = Backtest.of(task_of(waves(900, 20)))
    truth = np.nan_to_num(backtest.actual)
    good = truth + backtest.scale
    is_tried = backtest.windows.origins == np.median(np.unique(backtest.windows.origins)[:3])
    members = [good, truth + 9 * backtest.scale, np.where(is_tried[:, None], good, np.nan)]
    backtest = backtest.with_members([Prediction(member) for member in members])
    priors = np.array([0.02, 0.58, 0.4])
    chosen = choose_weights(backtest, MemberErrors.of(backtest, priors), priors, backtest.for_choosing)
    assert chosen == pytest.approx([0.6, 0, 0.4], abs=0.02)


def test_a_costly_members_few_windows_leave_the_others_in_the_proportions_that_all_windows_gave_them():
    backtest = Backtest.of(task_of(waves(900, 20)))
    truth = np.nan_to_num(backtest.actual)
    is_tried = (backtest.windows.origins == backtest.windows.origins[0])[:, None]
    steady = truth + backtest.scale
    lucky = truth + np.where(is_tried, 0.1, 1.1) * backtest.scale
    members = [Prediction(mean) for mean in (steady, lucky, np.where(is_tried, steady, np.nan))]

    def ratio(count):
        chosen = backtest.with_members(members[:count])
        priors = np.full(count, 1 / count)
        weights = choose_weights(chosen, MemberErrors.of(chosen, priors), priors, chosen.for_choosing)
        return weights[1] / weights[0]

    assert ratio(3) == pytest.approx(ratio(2), rel=1e-3) and ratio(3) < 0.5
