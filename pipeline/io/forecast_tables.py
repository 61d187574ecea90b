"""Writing forecasts to a table, where a repeat replaces its own rows."""

from contextlib import suppress
from datetime import date, datetime
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import sqlalchemy as sa
from sqlalchemy.dialects import mssql, mysql

from pipeline.config.outputs import Output
from pipeline.errors import UserError, listing
from pipeline.io.connections import transact
from pipeline.io.dialects import MYSQL, column_types, is_mariadb, schema_and_name, take_turns
from pipeline.io.time_limit import TimeLimit

CHUNK_ROWS = 10_000
_FORECAST = ["dataset", "horizon", "origin"]
"""The columns that tell one forecast from another. A newer version's takes the place of an older one's."""
_KEY = [*_FORECAST, "unique_id", "ds"]
_LONGEST_TEXT = 255


def write_table(rows: pd.DataFrame, output: Output, root: Path, moved_back: bool = False) -> None:
    """In one transaction: make or widen the table, delete these forecasts' earlier rows, and insert."""
    rows = rows.assign(unique_id=rows["unique_id"].astype(str))

    def work(connection: sa.Connection, limit: TimeLimit) -> None:
        schema, name = schema_and_name(str(output.table), connection)
        take_turns(connection, name)
        wanted = new_table(rows, connection.dialect, schema, name)
        present = _present_columns(connection, wanted, output)
        # MySQL cannot roll a change of columns back, so rows that do not fit are refused before it.
        types = {column.name: column.type for column in wanted.columns} | present
        stored = _fitted(rows, types, connection.dialect, output)
        _make_or_widen(connection, wanted, present)
        table = sa.table(name, *map(sa.column, stored.columns), schema=schema)
        forecasts = _records(stored[_FORECAST].drop_duplicates())
        if moved_back:
            _withdraw_later(connection, wanted, types, forecasts, output)
        for forecast in forecasts:
            connection.execute(table.delete().filter_by(**forecast))
        try:
            for start in range(0, len(stored), CHUNK_ROWS):
                limit.check()
                _insert(connection, table, stored[start : start + CHUNK_ROWS])
        except sa.exc.IntegrityError as error:
            if connection.dialect.name in MYSQL and "Duplicate entry" in str(error.orig):
                _explain_equal_ids(connection, wanted, types["unique_id"], output)
            raise

    transact(output.path, root, work, writes=True)


def _withdraw_later(
    connection: sa.Connection,
    table: sa.Table,
    types: dict[str, Any],
    forecasts: list[dict[str, Any]],
    output: Output,
) -> None:
    """Move the forecasts from later origins to the table NAME_withdrawn.

    They were made from rows that are gone, and `max(origin)` would go on finding them.
    """
    known = dict(types)
    for name, kind in types.items():
        if isinstance(kind, sa.types.NullType):  # the database's type has no counterpart in SQLAlchemy
            known[name] = table.c[name].type if name in table.c else sa.Text()
    current = sa.table(table.name, *map(sa.column, known), schema=table.schema)
    is_later = sa.or_(
        *(
            (current.c.dataset == forecast["dataset"])
            & (current.c.horizon == forecast["horizon"])
            & (current.c.origin > forecast["origin"])
            for forecast in forecasts
        )
    )
    if not connection.scalar(sa.select(sa.func.count()).select_from(current).where(is_later)):
        return
    columns = (sa.Column(name, kind) for name, kind in known.items())
    withdrawn = sa.Table(f"{table.name}_withdrawn", sa.MetaData(), *columns, schema=table.schema)
    _make_or_widen(connection, withdrawn, _present_columns(connection, withdrawn, output))
    connection.execute(withdrawn.insert().from_select(list(known), current.select().where(is_later)))
    connection.execute(current.delete().where(is_later))


def new_table(rows: pd.DataFrame, dialect: sa.Dialect, schema: str | None, name: str) -> sa.Table:
    """The table that nightcast would make for these rows."""
    columns = [sa.Column(key, _type_of(rows[key], dialect), primary_key=key in _KEY) for key in rows.columns]
    return sa.Table(name, sa.MetaData(), *columns, schema=schema)


def _type_of(column: pd.Series, dialect: sa.Dialect) -> sa.types.TypeEngine[Any]:
    if pd.api.types.is_datetime64_any_dtype(column):
        zoned = column.dt.tz is not None
        # The plain DATETIME of these two rounds a fraction of a second.
        if dialect.name in MYSQL:
            return mysql.DATETIME(fsp=6)
        return mssql.DATETIME2() if dialect.name == "mssql" and not zoned else sa.DateTime(timezone=zoned)
    if pd.api.types.is_integer_dtype(column):
        return sa.BigInteger()
    return sa.Double() if pd.api.types.is_float_dtype(column) else _exact_text(dialect)


def _exact_text(dialect: sa.Dialect) -> sa.types.TypeEngine[Any]:
    """Unicode text that tells `15056BL` from `15056bl`, which MySQL and SQL Server by default do not."""
    if dialect.name in MYSQL:
        collation = "utf8mb4_nopad_bin" if is_mariadb(dialect) else "utf8mb4_bin"
        return mysql.VARCHAR(_LONGEST_TEXT, charset="utf8mb4", collation=collation)
    if dialect.name == "mssql":
        return sa.Unicode(_LONGEST_TEXT, collation="Latin1_General_100_BIN2")
    return sa.Text() if dialect.name in ("postgresql", "sqlite", "duckdb") else sa.String(_LONGEST_TEXT)


