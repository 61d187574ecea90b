import sqlite3
import sys
import time

import numpy as np
import pandas as pd
import pytest

from pipeline.config.addresses import expanded, redacted, refuse_secrets
from pipeline.config.source import Source
from pipeline.errors import NightcastError, UserError
from pipeline.io import database as reading
from pipeline.io.fetch import source_fingerprint
from pipeline.io.reading import read_source
from tests.integrations.databases import PASSWORD, free_port
from tests.seeing import cells_of, times_of

DAYS = pd.date_range("2024-01-01", periods=40)


@pytest.fixture
def read(tmp_path):
    return lambda path, **keys: read_source(Source(path=path, **keys), tmp_path, tmp_path / "cache")


@pytest.fixture
def shop(database):
    """Two stores whose ids look like numbers. The first price is NULL for longer than a chunk."""
    database.run("create table sales (day date, store text, units integer, price numeric(8, 2))")
    rows = [
        f"('{day.date()}', '{store}', {i + more}, {'null' if i < 10 else i / 4})"
        for i, day in enumerate(DAYS)
        for store, more in (("007", 0), ("010", 100))
    ]
    database.run(f"insert into sales values {', '.join(rows)}")
    return database


def test_a_table_read_in_chunks_keeps_its_dates_ids_numbers_and_nulls(shop, read, monkeypatch):
    monkeypatch.setattr(reading, "CHUNK_CELLS", 8)
    table = read(shop.url, table="sales", id="store")
    found = pd.DataFrame(cells_of(table), times_of(table), table.names)
    assert list(found.index) == list(DAYS)
    assert found["007/units"].tolist() == list(range(40)) and found["010/units"].iloc[-1] == 139
    np.testing.assert_array_equal(found["010/price"], [np.nan] * 10 + [i / 4 for i in range(10, 40)])


def test_a_query_goes_as_written(shop, read):
    query = "select day, sum(units) as \"all :x\" from sales where store like '0%' group by day;\n"
    table = read(shop.url, query=query)
    assert table.names == ["all :x"] and cells_of(table)[:, 0].tolist() == [100 + 2 * i for i in range(40)]


def test_a_new_row_and_a_corrected_row_are_noticed(shop, tmp_path):
    def mark():
        return source_fingerprint(Source(path=shop.url, table="sales"), tmp_path, tmp_path)

    marks = [mark(), mark()]
    shop.run("insert into sales values ('2024-02-10', '007', 1, 1)")
    marks.append(mark())
    shop.run("update sales set units = 5 where day = '2024-01-03' and store = '007'")
    assert marks[0] == marks[1] and len({*marks, mark()}) == 3


def test_a_tables_name_is_no_sql(shop, read):
    name = 'x"; drop table sales; -- 100%'
    shop.run('create view "x""; drop table sales; -- 100%" as select * from sales')
    assert len(cells_of(read(shop.url, table=name, id="store"))) == 40
    assert len(shop.read("select * from sales")) == 80


def test_rows_with_no_time_come_in_the_order_of_the_key(database, read):
    database.run(
        "create table log (n bigint primary key, v real)", "insert into log values (3, 30), (1, 10), (2, 20)"
    )
    assert cells_of(read(database.url, table="log", time="none", columns="v"))[:, 0].tolist() == [10, 20, 30]


def test_a_serial_key_is_not_forecast(database, read):
    rows = ", ".join(f"({i + 1}, '{day.date()}', {i % 7})" for i, day in enumerate(DAYS))
    database.run(
        "create table t (id integer primary key, day date, units real)", f"insert into t values {rows}"
    )
    assert read(database.url, table="t").names == ["units"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"table": "sale"}, "has no table 'sale'. Did you mean 'sales'"),
        ({}, "needs --table NAME or --query SQL. Choose from: sales"),
        ({"query": "select nothing_here from sales"}, "refused: .*nothing_here"),
        ({"query": "select day, units, units from sales"}, "'units' twice"),
        ({"query": "select * from sales where units < 0"}, "no rows"),
        ({"query": "delete from sales returning *"}, "refused"),
        ({"query": "select * from sales; commit; delete from sales"}, "refused"),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(keys, message, shop, read):
    with pytest.raises(UserError, match=message):
        read(shop.url, **keys)
    assert len(shop.read("select * from sales")) == 80


def test_a_schema_times_with_a_zone_and_uuids(on_postgres, read):
    on_postgres.run(
        "create schema plant",
        "create table plant.load as select at, id::uuid, extract(epoch from at) / 3600 as hours "
        "from generate_series('2024-10-26 00:00+00'::timestamptz, '2024-10-28 00:00+00', '1 hour') at, "
        "unnest(array[repeat('a', 32), repeat('b', 32)]) id",
    )
    table = read(on_postgres.url, table="plant.load", timezone="Europe/Berlin")
    hours = pd.date_range("2024-10-26", "2024-10-28", freq="h", tz="UTC")
    assert list(times_of(table)) == list(hours) and str(times_of(table).tz) == "Europe/Berlin"
    assert cells_of(table)[:, 1].tolist() == [hour.timestamp() / 3600 for hour in hours]
    assert table.names[0].startswith("aaaaaaaa-aaaa")


