"""A table or a query as a source. SQLAlchemy is imported only once a source needs it."""

import hashlib
import os
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from pipeline.config.addresses import is_database_url, redacted
from pipeline.config.source import Source
from pipeline.errors import UserError, suggestion

if TYPE_CHECKING:
    import sqlalchemy as sa

    from pipeline.io.time_limit import TimeLimit

CHUNK_CELLS = 500_000
_FILE_ADDRESS = re.compile(r"((?:sqlite|duckdb):///)(?![~$:]|\w{2,}:)(.+)", re.DOTALL)

Chunks = Iterator[Sequence[Any]]
Result = TypeVar("Result")


def is_database(source: Source) -> bool:
    return source.table is not None or source.query is not None or is_database_url(source.path)


def from_root(address: str, root: Path, start: Path = Path()) -> str:
    """An address given in the working folder, or in `start`, as the project's root has to spell it."""
    match = _FILE_ADDRESS.fullmatch(address)
    if not match:
        return address
    scheme, path = match.groups()
    file = Path(os.path.normpath((start / path).absolute()))
    return scheme + (file.relative_to(root) if file.is_relative_to(root) else file).as_posix()


def rows_fingerprint(source: Source, root: Path) -> str:
    """A hash of every cell, since a count or a latest time would miss a corrected row."""

    def digest(names: list[str], _: list[str], chunks: Chunks) -> str:
        content = hashlib.sha256(repr(names).encode())
        for rows in chunks:
            content.update(repr(list(map(tuple, rows))).encode())
        return content.hexdigest()[:16]

    return read_chunks(source, root, digest)


def read_chunks(
    source: Source, root: Path, consume: Callable[[list[str], list[str], Chunks], Result]
) -> Result:
    """`consume` gets the names of the columns, those that are in UTC without saying so, and the rows."""
    from pipeline.io.connections import transact
    from pipeline.io.dialects import instant_columns, use_zone

    if source.table is not None and source.query is not None:
        raise UserError("give a table or a query, not both.")
    if source.sha256:
        raise UserError("sha256 pins a file, and this source is a database. Remove the key.")

    def work(connection: "sa.Connection", limit: "TimeLimit") -> Result:
        use_zone(connection, source.timezone or "UTC")
        streamed = {"stream_results": True}
        if source.query is None:
            result = connection.execute(_whole_table(connection, source), execution_options=streamed)
        else:
            # As it was written: a % or a :word in it is no parameter.
            options = {**streamed, "no_parameters": True}
            result = connection.exec_driver_sql(source.query.rstrip("; \t\r\n"), execution_options=options)
        with result:
            if not result.returns_rows:
                raise UserError("the query gives no rows. It has to be one SELECT.")
            names = list(result.keys())

            def chunks() -> Chunks:
                for rows in result.partitions(max(CHUNK_CELLS // max(len(names), 1), 1)):
                    limit.check()
                    yield rows

            return consume(names, instant_columns(result), chunks())

    return transact(source.path, root, work, timeout=source.query_timeout)


def _whole_table(connection: "sa.Connection", source: Source) -> "sa.Select[Any]":
    """In the order of its primary key: without one, a database gives rows in any order."""
    import sqlalchemy as sa

    from pipeline.io.dialects import primary_key, schema_and_name

    inspector = sa.inspect(connection)
    schema, name = schema_and_name(source.table or "", connection)
    if not name or not inspector.has_table(name, schema):
        known = [*inspector.get_table_names(schema), *inspector.get_view_names(schema)]
        problem = f"has no table {source.table!r}" if name else "needs --table NAME or --query SQL"
        raise UserError(f"The database {redacted(source.path)} {problem}. {suggestion(name, known)}")
    key = primary_key(connection, schema, name)
    return sa.select(sa.text("*")).select_from(sa.table(name, schema=schema)).order_by(*map(sa.column, key))
