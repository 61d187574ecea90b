"""A notice reaches whoever faces the user, and a run's record keeps it for as long as it holds."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from nightcast import Forecaster
from pipeline.errors import NightcastWarning
from pipeline.files import write_json, write_text
from pipeline.monitoring.record import RunRecord
from pipeline.notices import Notice, Severity, sent_to, tell, to_terminal
from pipeline.progress import Step
from pipeline.project import Project
from pipeline.runner.outcomes import Transcript
from pipeline.stages import ingest, plan
from pipeline.stages.entry import to_runner
from tests.making import make_project

JUMP = Notice.alert("jump", "100% of 'a'\nmoved, %s.", ["a"], ["2024-01-01"])


def test_a_notice_survives_json_and_a_brief_one_gets_its_kinds_severity():
    assert Notice.from_json(json.loads(json.dumps(JUMP.to_json()))) == JUMP
    assert Notice.from_json({"kind": "jump", "text": "t"}) == Notice("jump", Severity.FAULT, "t")
    assert Notice.from_json({"kind": "drift", "text": "t"}) == Notice("drift", Severity.WARNING, "t")


def test_a_python_caller_is_warned_at_their_own_line():
    with pytest.warns(NightcastWarning) as caught:
        tell(Notice.note("No warning."), JUMP)
    assert [(str(warning.message), warning.filename) for warning in caught] == [(JUMP.text, __file__)]


def test_a_terminal_gets_a_label_and_no_control_character(capsys):
    with sent_to(to_terminal):
        tell(Notice.note("a"), Notice.warning("b\x1b[2J"), Notice.alert("failed", "c"))
    assert capsys.readouterr() == ("", "a\nwarning: b\\x1b[2J\nerror: c\n")


def test_listeners_that_end_in_any_order_leave_none_behind():
    first = []
    second = []
    outer = sent_to(first.append)
    outer.__enter__()
    with sent_to(second.append):
        outer.__exit__(None, None, None)
        tell(JUMP)
    with pytest.warns(NightcastWarning):
        tell(JUMP)
    assert (first, second) == ([], [JUMP])


def test_the_runner_hears_what_a_stage_told_and_logs_the_rest(capsys):
    step = Step("ridge h6", 1, 4, 2.5)
    to_runner(JUMP)
    to_runner(step)
    heard = []
    transcript = Transcript(heard.append)
    for line in [*capsys.readouterr().out.splitlines(), "a library's line", '@nightcast ["noti']:
        transcript.hear(line)
    assert heard == [JUMP, step]
    assert list(transcript.lines) == ["a library's line", '@nightcast ["noti']


@pytest.fixture
def record(tmp_path):
    record = RunRecord(Project(tmp_path), "shop")
    record.begin()
    return record


def test_a_new_run_forgets_the_failures_and_keeps_the_alerts_of_a_stage_that_it_skips(record):
    write_json(record.project.monitoring("shop"), {"alerts": [{"kind": "drift", "text": "It moved."}]})
    record.add_failure("train", "No memory.", "ridge")
    assert [alert.text for alert in record.alerts()] == ["Training ridge failed: No memory.", "It moved."]
    record.begin()
    assert [alert.text for alert in record.alerts()] == ["It moved."]


def test_the_first_failure_is_the_cause_until_a_retry_passes(record):
    record.add_failure("ingest", "No answer.")
    record.add_failure("forecast", "No rows.")
    assert record.stage_failure().text == "The ingest stage failed: No answer."
    assert record.rows_were_turned_away()
    record.drop_failure("ingest")
    assert record.stage_failure().text == "The forecast stage failed: No rows."
    assert not record.rows_were_turned_away()


def test_models_that_fail_side_by_side_are_all_recorded(record):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda model: record.add_failure("train", f"{model} broke.", model), "abcdefgh"))
    assert [record.why_training_failed(model) for model in "abcdefgh"] == [f"{m} broke." for m in "abcdefgh"]


@pytest.mark.parametrize("content", ["{", "[]", '{"other": 1}'])
def test_a_damaged_record_is_an_empty_one(record, content):
    write_text(record.project.run_record("shop"), content)
    assert record.alerts() == []


@pytest.fixture
def ambiguous_rows():
    """Dates that are written day first, and one of which comes twice."""
    days = pd.date_range("2023-01-01", periods=120).strftime("%d/%m/%Y")
    rows = pd.DataFrame({"day": days, "sales": 10 + np.sin(np.arange(120))})
    return pd.concat([rows, rows[50:51]])


def test_what_the_reader_assumes_reaches_a_python_caller_as_it_reaches_a_project(ambiguous_rows, tmp_path):
    project = make_project(tmp_path, ambiguous_rows.set_index("day"), {"naive": {}})
    plan.run(project)
    in_project = []
    with sent_to(in_project.append):
        ingest.run(project, "waves")
    in_fit = []
    with sent_to(in_fit.append):
        forecaster = Forecaster(6, "naive").fit(ambiguous_rows)
    # A project first tells the table's size, and each names the repeated row in its own terms.
    for dates, order, repeat in (in_project[1:], in_fit):
        assert dates == Notice.note("Dates were read with the day first.")
        assert order == Notice.note("The rows were out of order, and were sorted.")
        assert repeat.text.startswith("1 row(s) repeat a time")
    assert forecaster.predict().attrs["notes"] == [notice.text for notice in in_fit]


def test_what_the_reader_assumes_of_newer_rows_reaches_the_caller_of_predict(ambiguous_rows, capsys):
    forecaster = Forecaster(6, "naive").fit(ambiguous_rows[:-1])
    assert capsys.readouterr().err == "Dates were read with the day first.\n"
    notes = forecaster.predict(ambiguous_rows).attrs["notes"]
    assert "repeat a time" in notes[-1]
    assert capsys.readouterr().err.splitlines() == notes
