"""What a database says of one of its tables."""

from typing import Any

import sqlalchemy as sa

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
