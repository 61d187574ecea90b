"""What holds for every kind of member, and for every panel."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from safetensors.numpy import load_file

from nightcast import Forecaster
from pipeline.backtest.backtest import Backtest
from pipeline.backtest.bundling import Finalist
from pipeline.backtest.candidates import fit_candidate
from pipeline.backtest.recipes import Recipe
from pipeline.config.models import ALWAYS
from pipeline.config.source import ReadOptions
from pipeline.data.panel import WindowSet
from pipeline.forecasting.bundle import Bundle
from pipeline.io.reading import read_frame
from pipeline.predictors.base import Job
from tests.making import BRIEF, days, predict, shops, spec_of, task_of, week
from tests.pretrained import tiny_checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::pipeline.errors.NightcastWarning")
SMALL = {"lightgbm": {"rows": 3000, "rounds": 10}, "step_mlp": {"rows": 3000, "steps": 20, "width": 16}}
SMALL["chronos"] = {"precision": "float32"}
MEMBERS = {name: SMALL.get(name, {}) for name in (*ALWAYS, "ridge")} | {"timesmr_down": BRIEF | {"width": 4}}
ROLES = {"targets": ["y"], "known": ["price", "advert"], "static": ["region"], "holidays": "US"}


def stores():
    """With every role, and with the known inputs of a further week."""
    frame, random = shops(207, a=100, b=40, rare=3), np.random.default_rng(0)
    frame["y"] *= (frame["unique_id"] != "rare") | (random.random(len(frame)) < 0.4)
    frame["visits"], frame["price"] = random.uniform(5, 9, (2, len(frame)))
    frame["advert"] = random.choice(["tv", "none"], len(frame))
    frame["region"] = frame["unique_id"].map({"a": "north", "b": "south", "rare": "south"})
    frame.loc[frame["ds"] >= days(7)[0], ["y", "visits"]] = np.nan
    return frame


def table_from(frame):
    return read_frame(frame, ReadOptions(), ["price", "advert", "region"], ["y", "visits"])


def recipe_from(frame):
    backtest = Backtest.of(task_of(table_from(frame), horizons=[7], **ROLES))
    members = [fit_candidate(backtest, spec_of(name, 7, 16, **own), Job()) for name, own in MEMBERS.items()]
    return Recipe.of(backtest, "ensemble", members, np.full(len(members), 1 / len(members)))


@pytest.fixture(scope="module")
def recipe(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("NIGHTCAST_CHRONOS", str(tiny_checkpoint(tmp_path_factory.mktemp("tiny"))))
        yield recipe_from(stores())


def test_nothing_from_an_origin_on_bears_on_its_forecast_but_the_known_inputs_of_its_horizon(recipe):
    panel, random = recipe.backtest.panel, np.random.default_rng(0)
    targets = np.flatnonzero(panel.is_target)
    for origin in (20, 97, 180, 199):
        values, known = panel.values.copy(), [replace(one, values=one.values.copy()) for one in panel.known]
        values[:, origin:] = random.choice([np.nan, 0, -50, 1e5], values[:, origin:].shape)
        for one in known:
            one.values[:, origin + 7 :] = random.integers(0, 2, one.values[:, origin + 7 :].shape)
        changed, windows = replace(panel, values=values, known=known), WindowSet(targets, np.full(3, origin))
        for member in recipe.members:
            for ours, theirs in zip(
                *(member.scored.predict(one, windows) for one in (panel, changed)), strict=True
            ):
                np.testing.assert_array_equal(ours, theirs, f"{member.spec.model} at {origin}")


def test_changing_the_rows_after_a_cutoff_changes_nothing_that_was_fitted_at_it(recipe):
    frame, task = stores(), recipe.backtest.task
    later = frame["ds"] >= task.panel.label(task.folds[-1].cutoff)
    frame.loc[later, ["y", "visits", "price"]] *= -7
    frame.loc[later, "advert"] = "cinema"
    for ours, theirs in zip(recipe.members, recipe_from(frame).members, strict=True):
        np.testing.assert_equal(ours.scored.state(), theirs.scored.state(), ours.spec.model)
        assert not np.allclose(ours.forecast.mean, theirs.forecast.mean)


def test_the_order_of_rows_and_columns_changes_no_forecast(recipe):
    shuffled = stores().sample(frac=1, random_state=0).iloc[:, ::-1]
    pd.testing.assert_frame_equal(
        predict(Finalist.of(recipe_from(shuffled)).bundle(), table_from(shuffled)),
        predict(Finalist.of(recipe).bundle(), table_from(stores())),
        check_exact=True,
    )


def test_a_saved_bundle_with_every_kind_of_member_forecasts_the_same_and_holds_no_pickle(recipe, tmp_path):
    bundle, table = Finalist.of(recipe.refitted()).bundle(), table_from(stores())
    bundle.save(tmp_path / "bundle")
    pd.testing.assert_frame_equal(
        predict(Bundle.load(tmp_path / "bundle"), table), predict(bundle, table), check_exact=True
    )
    assert sorted(file.name for file in (tmp_path / "bundle").iterdir()) == [
        "bundle.json",
        "weights.safetensors",
    ]
    for cells in load_file(tmp_path / "bundle/weights.safetensors").values():
        assert cells.dtype != np.uint8 or not cells.tobytes().startswith(b"\x80")


@given(
    st.lists(st.tuples(st.integers(0, 20 * 24), st.integers(1, 3)), min_size=5, max_size=40),
    st.sampled_from([None, "UTC", "Europe/Berlin", "America/Havana"]),
)
def test_a_summed_log_keeps_its_total_in_any_order_and_zone_and_with_repeats(sales, zone):
    sales = [(0, 1), *sales, *sales[:3], (20 * 24, 1)]
    times = pd.Timestamp("2024-10-20", tz=zone) + pd.to_timedelta([hour for hour, _ in sales], "h")
    log = pd.DataFrame({"ds": times, "y": [amount for _, amount in sales]})
    assert np.nansum(read_frame(log, ReadOptions(frequency="D", resample="sum")).values) == log["y"].sum()


LEVELS = {f"s{i}": 10.0 * (i + 1) for i in range(8)}


def others_errors(change):
    """The MAE and the 80% band's width of eight shops over two weeks, beside what `change` makes of a ninth."""
    frame = shops(314, **LEVELS, ninth=50)
    past, ninth = frame["ds"] < days(14)[0], frame["unique_id"] == "ninth"
    forecaster = Forecaster(14, preset="fast").fit(
        pd.concat([frame[past & ~ninth], change(frame[past & ninth])])
    )
    rows = forecaster.predict().merge(frame[~ninth])
    size = rows["unique_id"].map(LEVELS) * week(rows["ds"])
    return ((rows["forecast"] - rows["y"]).abs() / size).mean(), (
        (rows["hi_80"] - rows["lo_80"]) / size
    ).mean()


