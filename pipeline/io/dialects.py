"""What differs between kinds of database: starting a transaction, locks, cancelling, and describing a table."""

import math
import time
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import sqlalchemy as sa

LOCK_SECONDS = 60
MYSQL = ("mysql", "mariadb")
_MYSQL_TIMESTAMP = 7
_SERVER_MARGIN_SECONDS = 5
"""A server's own limit is for a client that was killed, so it ends a little later than the client's."""
_LONGEST_MILLISECONDS = 2**31 - 1
# duckdb-engine inherits PostgreSQL's reflection, whose queries DuckDB cannot run, so DuckDB is asked directly.
_DUCKDB_TYPES: dict[str, sa.types.TypeEngine[Any]] = {
    "VARCHAR": sa.String(),
    "DATE": sa.Date(),
    "TIMESTAMP WITH TIME ZONE": sa.DateTime(timezone=True),
    **dict.fromkeys(("TIMESTAMP", "TIMESTAMP_S", "TIMESTAMP_MS", "TIMESTAMP_NS"), sa.DateTime()),
    **dict.fromkeys(("TINYINT", "SMALLINT", "INTEGER", "BIGINT", "HUGEINT"), sa.BigInteger()),
    **dict.fromkeys(("UTINYINT", "USMALLINT", "UINTEGER", "UBIGINT"), sa.BigInteger()),
}
_DUCKDB_KEY = sa.text(
    "SELECT constraint_column_names FROM duckdb_constraints() WHERE constraint_type = 'PRIMARY KEY' "
    "AND table_name = :name AND schema_name = coalesce(:schema, current_schema())"
)


def begin(connection: sa.Connection, writes: bool, seconds: float) -> None:
    """Make a read unable to write, and limit both the wait for a lock and the time of a statement."""
    milliseconds = min(math.ceil((seconds + _SERVER_MARGIN_SECONDS) * 1000), _LONGEST_MILLISECONDS)
    if connection.dialect.name == "sqlite":
        # Python's driver would leave CREATE and ALTER outside the transaction.
        connection.exec_driver_sql("BEGIN IMMEDIATE" if writes else "PRAGMA query_only = ON")
    elif connection.dialect.name == "postgresql":
        _begin_postgresql(connection, milliseconds)
    elif connection.dialect.name in MYSQL:
        _begin_mysql(connection, writes, milliseconds)


def _begin_postgresql(connection: sa.Connection, milliseconds: int) -> None:
    def at_most(setting: str, limit: int) -> None:
        """A stricter limit of the server's stays, and a setting that it lacks is skipped. 0 means no limit."""
        connection.exec_driver_sql(
            f"SELECT set_config(name, '{limit}', true) FROM pg_settings "
            f"WHERE CASE WHEN name = '{setting}' THEN setting::bigint NOT BETWEEN 1 AND {limit} END"
        )

    connection.execute(sa.select(sa.func.set_config("lock_timeout", f"{LOCK_SECONDS}s", True)))
    at_most("statement_timeout", milliseconds)
    # This ends the query of a client that was killed. A server on Windows refuses it.
    with suppress(sa.exc.DataError), connection.begin_nested():
        at_most("client_connection_check_interval", 1000)


def _begin_mysql(connection: sa.Connection, writes: bool, milliseconds: int) -> None:
    if is_mariadb(connection.dialect):
        setting = "max_statement_time"
        limit = milliseconds / 1000
    else:
        setting = "max_execution_time"
        limit = milliseconds
    connection.exec_driver_sql(
        f"SET SESSION lock_wait_timeout = {LOCK_SECONDS}, "
        f"{setting} = IF(@@{setting} > 0, LEAST(@@{setting}, {limit}), {limit})"
    )
    # Times with a zone travel in UTC, and a TIMESTAMP column takes and gives them in the session's zone.
    connection.exec_driver_sql("SET time_zone = '+00:00'")
    if not writes:
        connection.exec_driver_sql("SET SESSION TRANSACTION READ ONLY")


def is_mariadb(dialect: sa.Dialect) -> bool:
    """A `mysql://` address may lead to MariaDB, which the dialect learns as it connects."""
    return bool(getattr(dialect, "is_mariadb", False))


