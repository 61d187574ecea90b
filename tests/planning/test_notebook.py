"""What someone in a notebook reaches for: accuracy, a plot, a readable result and a sign of progress."""

import io
import re
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest

from nightcast import Forecaster
from pipeline.errors import UserError
from tests.making import shop
from tests.planning.sales import plan_of

matplotlib.use("Agg")


def test_accuracy_is_what_a_loop_over_the_backtest_gives(fitted, sales):
    rows = fitted.backtest().query("unique_id == '1/tea'")
    actual = sales[0].query("store == 1 and item == 'tea'").set_index("ds")["units"]
    errors, naive, scaled = rows["forecast"] - rows["y"], [], []
    for row in rows.itertuples():
        seen = actual[: row.cutoff]
        naive.append(abs(seen.iloc[((row.ds - row.cutoff).days - 1) % 7 - 7] - row.y))
        scaled.append(abs(row.forecast - row.y) / seen[-365:].diff(7).abs().mean())
    expected = {
        "wape": errors.abs().sum() / rows["y"].sum(),
        "bias": errors.sum() / rows["y"].sum(),
        "mase": np.mean(scaled),
        "skill": 1 - errors.abs().sum() / sum(naive),
        "coverage_80": ((rows["lo_80"] <= rows["y"]) & (rows["y"] <= rows["hi_80"])).mean(),
        "coverage_95": ((rows["lo_95"] <= rows["y"]) & (rows["y"] <= rows["hi_95"])).mean(),
        "n": len(rows),
    }
    found = fitted.accuracy("unique_id").set_index("unique_id").loc["1/tea"].to_dict()
    assert list(found) == list(expected)
    assert found == pytest.approx(expected, rel=0.02)


def test_accuracy_goes_by_ids_static_columns_and_steps(fitted):
    rows = fitted.backtest()
    assert fitted.accuracy()["n"].tolist() == [len(rows)]
    table = fitted.accuracy(["region", "store", "step"])
    assert table.iloc[[0, -1], :3].to_numpy().tolist() == [["north", 1, 1], ["south", 2, 14]]
    own = rows[rows["unique_id"].str.startswith("1/") & ((rows["ds"] - rows["cutoff"]).dt.days == 1)]
    assert table["wape"][0] == pytest.approx((own["forecast"] - own["y"]).abs().sum() / own["y"].sum())
    assert fitted.accuracy("month")["month"].iloc[-1] == pd.Timestamp("2024-08-01")
    with pytest.raises(UserError, match=r"by: 'regoin' is not an id or static column. Did you mean 'region'"):
        fitted.accuracy("regoin")


def test_a_plot_has_the_history_the_past_forecasts_and_the_forecast(fitted, sales):
    (axes,) = fitted.plot("2/jam").axes
    lines = {line.get_label(): line.get_ydata() for line in axes.lines}
    np.testing.assert_allclose(lines["actual"][-50:], sales[0]["units"][-50:])
    np.testing.assert_allclose(lines["forecast"], fitted.predict().query("unique_id == '2/jam'")["forecast"])
    assert np.isin(lines["past forecasts"][-60:], fitted.backtest()["forecast"]).all()
    assert [one.get_title("left") for one in fitted.plot().axes] == ["1/jam", "2/tea", "1/tea", "2/jam"]
    with pytest.raises(UserError, match=r"no forecast of '2/ham'. Did you mean '2/jam'"):
        fitted.plot(["2/ham"])


def test_a_name_is_drawn_as_it_is_written():
    figure = Forecaster(1, "naive").fit(shop(30).rename(columns={"y": r"$\oops$"})).plot()
    figure.savefig(io.BytesIO())
    assert figure.axes[0].get_title("left") == r"$\oops$"


def test_a_loaded_model_has_its_leaderboard_its_description_and_a_plot(fitted, sales, tmp_path):
    fitted.save(tmp_path / "model")
    loaded, columns = Forecaster.load(tmp_path / "model"), ["model", "val_mse", "mase", "weight", "selected"]
    assert loaded.leaderboard[columns].equals(fitted.leaderboard.query("status == 'ok'")[columns])
    assert repr(loaded) == repr(fitted)
    assert re.fullmatch(
        r"<Forecaster: 14 days ahead for 4 series; inputs promo, price, region, events; .*lightgbm.*; "
        r"fitted up to 2024-08-23>",
        repr(fitted),
    )
    assert repr(Forecaster(7)) == "<Forecaster: 7 steps ahead; not fitted yet>"
    assert len(loaded.plot(data=sales[0], future=plan_of(sales[1])).axes) == 4


@pytest.mark.parametrize("at_terminal", [True, False])
def test_a_fit_shows_its_progress_only_to_someone_who_watches(monkeypatch, at_terminal):
    screen = io.StringIO()
    screen.isatty = lambda: at_terminal
    monkeypatch.setattr("sys.stderr", screen)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    Forecaster(3, ["naive", "ets"]).fit(shop(40))
    assert bool(re.search(r"Fitting ets .* 1 of 3", screen.getvalue())) == at_terminal
    assert bool(screen.getvalue()) == at_terminal
