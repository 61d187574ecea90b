import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from pipeline.backtest.repeats import repeat_choice
from pipeline.errors import UserError
from pipeline.forecasting.bundle import Bundle
from pipeline.io.forecast_files import write_forecast
from tests.making import SPLIT, bundle_of, predict, problem, separate, spec_of, table_of, waves


def test_a_forecast_continues_the_cycle_in_the_users_units_inside_ordered_bands():
    frame = waves(606, noise=0.01)
    forecast = predict(bundle_of(frame[:600]), table_of(frame[:600]))
    wide = forecast.pivot(index="ds", columns="unique_id", values="forecast")
    assert wide.index.equals(frame.index[600:])
    np.testing.assert_allclose(wide, frame[600:], rtol=0.01)
    assert (np.diff(forecast[["lo_95", "lo_80", "forecast", "hi_80", "hi_95"]]) > 0).all()


@pytest.mark.parametrize(("memory", "reverts"), [(0.9, True), (1.0, False)])
def test_forecasts_revert_to_the_mean_only_where_validation_shows_it(tmp_path, memory, reverts):
    noise = np.random.default_rng(0).normal(size=(4000, 3))
    frame = pd.DataFrame(lfilter([1], [1, -memory], noise, axis=0), columns=list("abc"))
    bundle_of(frame, split=SPLIT).save(tmp_path / "bundle")
    reversion = Bundle.load(tmp_path / "bundle").members[0].fitted.reversion
    assert (reversion is not None and reversion.max() < 0) == reverts


def test_columns_are_matched_by_name_and_only_targets_are_forecast():
    frame = waves()
    bundle = bundle_of(frame, targets=["b"])
    forecast = predict(bundle, table_of(frame))
    assert set(forecast["unique_id"]) == {"b"}
    pd.testing.assert_frame_equal(
        predict(bundle, table_of(frame.assign(z=1)[["z", "c", "b", "a"]])), forecast
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda frame: frame[["a", "c"]], "lacks 'b'"),
        (lambda frame: frame[::2], "a row every '2h'"),
        (lambda frame: frame.reset_index(drop=True), "no time column"),
        (lambda frame: frame * np.nan, "no observed value"),
    ],
)
def test_rows_that_do_not_suit_the_model_are_refused(change, message):
    with pytest.raises(UserError, match=message):
        predict(bundle_of(waves()), table_of(change(waves())))


def test_fresh_rows_are_masked_by_the_datasets_ranges():
    frame = waves()
    bundle = bundle_of(frame, "naive", validation={"ranges": {"a": {"max": 50}}})
    frame.iloc[-1, 0] = 1048
    assert predict(bundle, table_of(frame))["forecast"][0] == pytest.approx(frame.iloc[-2, 0])


def test_bands_stay_inside_the_datasets_ranges():
    frame = waves(noise=1)
    forecast = predict(bundle_of(frame, validation={"ranges": {"a": {"min": 4}}}), table_of(frame))
    assert forecast["lo_95"][:6].min() == 4


def test_forecasts_cross_a_clock_change_in_the_users_zone():
    frame = waves().set_axis(pd.date_range(end="2024-10-27 00:00", periods=600, freq="h", tz="Europe/Berlin"))
    forecast = predict(bundle_of(frame), table_of(frame.tz_convert("UTC").asfreq("h")))
    assert forecast["ds"][:6].dt.hour.tolist() == [1, 2, 2, 3, 4, 5]


def test_a_variable_with_no_training_rows_is_forecast_from_its_own_and_an_empty_one_is_named():
    frame = waves().assign(late=np.where(np.arange(600) > 500, np.arange(600) * 1e3, np.nan), empty=np.nan)
    forecast = bundle_of(frame, split=SPLIT, refit=False).forecast(table_of(frame))
    assert "for want of any value: empty." in forecast.notices[0].text
    assert forecast.notices[0].series == ("empty",)
    forecast = forecast.rows.set_index("unique_id")
    np.testing.assert_allclose(forecast.loc["late", "forecast"], np.arange(600, 606) * 1e3, rtol=0.005)
    assert "empty" not in forecast.index and forecast.notna().all(axis=None)


def test_fewer_rows_than_the_lookback_still_give_a_forecast():
    frame = waves(606, noise=0.01)
    forecast = predict(bundle_of(frame[:600]), table_of(frame[590:600]))
    np.testing.assert_allclose(
        forecast.pivot(index="ds", columns="unique_id", values="forecast"), frame[600:], 0.3
    )


def test_independent_series_go_on_from_their_own_ends_new_and_short_ones_included():
    bundle = bundle_of(separate(np.arange(100), 5 * np.arange(80)), "naive")
    forecast = (
        predict(bundle, separate(np.arange(101), 5 * np.arange(80), [7, 9])).groupby("unique_id").first()
    )
    assert forecast["ds"].tolist() == [101, 80, 2]
    np.testing.assert_allclose(forecast["forecast"], [100, 395, 9], rtol=1e-6)


def test_a_name_like_a_formula_stays_text_in_csv_and_unchanged_in_parquet(tmp_path):
    frame = waves().set_axis(["=1+1", "-x", "b"], axis=1)
    forecast = predict(bundle_of(frame), table_of(frame))
    for name in ("f.csv", "f.parquet"):
        write_forecast(forecast, tmp_path / name)
    assert list(pd.read_csv(tmp_path / "f.csv")["unique_id"].unique()) == ["'-x", "'=1+1", "b"]
    assert list(pd.read_parquet(tmp_path / "f.parquet")["unique_id"].unique()) == ["-x", "=1+1", "b"]


def summaries(frame, split, folds):
    repeats = repeat_choice(
        table_of(frame), problem(split=split), [spec_of("ridge")], False, folds, "data", False, False
    )
    return [repeat.summary for repeat in repeats]


@pytest.mark.parametrize("split", [None, SPLIT])
def test_backtest_folds_tile_the_latest_rows_and_never_see_later_ones(split):
    frame, first = waves(), summaries(waves(), split, 3)
    starts = frame.index.get_indexer(pd.to_datetime([row["start"] for row in first]))
    assert len(set(np.diff([*starts, 600]))) == 1 and (split is None or starts[0] == 480)
    assert [row["windows"] for row in first] == [(600 - starts[2] - 5) * (1 if split else 3)] * 3
    frame.iloc[starts[2] :] *= 3
    second = summaries(frame, split, 3)
    assert first[:2] == second[:2] and first[2] != second[2]


@pytest.mark.parametrize("split", [None, SPLIT])
def test_a_backtest_with_too_many_folds_says_how_many_fit(split):
    with pytest.raises(UserError, match=f"Use {20 if split else 66} or fewer"):
        summaries(waves(), split, 99)
