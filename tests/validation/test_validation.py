from dataclasses import replace

import numpy as np
import pytest

from pipeline.config.params import load_params
from pipeline.config.rules import Rules
from pipeline.data.panel_files import save_panel
from pipeline.errors import NightcastError, UserError
from pipeline.files import write_json
from pipeline.io.reading import read_source
from pipeline.migrations.tables import load_panel
from pipeline.project import Project
from pipeline.stages import validate as stage
from pipeline.stages.entry import ACCEPT_DATA
from pipeline.validation.builtin_rules import apply_rules
from tests.making import separate, table_of, waves


def faulty():
    frame = waves(200)
    frame.iloc[10, 0] = np.inf
    frame.iloc[20, 1] = 1e6
    frame.iloc[50:60] = np.nan
    frame.iloc[80:, 2] = np.nan
    return table_of(frame)


LENIENT = {"finite": {"action": "warn"}, "missing": {"max_share": 1}}
CASES = [
    ("finite", {}, "'a' has a value that is not finite (inf at 2024-01-01T10:00:00)", 1),
    ("missing", {"max_share": 0.5}, "'c' is 65% missing", 70),
    ("rows", {"min": 100}, "'c' has 70 observed values", 70),
    ("spacing", {"max_gap": 9}, "a gap of 10 rows up to 2024-01-03T11:00:00", 150),
    ("ranges", {"max": 1000}, "'b' has a value above 1000 (1e+06 at 2024-01-01T20:00:00)", 1),
]


@pytest.mark.parametrize("action", ["warn", "mask", "stop"])
@pytest.mark.parametrize(("rule", "settings", "message", "cells"), CASES)
def test_each_rule_can_warn_mask_or_stop(rule, settings, message, cells, action):
    table, settings = faulty(), settings | {"action": action}
    outcome = apply_rules(table, Rules(**LENIENT | {rule: {"b": settings} if rule == "ranges" else settings}))
    (notice,) = [notice for notice in outcome.notices if notice.kind.startswith(rule)]
    assert message in notice.text
    assert bool(outcome.stops) == (action == "stop")
    assert np.isnan(outcome.panel.values).sum() - np.isnan(table.values).sum() == cells * (action == "mask")


def test_the_schema_names_what_is_absent_and_unexpected_and_masking_conforms_to_it():
    columns = {"names": ["b", "a", "z"]}
    (stop,) = apply_rules(table_of(waves()), Rules(columns=columns)).stops
    assert stop.text == "absent: z; unexpected: c"
    masked = apply_rules(table_of(waves()), Rules(columns=columns | {"action": "mask"})).panel
    assert masked.names == ["b", "a", "z"] and np.isnan(masked.values).all(1).tolist() == [False, False, True]


def test_time_out_of_order_always_stops():
    table = table_of(waves())
    table = replace(table, timelines=[table.timelines[0][::-1]])
    assert [stop.kind for stop in apply_rules(table, Rules()).stops] == ["order"]


def test_independent_series_are_judged_one_by_one():
    outcome = apply_rules(separate(np.arange(20), -np.ones(20)), Rules(ranges={"*": {"min": 0}}))
    assert outcome.notices[0].series == ("s1",) and np.isnan(outcome.panel.values).sum() == 20


def test_the_padding_of_a_short_series_is_neither_missing_nor_a_gap():
    panel = separate(np.arange(100), np.arange(20))
    assert apply_rules(panel, Rules(spacing={"max_gap": 9})).notices == []


def test_a_notice_names_its_variables_and_where_each_first_broke_the_rule():
    [notice] = apply_rules(faulty(), Rules(missing={"max_share": 1})).notices
    assert (notice.kind, notice.series, notice.times) == ("finite", ("a",), ("2024-01-01T10:00:00",))


def test_a_range_for_no_variable_is_a_mistake():
    with pytest.raises(UserError, match="no variable matches 'q'"):
        apply_rules(table_of(waves()), Rules(ranges={"q": {"min": 0}}))


