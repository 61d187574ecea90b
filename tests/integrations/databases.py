"""A database for a test: a SQLite or DuckDB file, or a PostgreSQL or MariaDB of the tests' own on loopback."""

import os
import shutil
import socket
import subprocess
import tempfile
import time
import uuid
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pytest
import sqlalchemy as sa

from pipeline.io import connections

PASSWORD = "planted p@ss/w%rd:7f3a9c"


@dataclass
class Database:
    url: str
    """As params.yaml has it."""
    engine: sa.Engine

    @property
    def kind(self):
        return self.engine.name

    def run(self, *statements):
        with self.engine.begin() as connection:
            for statement in statements:
                connection.exec_driver_sql(statement, execution_options={"no_parameters": True})

    def read(self, query):
        with self.engine.connect() as connection:
            rows = connection.exec_driver_sql(query, execution_options={"no_parameters": True})
            return pd.DataFrame(rows.all(), columns=list(rows.keys()))


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@pytest.fixture(scope="session")
def postgres():
    """The server's port. Its one user, ann, needs PASSWORD."""
    initdb = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    if initdb is None:
        pytest.skip("PostgreSQL is not installed")
    user = "nobody" if os.geteuid() == 0 else None  # it does not run as root
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "password").write_text(PASSWORD)
        if user:
            shutil.chown(folder, user)

        def run(program, *arguments):
            command = [Path(initdb).with_name(program), "-D", "data", *arguments]
            subprocess.run(command, cwd=folder, user=user, check=True, stdout=subprocess.DEVNULL)

        port = free_port()
        run("initdb", "-U", "ann", "--pwfile=password", "-A", "scram-sha-256", "-E", "UTF8", "--no-sync")
        settings = f"-h 127.0.0.1 -p {port} -k '' -c fsync=off -c timezone=UTC"
        run("pg_ctl", "-o", settings, "-l", "log", "--wait", "start")
        yield port
        run("pg_ctl", "-m", "immediate", "stop")


@pytest.fixture
def on_sqlite(tmp_path):
    url = f"sqlite:///{tmp_path}/shop.db"
    return Database(url, sa.create_engine(url, poolclass=sa.NullPool))


@pytest.fixture
def on_postgres(postgres, monkeypatch):
    def engine(name, **options):
        url = sa.URL.create("postgresql+psycopg", "ann", PASSWORD, "127.0.0.1", postgres, name)
        return sa.create_engine(url, poolclass=sa.NullPool, **options)

    name = f"shop_{uuid.uuid4().hex[:8]}"
    Database("", engine("postgres", isolation_level="AUTOCOMMIT")).run(f"create database {name}")
    monkeypatch.setenv("SHOP_PASSWORD", PASSWORD)
    return Database(f"postgresql://ann:$SHOP_PASSWORD@127.0.0.1:{postgres}/{name}", engine(name))


@pytest.fixture(scope="session")
def mariadb():
    """The server's port. Its user ann needs PASSWORD. Its clock is not UTC, and its collation is Debian's."""
    pytest.importorskip("pymysql")
    server = shutil.which("mariadbd", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
    if server is None or shutil.which("mariadb-install-db") is None:
        pytest.skip("MariaDB is not installed")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "start.sql").write_text(
            f"create user ann@'127.0.0.1' identified by '{PASSWORD}';\ngrant all on *.* to ann@'127.0.0.1';\n"
        )
        common = ["--no-defaults", f"--datadir={folder}/data", "--innodb-log-file-size=8M"]
        common += ["--user=root"] if os.geteuid() == 0 else []
        subprocess.run(["mariadb-install-db", *common, "--skip-test-db"], check=True, capture_output=True)
        port = free_port()
        settings = (
            f"--bind-address=127.0.0.1 --port={port} --socket={folder}/socket --skip-name-resolve "
            f"--init-file={folder}/start.sql --log-error={folder}/log.err --default-time-zone=+09:00 "
            "--character-set-server=utf8mb4 --collation-server=utf8mb4_general_ci"
        )
        with subprocess.Popen([server, *common, *settings.split()], stderr=subprocess.DEVNULL) as process:
            try:
                log, deadline = Path(folder, "log.err"), time.monotonic() + 60
                while "ready for connections" not in _text_of(log):
                    assert process.poll() is None and time.monotonic() < deadline, _text_of(log)
                    time.sleep(0.1)
                yield port
            finally:
                process.kill()


def _text_of(file):
    return file.read_text() if file.exists() else ""


@pytest.fixture
def on_mariadb(mariadb, monkeypatch):
    """The tests' own statements quote names as the other databases do. nightcast's sessions do not."""

    def engine(name):
        url = sa.URL.create("mariadb+pymysql", "ann", PASSWORD, "127.0.0.1", mariadb, name)
        start = "set sql_mode = concat(@@sql_mode, ',ANSI_QUOTES'), time_zone = '+00:00'"
        return sa.create_engine(url, poolclass=sa.NullPool, connect_args={"init_command": start})

    name = f"shop_{uuid.uuid4().hex[:8]}"
    Database("", engine(None)).run(f"create database {name}")
    monkeypatch.setenv("SHOP_PASSWORD", PASSWORD)
    return Database(f"mysql://ann:$SHOP_PASSWORD@127.0.0.1:{mariadb}/{name}", engine(name))


@pytest.fixture
def on_duckdb(tmp_path):
    pytest.importorskip("duckdb_engine")
    url = f"duckdb:///{tmp_path}/shop.duckdb"
    return Database(url, sa.create_engine(url, poolclass=sa.NullPool))


MARIADB, DUCKDB = (pytest.param(kind, marks=pytest.mark.slow) for kind in ("mariadb", "duckdb"))


@pytest.fixture(params=["sqlite", "postgres", MARIADB, DUCKDB])
def database(request, monkeypatch):
    monkeypatch.setattr(connections, "RETRY_PAUSES", (0, 0))
    return request.getfixturevalue(f"on_{request.param}")
