"""A query that hangs is given up, and does not live on in its server."""

import signal
import socket
import subprocess
import sys
import threading

import pytest

from pipeline.config.source import Source
from pipeline.errors import NightcastError, UserError
from pipeline.io import connections, time_limit
from pipeline.io.database import rows_fingerprint
from pipeline.io.reading.finding.frames import database_sheet
from tests.flows.processes import eventually
from tests.integrations.databases import MARIADB

ENDLESS = {
    "sqlite": "with recursive n(i) as (select 1 union all select i + 1 from n) select max(i) from n",
    "duckdb": "select max(hash(i)) from range(1000000000000) as n(i)",
    "postgresql": "select pg_sleep(600)",
    "mariadb": "select benchmark(1000000000000, md5('a'))",  # cancelled, it gives a row as if it had ended
}
RUNNING = {
    "postgresql": "select pid from pg_stat_activity where application_name = 'nightcast' "
    "and datname = current_database() and wait_event = 'PgSleep'",
    "mariadb": "select id from information_schema.processlist where info like 'select benchmark%'",
}
READER = """
import pathlib, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell has its background jobs ignore Ctrl-C
from pipeline.config.source import Source
from pipeline.io.database import rows_fingerprint
rows_fingerprint(Source(path=sys.argv[1], query=sys.argv[2], query_timeout=sys.argv[3]), pathlib.Path())
"""


def has_ended(database):
    return database.kind not in RUNNING or database.read(RUNNING[database.kind]).empty


def test_a_query_past_its_limit_is_cancelled_and_not_tried_again(database, tmp_path, monkeypatch):
    database.run("create table t (a int)")
    monkeypatch.setattr(connections, "RETRY_PAUSES", (600,))
    before = set(threading.enumerate())
    source = Source(path=database.url, query=ENDLESS[database.kind], query_timeout="0.3s")
    with pytest.raises(
        NightcastError, match=r"within 0\.3s, so the query was cancelled.*query_timeout"
    ) as caught:
        database_sheet(source, tmp_path)
    assert caught.value.exit_code == 1 and has_ended(database)
    eventually(lambda: set(threading.enumerate()) <= before, seconds=30)


def test_the_limit_covers_a_query_whose_rows_never_end(on_postgres, tmp_path):
    query = "with recursive n(i) as (select 1 union all select i + 1 from n) select i from n"
    before = set(threading.enumerate())
    with pytest.raises(NightcastError, match="was cancelled"):
        rows_fingerprint(Source(path=on_postgres.url, query=query, query_timeout="0.3s"), tmp_path)
    eventually(lambda: set(threading.enumerate()) <= before, seconds=30)


def test_a_server_that_never_answers_is_given_up(tmp_path, monkeypatch):
    pytest.importorskip("pymysql")
    monkeypatch.setattr(time_limit, "CANCEL_SECONDS", 0.1)
    with socket.create_server(("127.0.0.1", 0)) as frozen:
        address = f"mysql://ann@127.0.0.1:{frozen.getsockname()[1]}/shop"
        with pytest.raises(NightcastError, match=r"did not finish within 0\.1s"):
            database_sheet(Source(path=address, table="sales", query_timeout="0.1s"), tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("database", ["postgres", MARIADB], indirect=True)
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL], ids=lambda stop: stop.name)
def test_a_query_does_not_outlive_a_run_that_is_stopped(stop, database):
    """MariaDB does not notice a client that was killed, so there the server's own time limit ends the query."""
    timeout = "2s" if (database.kind, stop) == ("mariadb", signal.SIGKILL) else "1h"
    query = ENDLESS[database.kind]
    with subprocess.Popen([sys.executable, "-c", READER, database.url, query, timeout]) as reader:
        try:
            eventually(lambda: not has_ended(database), seconds=30)
        finally:
            reader.send_signal(stop)
    assert reader.returncode == -stop
    eventually(lambda: has_ended(database), seconds=30)


def test_a_stricter_limit_of_the_servers_stays(on_postgres, tmp_path):
    def limit_under(timeout):
        query = "select current_setting('statement_timeout')"
        source = Source(path=on_postgres.url, query=query, query_timeout=timeout)
        return database_sheet(source, tmp_path).cells[0][0].as_py()

    assert limit_under("10min") == "605s"
    on_postgres.run(f"alter database {on_postgres.engine.url.database} set statement_timeout = '1min'")
    assert [limit_under("10min"), limit_under("10s")] == ["1min", "15s"]


def test_a_limit_is_a_duration():
    with pytest.raises(UserError, match="query_timeout: 'soon' is not a duration"):
        Source.parse({"path": "sqlite:///a.db", "table": "t", "query_timeout": "soon"}, "source")
