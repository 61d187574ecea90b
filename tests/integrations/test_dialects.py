"""Where one kind of database differs from the others."""

import subprocess
import sys

import pandas as pd
import pytest
import sqlalchemy as sa
from sqlalchemy.dialects import mssql, mysql

from pipeline.config.outputs import Output
from pipeline.config.source import Source
from pipeline.errors import UserError
from pipeline.io.database import from_root
from pipeline.io.delivery import deliver, labelled
from pipeline.io.forecast_tables import new_table
from pipeline.io.reading.finding.frames import database_sheet

HOLDER = """
import duckdb, sys, time
connection = duckdb.connect(sys.argv[1])
print(flush=True)
time.sleep(1)
"""


def forecast(ids=("a",), times=("2024-01-01",), zone=None):
    steps = pd.DatetimeIndex(times, tz=zone)
    rows = pd.MultiIndex.from_product([ids, steps], names=["unique_id", "ds"]).to_frame(index=False)
    return labelled(rows.assign(forecast=1.5, version=1), "sales", len(steps), steps[0])


def write(database, rows, root):
    deliver([rows], Output(path=database.url, table="forecasts"), root)


def test_postgresql_in_sql_ascii_is_read_and_written_as_text(on_postgres, tmp_path):
    own, name = on_postgres.engine.url.database, f"{on_postgres.engine.url.database}_ascii"
    on_postgres.engine = on_postgres.engine.execution_options(isolation_level="AUTOCOMMIT")
    on_postgres.run(f"create database {name} encoding 'SQL_ASCII' locale 'C' template template0")
    on_postgres.url = on_postgres.url.replace(own, name)
    write(on_postgres, forecast(["Zürich"]), tmp_path)

    def cells(query, options=""):
        return (
            database_sheet(Source(path=on_postgres.url + options, query=query), tmp_path).cells[0].to_pylist()
        )

    assert cells("select unique_id from forecasts") == ["Zürich"]
    in_latin1 = r"select convert_from('\x5afc72696368', 'SQL_ASCII')"
    with pytest.raises(UserError, match="client_encoding=latin1"):
        cells(in_latin1)
    assert cells(in_latin1, "?client_encoding=latin1") == ["Zürich"]


@pytest.mark.slow
def test_mariadbs_earlier_table_is_still_written_and_says_how_to_mend_it(on_mariadb, tmp_path):
    on_mariadb.run(
        "create table forecasts (dataset varchar(255), horizon bigint, origin datetime, version bigint, "
        "unique_id varchar(255), ds datetime, forecast double, "
        "primary key (dataset, horizon, origin, unique_id, ds))"
    )
    write(on_mariadb, forecast(), tmp_path)
    with pytest.raises(UserError, match=r"keeps 0 digits of a second.*DATETIME\(6\)"):
        write(on_mariadb, forecast(times=["2024-01-01 00:00:00.25"]), tmp_path)
    with pytest.raises(UserError, match="ignores case and accents") as caught:
        write(on_mariadb, forecast(["15056BL", "15056bl"]), tmp_path)
    assert on_mariadb.read("select unique_id from forecasts")["unique_id"].tolist() == ["a"]
    on_mariadb.run(str(caught.value).partition("run: ")[2])
    write(on_mariadb, forecast(["15056BL", "15056bl"]), tmp_path)
    assert sorted(on_mariadb.read("select unique_id from forecasts")["unique_id"]) == ["15056BL", "15056bl"]


@pytest.mark.slow
def test_mariadbs_ids_join_with_a_table_in_the_default_collation(on_mariadb, tmp_path):
    write(on_mariadb, forecast(["a", "b"]), tmp_path)
    on_mariadb.run("create table items (id varchar(20))", "insert into items values ('b')")
    assert on_mariadb.read("select id from forecasts join items on id = unique_id")["id"].tolist() == ["b"]


@pytest.mark.slow
def test_mariadbs_timestamp_column_gets_the_right_instant_on_a_server_in_another_zone(on_mariadb, tmp_path):
    on_mariadb.run(
        "create table forecasts (dataset text, horizon int, origin timestamp null, unique_id text, ds timestamp null)"
    )
    write(on_mariadb, forecast(zone="Europe/Berlin"), tmp_path)
    seconds = on_mariadb.read("select unix_timestamp(ds) from forecasts").iloc[0, 0]
    assert seconds == pd.Timestamp("2023-12-31 23:00", tz="UTC").timestamp()


@pytest.mark.parametrize(
    ("dialect", "columns"),
    [
        (mssql.dialect(), ["unique_id NVARCHAR(255) COLLATE Latin1_General_100_BIN2", "ds DATETIME2"]),
        (
            mysql.dialect(),
            ["unique_id VARCHAR(255) CHARACTER SET utf8mb4 COLLATE utf8mb4_bin", "ds DATETIME(6)"],
        ),
    ],
    ids=["SQL Server", "MySQL"],
)
def test_databases_that_are_not_run_are_asked_for_exact_ids_and_times(dialect, columns):
    table = new_table(forecast(), dialect, None, "forecasts")
    statement = str(sa.schema.CreateTable(table).compile(dialect=dialect))
    assert [column for column in columns if column not in statement] == []


@pytest.mark.slow
def test_duckdb_waits_for_another_process_and_its_file_starts_at_the_root(on_duckdb, tmp_path, monkeypatch):
    write(on_duckdb, forecast(), tmp_path)
    command = [sys.executable, "-c", HOLDER, tmp_path / "shop.duckdb"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        rows = database_sheet(Source(path="duckdb:///shop.duckdb", table="forecasts"), tmp_path)
    assert rows["forecast"].to_pylist() == [1.5]
    monkeypatch.chdir(tmp_path)
    assert from_root("duckdb:///shop.duckdb", tmp_path.parent) == f"duckdb:///{tmp_path.name}/shop.duckdb"
    assert from_root("duckdb:///:memory:", tmp_path.parent) == "duckdb:///:memory:"


@pytest.mark.slow
def test_duckdb_is_read_while_the_caller_has_it_open_and_in_memory(on_duckdb, tmp_path):
    write(on_duckdb, forecast(), tmp_path)
    with on_duckdb.engine.connect():
        assert database_sheet(Source(path=on_duckdb.url, table="forecasts"), tmp_path).cells.num_rows == 1
    assert (
        database_sheet(Source(path="duckdb:///:memory:", query="select 7 as a"), tmp_path)
        .cells["a"][0]
        .as_py()
        == 7
    )


def test_a_variable_may_hold_the_folder_of_a_sqlite_file(on_sqlite, tmp_path, monkeypatch):
    """SQLAlchemy before 2.1 leaves the escaped slashes in the file's name."""
    write(on_sqlite, forecast(), tmp_path)
    monkeypatch.setenv("DATA", str(tmp_path))
    source = Source(path="sqlite:///$DATA/shop.db", table="forecasts")
    assert database_sheet(source, tmp_path / "elsewhere").cells.num_rows == 1
