import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from pipeline.config.outputs import Output
from pipeline.errors import UserError
from pipeline.io.delivery import deliver, labelled

KILLED = """
import os, signal, sys, pandas, pathlib, sqlalchemy
from pipeline.config.outputs import Output
from pipeline.io.delivery import deliver

@sqlalchemy.event.listens_for(sqlalchemy.Engine, "commit")
def die(connection):
    os.kill(os.getpid(), signal.SIGKILL)

deliver([pandas.read_parquet(sys.argv[2])], Output(path=sys.argv[1], table="forecasts"), pathlib.Path())
"""


def forecast(value, start="2024-01-01", ids=("a", "b"), dataset="sales", horizon=2, zone=None, **more):
    steps = pd.date_range(start, periods=horizon, freq="h", tz=zone) if isinstance(start, str) else None
    steps = range(start, start + horizon) if steps is None else steps
    rows = pd.MultiIndex.from_product([ids, steps], names=["unique_id", "ds"]).to_frame(index=False)
    return labelled(
        rows.assign(**{"forecast": float(value), "version": 1, **more}), dataset, horizon, steps[0]
    )


@pytest.fixture
def write(database, tmp_path):
    return lambda *rows, table="forecasts": deliver(rows, Output(path=database.url, table=table), tmp_path)


def test_a_repeat_replaces_its_own_rows_and_no_others(write, database):
    write(forecast(1), forecast(2, horizon=3))
    write(forecast(3, dataset="loads"))
    write(forecast(4, start="2024-01-01 01:00"))
    write(forecast(5, ids=["a"], version=2))
    found = database.read("select forecast, version, count(*) from forecasts group by 1, 2 order by 1")
    assert found.to_numpy().tolist() == [[2, 1, 6], [3, 1, 4], [4, 1, 4], [5, 2, 2]]


def test_a_row_has_its_labels_and_every_digit(write, database):
    write(forecast(1 / 3, ids=[7], lo_80=np.nan))
    row = database.read("select * from forecasts order by ds").iloc[1].to_dict()
    times = [pd.Timestamp(row.pop(name)) for name in ("origin", "ds")]
    assert times == [pd.Timestamp("2024-01-01 00:00"), pd.Timestamp("2024-01-01 01:00")]
    assert row == {
        "dataset": "sales",
        "horizon": 2,
        "version": 1,
        "unique_id": "7",
        "forecast": 1 / 3,
        "lo_80": None,
    }


def test_quantiles_may_change_between_nights(write, database):
    write(forecast(1, **{"q_0.1": 0.5}), table="50% of all")
    write(forecast(2, start="2024-01-02", **{"q_0.9": 2.5}), table="50% of all")
    found = database.read('select distinct forecast, "q_0.1", "q_0.9" from "50% of all" order by 1')
    np.testing.assert_array_equal(found.astype(float), [[1, 0.5, np.nan], [2, np.nan, 2.5]])


def test_names_and_ids_stay_text(write, database):
    ids = ["'); drop table other; --", "%s :x ?", "007", "=1+1", "数"]
    database.run("create table other (a int)")
    for _ in range(2):
        write(forecast(1, ids=ids, horizon=1), table='a"; drop table other; --')
    assert sorted(database.read('select * from "a""; drop table other; --"')["unique_id"]) == sorted(ids)
    assert database.read("select * from other").empty


def test_the_hour_that_comes_twice_keeps_both_rows(write, database):
    write(forecast(1, "2024-10-27 01:00", ["a"], horizon=3, zone="Europe/Berlin"))
    times = pd.to_datetime(database.read("select ds from forecasts order by ds")["ds"], utc=True)
    assert list(times) == list(pd.date_range("2024-10-26 23:00", periods=3, freq="h", tz="UTC"))


def test_fractions_of_a_second_are_kept(write, database):
    times = pd.date_range("2024-01-01", periods=3, freq="1250us")
    for value in (1.0, 2.0):
        rows = pd.DataFrame({"unique_id": "a", "ds": times[1:], "forecast": value, "version": 1})
        write(labelled(rows, "vibration", 2, times[1]))
    found = database.read("select ds, forecast from forecasts order by ds")
    assert list(map(pd.Timestamp, found["ds"])) == list(times[1:]) and found["forecast"].tolist() == [2, 2]


def test_names_that_differ_only_in_case_accent_or_a_last_space_stay_apart(write, database):
    ids = ["15056BL", "15056bl", "cafe", "café", "cafe ", "🍎", "🍏"]
    write(forecast(1, ids=ids, horizon=1, dataset="Sales"))
    write(forecast(2, ids=ids, horizon=1, dataset="sales"))
    found = database.read("select unique_id, forecast from forecasts").to_numpy().tolist()
    assert sorted(found) == [[name, value] for name in sorted(ids) for value in (1, 2)]