def test_the_samples_impossible_wind_is_caught_and_masked_with_the_same_result_each_time(sample_project):
    sample = load_params(sample_project / "params.yaml").datasets["sample"]
    table = read_source(sample.source, sample_project, sample_project / "cache")
    outcome = apply_rules(table, sample.validation)
    assert np.nanmax(table.values) > 1048 and np.nanmax(outcome.panel.values) < 150
    assert [notice.series for notice in outcome.notices] == [("EWR/wind_speed",)]
    assert outcome.results[0]["expectation_config"]["type"] == "expect_column_values_to_be_between"
    assert outcome.to_json() == apply_rules(table, sample.validation).to_json()


def run_stage(project, frame, action):
    save_panel(table_of(frame), project.ingested("a"))
    spec = {"split": {}, "lookback": 8, "horizons": [4], "validation": {"finite": {"action": action}}}
    spec |= {"targets": None, "inputs": []}
    write_json(project.spec("a", "rules"), spec)
    stage.run(project, "a")


@pytest.mark.parametrize(("action", "stored"), [("warn", np.inf), ("mask", np.nan)])
def test_the_stage_stores_the_ingested_values_unless_it_masks_them(action, stored, tmp_path):
    project, frame = Project(tmp_path), waves()
    frame.iloc[10, 0] = np.inf
    run_stage(project, frame, action)
    np.testing.assert_array_equal(load_panel(project.validated("a")).values.T, frame.replace(np.inf, stored))


def test_a_refused_table_leaves_the_last_good_one_and_no_draft(tmp_path):
    project, frame = Project(tmp_path), waves()
    run_stage(project, frame, "stop")
    frame.iloc[10, 0] = np.inf
    with pytest.raises(NightcastError, match="a failed validation"):
        run_stage(project, frame, "stop")
    np.testing.assert_array_equal(load_panel(project.validated("a")).values.T, waves())
    assert not list(tmp_path.rglob(".partial-*"))


def run_without_split(project, frame, **changes):
    save_panel(table_of(frame), project.ingested("a"))
    spec = {
        "split": None,
        "lookback": "auto",
        "horizons": [4],
        "validation": {},
        "targets": None,
        "inputs": [],
    }
    write_json(project.spec("a", "rules"), spec | changes)
    stage.run(project, "a")


def test_with_no_split_a_file_cut_short_is_refused_until_the_user_accepts_it(tmp_path, monkeypatch):
    project, frame = Project(tmp_path), waves(100)
    run_without_split(project, frame)
    for rows in (frame[:79], frame[:99], frame[-20:]):
        with pytest.raises(NightcastError, match=r"cut short.*\(100 steps\).*--accept-data"):
            run_without_split(project, rows)
    assert load_panel(project.validated("a")).rows == 100
    monkeypatch.setenv(ACCEPT_DATA, "1")
    run_without_split(project, frame[:3])
    assert load_panel(project.validated("a")).rows == 3
    frame.iloc[2:, 0] = np.nan
    with pytest.raises(UserError, match="no target with 3 observed values"):
        run_without_split(project, frame, targets=["a"])


def test_with_a_split_an_automatic_lookback_counts_as_96(tmp_path):
    with pytest.raises(UserError, match="lookback 96"):
        run_without_split(Project(tmp_path), waves(100), split={})


def test_future_rows_are_no_gap_and_a_known_input_hides_none():
    frame, rules = waves(100), Rules(spacing={"max_gap": 9})
    frame.iloc[40:, :2] = np.nan
    assert apply_rules(table_of(frame), rules, ["c"]).notices == []
    frame.iloc[10:20, :2] = np.nan
    assert [notice.kind for notice in apply_rules(table_of(frame), rules, ["c"]).notices] == ["spacing"]


def test_late_launches_and_new_series_are_named_once_and_briefly():
    frame = waves(100, variables=20)
    frame.iloc[:80, 2:8] = frame.iloc[:95, 8:] = np.nan
    assert [notice.text for notice in apply_rules(table_of(frame), Rules()).notices] == [
        "6 series have a late start: c, d, e and 3 more",
        "12 series have fewer than 10 observed values: i, j, k and 9 more",
    ]