def test_the_servers_zone_decides_no_day(on_postgres, read):
    on_postgres.run(
        "create table sales as select at, 1 as units from "
        "generate_series('2024-01-01 00:00+00'::timestamptz, '2024-01-10 23:00+00', '1 hour') at",
        f"alter database {on_postgres.url.rpartition('/')[2]} set timezone = 'Pacific/Auckland'",
    )
    days = read(on_postgres.url, table="sales", frequency="D", resample="sum")
    assert list(times_of(days)) == list(DAYS[:10].tz_localize("UTC"))
    by_day = "select at::date as day, sum(units) as units from sales group by 1 order by 1"
    assert cells_of(read(on_postgres.url, query=by_day))[0, 0] == 24
    assert cells_of(read(on_postgres.url, query=by_day, timezone="Asia/Tokyo"))[0, 0] == 15


@pytest.mark.slow
def test_a_mariadb_timestamp_is_an_instant(on_mariadb, read):
    hours = pd.date_range("2024-01-01", periods=5, freq="h", tz="UTC")
    on_mariadb.run(
        "create table meter (at timestamp, kw integer)",
        "insert into meter values " + ", ".join(f"('{hour:%F %T}', 1)" for hour in hours),
    )
    assert list(times_of(read(on_mariadb.url, table="meter", timezone="Asia/Tokyo"))) == list(hours)


def test_sqlites_mixed_cells_are_read_as_a_files_would_be(on_sqlite, read):
    on_sqlite.run("create table t (day, v)", "insert into t values ('2024-01-01', 1), ('2024-01-02', 'NA')")
    on_sqlite.run("insert into t values ('2024-01-03', 2.5), ('2024-01-04', '4')")
    np.testing.assert_array_equal(cells_of(read("sqlite:///shop.db", table="t"))[:, 0], [1, np.nan, 2.5, 4])


def test_a_missing_file_is_not_made_and_another_file_is_no_database(read, tmp_path):
    with pytest.raises(UserError, match="does not exist"):
        read("sqlite:///none.db", table="t")
    assert not (tmp_path / "none.db").exists()
    (tmp_path / "a.csv").write_text("a,b\n" * 100)
    with pytest.raises(UserError, match="not a database"):
        read("sqlite:///a.csv", table="t")


def test_a_busy_database_is_tried_again(on_sqlite, read, tmp_path, monkeypatch):
    on_sqlite.run("create table t (v)", "insert into t values (1.5), (7), (2)")
    other = sqlite3.connect(tmp_path / "shop.db")
    other.execute("begin exclusive")
    monkeypatch.setattr(time, "sleep", lambda seconds: other.close())
    assert cells_of(read(f"{on_sqlite.url}?timeout=0", table="t"))[:, 0].tolist() == [1.5, 7, 2]


def test_a_server_that_is_down_is_tried_three_times_and_is_not_the_users_mistake(read, monkeypatch):
    pauses = []
    monkeypatch.setattr(time, "sleep", pauses.append)
    monkeypatch.setenv("SHOP", f"postgres://ann:hunter2@127.0.0.1:{free_port()}/shop")
    with pytest.raises(NightcastError, match=r"\$SHOP in 3 attempts") as caught:
        read("$SHOP", table="sales")
    assert caught.value.exit_code == 1 and pauses == [1, 4] and "hunter2" not in str(caught.value)


def test_a_wrong_or_missing_password_is_the_users_mistake(on_postgres, read, monkeypatch):
    monkeypatch.setenv("SHOP_PASSWORD", "ann")  # so the server's message quotes it
    with pytest.raises(UserError, match=r'authentication failed for user "\*\*\*"'):
        read(on_postgres.url, table="sales")
    monkeypatch.delenv("SHOP_PASSWORD")
    with pytest.raises(UserError, match="SHOP_PASSWORD, which is not set"):
        read(on_postgres.url, table="sales")
    monkeypatch.setenv("PGPASSWORD", PASSWORD)
    with pytest.raises(UserError, match="has no table"):
        read(on_postgres.url.replace(":$SHOP_PASSWORD", ""), table="sales")


def test_a_missing_driver_names_the_extra(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "psycopg", None)
    with pytest.raises(UserError, match=r"nightcast\[postgres\]"):
        read(f"postgresql://127.0.0.1:{free_port()}/shop", table="sales")


@pytest.mark.parametrize(
    "address",
    [
        "postgresql://ann:hunter2@host/db",
        "postgresql://ann:a@hunter2/?#@host/db",
        "postgresql://:hunter2@host/db",
        "postgresql://ann:$hunter2@host/db",
        "postgresql://ann@host/db?sslmode=require&password=hunter2",
        "mssql+pyodbc:///?odbc_connect=UID%3Dann%3BPWD%3Dhunter2",
    ],
)
def test_a_password_is_refused_and_not_repeated(address):
    with pytest.raises(UserError, match="environment variable") as caught:
        refuse_secrets(address)
    assert "hunter2" not in str(caught.value) + redacted(address)


@pytest.mark.parametrize("name", ["$KEY", "${KEY}"])
def test_a_variables_value_is_escaped_for_its_place(name, monkeypatch):
    monkeypatch.setenv("KEY", "a@b/$KEY")
    address = refuse_secrets(f"postgresql://ann:{name}@host:5432/db?password={name}")
    assert expanded(address) == "postgresql://ann:a%40b%2F%24KEY@host:5432/db?password=a%40b%2F%24KEY"


def test_a_file_named_in_a_subfolder_is_found_from_the_root(tmp_path, monkeypatch):
    (tmp_path / "below").mkdir()
    monkeypatch.chdir(tmp_path / "below")
    assert reading.from_root("sqlite:///a.db", tmp_path) == "sqlite:///below/a.db"
    assert reading.from_root("sqlite:////srv/a.db", tmp_path) == "sqlite:////srv/a.db"