def test_step_numbers_are_whole_and_do_not_mix_with_times(write, database):
    write(forecast(1, start=100, ids=["a"]))
    with pytest.raises(UserError, match="this forecast has times with no zone"):
        write(forecast(2, dataset="loads", **{"q_0.5": 1.0}))
    found = database.read("select * from forecasts order by ds")
    assert found["ds"].tolist() == [100, 101] and "q_0.5" not in found


def test_a_users_own_table_keeps_its_types(write, database):
    database.run(
        "create table forecasts (dataset text, horizon int, origin date, unique_id int, ds date, note text)"
    )
    for _ in range(2):
        write(forecast(1, ids=[7], horizon=1))
    [row] = database.read("select unique_id, ds, forecast from forecasts").to_numpy().tolist()
    assert [row[0], str(row[1]), row[2]] == [7, "2024-01-01", 1]
    with pytest.raises(UserError, match="ds is DATE"):
        write(forecast(1, ids=[7]))
    with pytest.raises(UserError, match="these ids are text"):
        write(forecast(1, ids=["007"], horizon=1))


def test_a_table_of_something_else_is_left_alone(write, database):
    database.run("create table forecasts (day date, units int)")
    with pytest.raises(UserError, match="something other than forecasts"):
        write(forecast(1))
    assert list(database.read("select * from forecasts")) == ["day", "units"]


def test_writers_side_by_side_make_one_table(write, database):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, [forecast(1, dataset=name) for name in "aabb"]))
    assert sorted(database.read("select dataset from forecasts")["dataset"]) == list("aaaabbbb")


def test_a_kill_before_the_commit_leaves_the_old_rows_and_columns(write, database, tmp_path):
    """With more rows than SQLite's cache holds, so that some have reached its file."""
    write(forecast(1))
    before = database.read("select * from forecasts")
    new = forecast(2, ids=[f"{i:0200}" for i in range(6000)], **{"q_0.5": 2.0})
    new.to_parquet(tmp_path / "new.parquet")
    killed = subprocess.run([sys.executable, "-c", KILLED, database.url, tmp_path / "new.parquet"])
    assert killed.returncode == -signal.SIGKILL
    after = database.read("select * from forecasts")
    if database.kind == "mariadb":  # it cannot roll a new column back
        assert after.pop("q_0.5").isna().all()
    pd.testing.assert_frame_equal(after, before)
    write(new)
    assert database.read('select count(*), min("q_0.5") from forecasts').to_numpy().tolist() == [[12000, 2]]


def test_files_are_named_by_their_labels_and_horizons_share_one_unless_named_apart(tmp_path):
    rows = [
        forecast(1, "2024-06-01 02:00", zone="Europe/Berlin"),
        forecast(2, horizon=3, zone="Europe/Berlin"),
    ]
    deliver(rows[:1], Output(path="{dataset}/h{horizon}-{origin}-v{version}.csv"), tmp_path)
    deliver(rows, Output(path="all.parquet"), tmp_path)
    assert (tmp_path / "sales/h2-20240601T000000-v1.csv").read_text().splitlines()[:2] == [
        "dataset,horizon,origin,version,unique_id,ds,forecast",
        "sales,2,2024-06-01 02:00:00+02:00,1,a,2024-06-01 02:00:00+02:00,1.0",
    ]
    assert pd.read_parquet(tmp_path / "all.parquet")["horizon"].tolist() == [2] * 4 + [3] * 6


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("sqlite:///a.db", "name the table"),
        ({"path": "a.db", "table": "t"}, "needs a database's URL"),
        ("a.xlsx", "ends in .csv or .parquet"),
        ("{datset}.csv", "Did you mean 'dataset'"),
        ("https://host/a.csv", "cannot write to"),
        ({"path": "postgresql://ann:hunter2@host/db", "table": "t"}, "holds a password"),
        ("sftp://ann:hunter2@host/a.csv", "holds a password"),
    ],
)
def test_an_output_that_cannot_work_is_refused_in_the_settings(given, message):
    with pytest.raises(UserError, match=message) as caught:
        Output.parse(given, "outputs")
    assert "hunter2" not in str(caught.value)


def test_forecasts_from_withdrawn_rows_move_to_a_table_of_their_own(write, database, tmp_path):
    output = Output(path=database.url, table="forecasts")
    write(forecast(1, "2024-01-01"), forecast(2, "2024-01-05"), forecast(3, "2024-01-05", dataset="loads"))
    deliver([forecast(4, "2024-01-02")], output, tmp_path, moved_back=True)
    write(forecast(5, "2024-01-05", lo_80=0.5))
    deliver([forecast(6, "2024-01-03")], output, tmp_path, moved_back=True)
    for table, expected in (("forecasts", [1, 3, 4, 6]), ("forecasts_withdrawn", [2, 5])):
        counts = database.read(f"select forecast, count(*) from {table} group by 1 order by 1")
        assert counts.to_numpy().tolist() == [[value, 4] for value in expected]