def _present_columns(connection: sa.Connection, table: sa.Table, output: Output) -> dict[str, Any]:
    """The types of the columns that the table has now. One that does not exist has none."""
    if not sa.inspect(connection).has_table(table.name, table.schema):
        return {}
    present = column_types(connection, table.schema, table.name)
    if absent := [key for key in _KEY if key not in present]:
        raise UserError(
            f"{output} holds something other than forecasts: it lacks {listing(absent)}. Name a new table."
        )
    return present


def _make_or_widen(connection: sa.Connection, table: sa.Table, present: dict[str, Any]) -> None:
    """Give the table every column that it lacks. No column is ever dropped."""
    if not present:
        table.create(connection)
        return
    quoted = connection.dialect.identifier_preparer.format_table(table)
    for column in table.columns:
        if column.name not in present:
            definition = sa.schema.CreateColumn(column).compile(connection)
            connection.exec_driver_sql(f"ALTER TABLE {quoted} ADD {definition}")


def _insert(connection: sa.Connection, table: sa.TableClause, rows: pd.DataFrame) -> None:
    if connection.dialect.name != "duckdb":
        connection.execute(table.insert(), _records(rows))
        return
    # DuckDB runs a statement for each record, but reads an Arrow table in one.
    driver: Any = connection.connection.dbapi_connection
    driver.register("nightcast_rows", pa.Table.from_pandas(rows, preserve_index=False))
    registered = sa.table("nightcast_rows", *map(sa.column, rows.columns))
    connection.execute(table.insert().from_select(list(rows.columns), registered.select()))


def _explain_equal_ids(connection: sa.Connection, table: sa.Table, kind: Any, output: Output) -> None:
    """Raise the remedy if the key was repeated because the table's ids are not compared exactly."""
    if isinstance(kind, sa.String) and not (kind.collation or "").endswith("_bin"):
        quoted = connection.dialect.identifier_preparer.format_table(table)
        definition = sa.schema.CreateColumn(table.c.unique_id).compile(connection)
        raise UserError(
            f"{output} takes two of these ids for one, since its unique_id ignores case and accents. "
            f"Name a new table, or run: ALTER TABLE {quoted} MODIFY {definition}"
        ) from None


def _fitted(rows: pd.DataFrame, types: dict[str, Any], dialect: sa.Dialect, output: Output) -> pd.DataFrame:
    """The rows as the table's columns take them. A time that would change its meaning there is refused."""
    changed = {}
    if isinstance(types["unique_id"], sa.Integer):
        if not rows["unique_id"].str.fullmatch(r"0|-?[1-9][0-9]{0,17}").all():
            raise UserError(f"unique_id is a whole number in {output}, and these ids are text.")
        changed["unique_id"] = rows["unique_id"].astype("int64")
    for name in ("origin", "ds"):
        times = rows[name]
        kind = types[name]
        dated = pd.api.types.is_datetime64_any_dtype(times)
        zoned = dated and times.dt.tz is not None
        if not _holds(kind, times, dated, zoned, dialect):
            what = "times with a zone" if zoned else "times with no zone" if dated else "step numbers"
            raise UserError(
                f"{name} is {kind.compile(dialect)} in {output}, and this forecast has {what}. "
                "Give the dataset a table of its own."
            )
        if dated and isinstance(kind, mysql.DATETIME | mysql.TIMESTAMP):
            _require_precision(name, times, kind.fsp or 0, output)
        if dated and isinstance(kind, sa.Date):
            changed[name] = times.dt.strftime("%Y-%m-%d") if dialect.name == "sqlite" else times.dt.date
        elif dated and (dialect.name == "sqlite" or isinstance(kind, sa.String)):
            # In UTC, so that the text sorts as the times do.
            plain = times.dt.tz_convert("UTC") if zoned else times
            changed[name] = plain.map({time: time.isoformat(" ") for time in plain.unique()})
        elif zoned:
            # A column with no zone gets UTC, where no hour comes twice. Its driver would keep the local time.
            changed[name] = times.dt.tz_convert("UTC" if getattr(kind, "timezone", False) else None)
    return rows.assign(**changed)


def _require_precision(name: str, times: pd.Series, digits: int, output: Output) -> None:
    if (times.dt.microsecond % 10 ** (6 - digits)).any():
        raise UserError(
            f"{name} keeps {digits} digits of a second in {output}, and this forecast's times have more. "
            "Name a new table, or change origin and ds to DATETIME(6)."
        )


def _holds(kind: Any, times: pd.Series, dated: bool, zoned: bool, dialect: sa.Dialect) -> bool:
    with suppress(NotImplementedError):  # a type that SQLAlchemy does not know is left to the database
        if kind.python_type is datetime:
            return dated and (dialect.name not in ("postgresql", "duckdb") or kind.timezone == zoned)
        if kind.python_type is date:
            return dated and bool((times == times.dt.normalize()).all())
        if kind.python_type is int:
            return not dated
    return True


def _records(rows: pd.DataFrame) -> list[dict[str, Any]]:
    """Python's own types, which every driver takes, with NULL for NaN."""
    columns = [
        list(column.dt.to_pydatetime())
        if pd.api.types.is_datetime64_any_dtype(column)
        else column.astype(object).where(column.notna(), None).tolist()
        for _, column in rows.items()
    ]
    names = list(rows.columns)
    return [dict(zip(names, cells, strict=True)) for cells in zip(*columns, strict=True)]