CHANGES = {
    "added": lambda rows: rows,
    "scaled": lambda rows: rows.assign(y=rows["y"] * 1e6),
    "ended": lambda rows: rows[:150],
    "wild": lambda rows: rows.assign(y=np.exp(np.random.default_rng(0).normal(0, 3, len(rows)))),
}


@pytest.fixture(scope="module")
def alone():
    return others_errors(lambda rows: rows[:0])


@pytest.mark.parametrize("change", CHANGES)
def test_one_series_moves_the_others_errors_and_bands_by_under_a_tenth(alone, change):
    assert others_errors(CHANGES[change]) == pytest.approx(alone, rel=0.1)


def _stale(values, random):
    for start in random.integers(100, 280, 2):
        values[start : start + random.integers(20, 70)] = values[start]
    return values


ODD = {
    "stale": _stale,
    "huge": lambda values, _: values * 1e9,
    "tiny": lambda values, _: values * 1e-9,
    "wild": lambda values, random: np.exp(random.normal(0, 3, len(values))),
}


@settings(max_examples=8)
@given(st.lists(st.sampled_from(list(ODD)), min_size=3, max_size=3), st.integers(0, 1000))
def test_a_tenth_more_series_that_are_odd_move_the_others_error_by_under_a_twentieth(kinds, seed):
    random, times = np.random.default_rng(seed), days(314)
    truth = (
        random.lognormal(4, 1, (33, 1)) * week(times) * np.exp(random.normal(0, 0.01, (33, 314)).cumsum(1))
    )
    values = random.gamma(40, truth / 40)
    for i, kind in enumerate(kinds, 30):
        values[i] = ODD[kind](values[i], random)

    def error(count):
        frame = pd.DataFrame(values[:count, :300].T, times[:300], [f"s{i:02}" for i in range(count)])
        forecaster = Forecaster(14, ["naive", "seasonal_naive", "ets", "theta", "ensemble"]).fit(frame)
        forecast = forecaster.predict()["forecast"].to_numpy().reshape(count, 14)
        return np.abs(forecast[:30] / values[:30, 300:] - 1).mean()

    assert error(33) == pytest.approx(error(30), rel=0.05)


@given(
    st.lists(st.tuples(st.integers(0, 119), st.integers(1, 120), st.sampled_from([0, 1, np.nan])), max_size=4)
)
def test_every_id_is_either_forecast_or_named_in_a_note(lives):
    parts = [shops(120, whole=5)] + [
        shops(120, **{f"shop{i}": level})[start : start + rows]
        for i, (start, rows, level) in enumerate(lives)
    ]
    frame = pd.concat(parts)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        forecast = Forecaster(3, "ets").fit(frame).predict()
    told = " ".join(str(one.message) for one in caught)
    assert all(name in set(forecast["unique_id"]) or name in told for name in frame["unique_id"].unique())
    assert np.isfinite(forecast.iloc[:, 2:]).all(axis=None)