def canceller(connection: sa.Connection) -> Callable[[], object]:
    """A function for another thread to call, which stops the query that this connection is running."""
    if connection.dialect.name in MYSQL:
        session = int(connection.exec_driver_sql("SELECT CONNECTION_ID()").scalar_one())

        def kill_query() -> None:
            with connection.engine.connect() as other:
                other.exec_driver_sql(f"KILL QUERY {session}")

        return kill_query
    # In this order: psycopg 3; SQLite and DuckDB; psycopg2 and python-oracledb.
    driver = connection.connection.dbapi_connection
    methods = (getattr(driver, name, None) for name in ("cancel_safe", "interrupt", "cancel"))
    return next(filter(None, methods), lambda: None)


def take_turns(connection: sa.Connection, table: str) -> None:
    """Wait for other writers of this table: two datasets side by side must not both find it missing."""
    number = zlib.crc32(table.encode())
    if connection.dialect.name == "postgresql":
        connection.execute(sa.select(sa.func.pg_advisory_xact_lock(number)))
    elif connection.dialect.name in MYSQL:
        connection.execute(sa.select(sa.func.get_lock(f"nightcast-{number}", LOCK_SECONDS)))


def share_duckdb_file(engine: sa.Engine, writes: bool) -> None:
    """A DuckDB file takes one writer or many readers, and fails at once when it is busy. This waits for it."""

    @sa.event.listens_for(engine, "do_connect")
    def connect(dialect: sa.Dialect, record: Any, arguments: Any, options: dict[str, Any]) -> Any:
        read_only = not writes
        deadline = time.monotonic() + LOCK_SECONDS
        while True:
            try:
                return dialect.connect(*arguments, **options | {"read_only": read_only})
            except dialect.loaded_dbapi.Error as error:
                if read_only and "different configuration" in str(error):
                    read_only = False  # the calling program has the file open for writing
                elif "Could not set lock" in str(error) and time.monotonic() < deadline:
                    time.sleep(0.2)
                else:
                    raise


def schema_and_name(table: str, connection: sa.Connection) -> tuple[str | None, str]:
    """`sales.daily` is the table `daily` in the schema `sales`, except in SQLite, which has no schemas."""
    schema, _, name = table.partition(".")
    return (schema, name) if schema and name and connection.dialect.name != "sqlite" else (None, table)


def column_types(connection: sa.Connection, schema: str | None, name: str) -> dict[str, Any]:
    """The SQLAlchemy type of each column, by its name."""
    if connection.dialect.name != "duckdb":
        return {column["name"]: column["type"] for column in sa.inspect(connection).get_columns(name, schema)}
    quoted = connection.dialect.identifier_preparer.format_table(sa.table(name, schema=schema))
    described = connection.exec_driver_sql(f"DESCRIBE {quoted}")
    return {column: _DUCKDB_TYPES.get(kind, sa.types.NullType()) for column, kind, *_ in described}


def primary_key(connection: sa.Connection, schema: str | None, name: str) -> list[str]:
    """The columns of the key, in its order. A view has none."""
    if connection.dialect.name != "duckdb":
        return sa.inspect(connection).get_pk_constraint(name, schema)["constrained_columns"]
    return connection.scalar(_DUCKDB_KEY, {"name": name, "schema": schema}) or []


def use_zone(connection: sa.Connection, zone: str) -> None:
    """Keep the server's zone from deciding the days, in a query and in its result. MySQL may know no zone but UTC."""
    if connection.dialect.name == "postgresql":
        connection.execute(sa.select(sa.func.set_config("TimeZone", zone, True)))
    elif connection.dialect.name == "duckdb":
        connection.exec_driver_sql(f"SET TimeZone = '{zone}'")  # the settings allow only the names of zones


def instant_columns(result: sa.CursorResult[Any]) -> list[str]:
    """MySQL's TIMESTAMP columns, which hold instants but arrive in the session's UTC with no zone."""
    if result.dialect.name not in MYSQL:
        return []
    return [name for name, kind, *_ in result.cursor.description if kind == _MYSQL_TIMESTAMP]
