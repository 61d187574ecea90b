"""Validation of known, static and past inputs, on aligned and on independent series."""

import numpy as np
import pandas as pd
import pytest

from pipeline.config.rules import Rules
from pipeline.config.source import ReadOptions
from pipeline.data.panel_files import rows_fingerprint, save_panel
from pipeline.errors import NightcastError
from pipeline.files import read_json, write_json
from pipeline.io.reading import read_frame
from pipeline.migrations.tables import load_panel
from pipeline.notices import Severity
from pipeline.project import Project
from pipeline.stages import validate as stage
from pipeline.validation.builtin_rules import apply_rules

INPUTS, STATIC = ["price", "promo", "area"], ["area"]
pytestmark = pytest.mark.parametrize("kind", ["aligned", "independent"])


def shops():
    """40 days of two shops, then 5 days of plans. Each shop's area stands in its first row alone."""
    frame = pd.MultiIndex.from_product(
        [["north", "south"], pd.date_range("2024-01-01", periods=45)], names=["shop", "day"]
    ).to_frame(index=False)
    rows, past = np.arange(90), frame["day"] < "2024-02-10"
    return frame.assign(
        units=np.where(past, rows % 7 + 0.5, np.nan),
        visits=np.where(past, rows % 11 + 20.5, np.nan),
        price=rows % 3 + 1.5,
        promo=["tv", "web"] * 45,
        area=np.where(rows % 45 == 0, rows + 100.0, np.nan),
    )


def read(frame, kind):
    return read_frame(frame, ReadOptions(time=["day"], id=["shop"], kind=kind), inputs=INPUTS)


def judge(frame, kind, horizon=5, **rules):
    return apply_rules(read(frame, kind), Rules.parse(rules, ""), INPUTS, STATIC, horizon)


def values(outcome, name):
    series = outcome.panel.values[outcome.panel.names.index(name)]
    return series[np.isfinite(series)].tolist()


def test_plans_over_the_horizon_and_a_static_value_given_once_are_no_fault(kind):
    outcome = judge(
        shops(), kind, missing={"action": "mask"}, rows={"action": "mask"}, spacing={"max_gap": 3}
    )
    assert outcome.notices == [] and values(outcome, "south/area") == [145]


def test_a_known_input_that_falls_short_of_the_horizon_is_named(kind):
    frame = shops()
    frame.loc[[41, 44], "price"] = np.nan
    [notice] = judge(frame, kind).notices
    assert (notice.kind, notice.severity) == ("known", Severity.WARNING)
    assert notice.text == "'north/price' lacks 2 of its values over the horizon of 5"
    [notice] = judge(frame[frame["day"] < "2024-02-10"], kind).notices
    assert notice.text.startswith("4 series have no values over the horizon of 5")


def test_a_series_that_has_stopped_needs_no_plans(kind):
    frame = shops()
    assert judge(frame[(frame["shop"] == "north") | (frame["day"] < "2024-02-01")], kind).notices == []


def test_a_static_input_that_changes_stops_or_keeps_its_latest_value(kind):
    frame = shops()
    frame.loc[[50, 60], "area"] = 145.0, 200.0
    [stop] = judge(frame, kind, static={"action": "stop"}).stops
    assert stop.text.startswith("'south/area' is static, but changes after 2024-01-06")
    masked = judge(frame, kind)
    assert (values(masked, "north/area"), values(masked, "south/area")) == ([100], [200])
    [stop] = judge(frame.assign(area=frame.index), kind).stops
    assert "belongs under `known`" in stop.text


def test_a_range_on_a_column_reaches_past_inputs_and_plans_and_spares_words(kind):
    frame = shops()
    frame.loc[3, "visits"], frame.loc[89, "price"] = 8000.0, -1.0
    outcome = judge(frame, kind, ranges={"visits": {"max": 100}, "*/pr*": {"min": 1}})
    assert [notice.series for notice in outcome.notices] == [("north/visits",), ("south/price",)]
    counts = [len(values(outcome, name)) for name in ("north/visits", "south/price", "south/promo")]
    assert counts == [39, 44, 45]


def test_the_stage_takes_the_roles_from_its_spec_and_a_stop_keeps_the_last_rows(kind, tmp_path):
    project, frame = Project(tmp_path), shops()
    spec = {"split": None, "horizons": [2, 5], "targets": ["units"], "inputs": INPUTS, "known": INPUTS[:2]}
    write_json(project.spec("a", "rules"), spec | {"validation": {"known": {"action": "stop"}}})
    save_panel(read(frame, kind), project.ingested("a"))
    stage.run(project, "a")
    assert read_json(project.validation_result("a"))["findings"] == []
    save_panel(read(frame.drop(89), kind), project.ingested("a"))
    with pytest.raises(NightcastError, match=r"'south/price' lacks 1 of .* \(rule validation.known\)"):
        stage.run(project, "a")
    assert rows_fingerprint(load_panel(project.validated("a"))) == rows_fingerprint(read(frame, kind))
