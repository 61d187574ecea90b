"""Transactions on a database: its address, its driver, retries, and errors that hold no secret."""

import os
import re
import threading
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import quote, unquote

import sqlalchemy as sa

from pipeline.config.addresses import expanded, redacted, refuse_secrets, secrets_in
from pipeline.config.base import parse_duration
from pipeline.errors import NightcastError, UserError
from pipeline.io import dialects
from pipeline.io.servers import NotReady, with_retries
from pipeline.io.time_limit import OutOfTime, TimeLimit

RETRY_PAUSES = (1.0, 4.0)
CONNECT_SECONDS = 10
DEFAULT_TIMEOUT = "1h"
# Drivers raise one class for a server that is down and for one that says no.
_REFUSAL = re.compile(
    r"(?i)authentication failed|no password supplied|access denied|login failed|permission denied"
    r"|does not exist|pg_hba\.conf|unknown database|invalid \w+ (option|value)"
)
_FILE_MAY_PASS = {
    "sqlite": re.compile(r"locked|busy|disk I/O|disk is full"),
    "duckdb": re.compile(r"Could not set lock|[Cc]onflict|No space left"),
}
# MySQL's codes for too many connections, a shutdown, a lock's timeout, a deadlock, a killed connection,
# and the ways in which a client fails to reach its server.
_MYSQL_MAY_PASS = {1040, 1053, 1205, 1213, 1927, 2002, 2003, 2005, 2006, 2013}
_EXTRAS = {
    "postgresql+psycopg": "postgres",
    "mysql+pymysql": "mysql",
    "mariadb+pymysql": "mysql",
    "duckdb": "duckdb",
}
_DUCKDB_WRITER = threading.Lock()
"""DuckDB's lock on its file keeps processes apart, but not threads."""

Result = TypeVar("Result")


def transact(
    address: str,
    root: Path,
    work: Callable[[sa.Connection, TimeLimit], Result],
    *,
    writes: bool = False,
    timeout: str | None = None,
) -> Result:
    """Do the work in one transaction, and again from its start if the database is down or busy.

    An attempt that takes longer than `timeout` is cancelled, and is not repeated.
    """
    full = expanded(refuse_secrets(address))
    shown = redacted(address)
    timeout = timeout or DEFAULT_TIMEOUT
    engine = _engine(_url(full, shown, root, writes), shown, writes)
    turn = _DUCKDB_WRITER if writes and engine.name == "duckdb" else nullcontext()

    def transaction(limit: TimeLimit) -> Result:
        with turn, engine.connect() as connection:
            dialects.begin(connection, writes, limit.seconds)
            limit.cancel = dialects.canceller(connection)
            limit.check()
            result = work(connection, limit)
            limit.check()
            if writes:
                connection.commit()
            return result

    def attempt() -> Result:
        limit = TimeLimit(parse_duration(timeout).total_seconds())
        try:
            return limit.run(partial(transaction, limit))
        except OutOfTime:
            remedy = "" if writes else " Make the query faster, or raise the source's `query_timeout`."
            raise NightcastError(
                f"The database {shown} did not finish within {timeout}, so the query was cancelled.{remedy}"
            ) from None
        except sa.exc.SQLAlchemyError as error:
            cause = _cause(error, full)
            if _may_pass(error, engine.name, cause):
                raise NotReady(cause) from None
            raise UserError(f"The database {shown} refused: {cause}.{_remedy(cause)}") from None

    return with_retries(attempt, RETRY_PAUSES, f"use the database {shown}")


def _url(full: str, shown: str, root: Path, writes: bool) -> sa.URL:
    try:
        url = sa.make_url(full)
    except (sa.exc.ArgumentError, ValueError):
        raise UserError(
            f"{shown} is not a database's URL, such as sqlite:///sales.db or postgresql://ann@host/sales."
        ) from None
    if url.drivername in ("postgres", "postgresql"):
        url = url.set(drivername="postgresql+psycopg")
    if url.drivername in dialects.MYSQL and not find_spec("MySQLdb"):
        url = url.set(drivername=f"{url.drivername}+pymysql")
    if url.drivername.startswith("postgresql+psycopg"):
        defaults = {
            "connect_timeout": str(CONNECT_SECONDS),
            "application_name": "nightcast",
            # Otherwise a database in the encoding SQL_ASCII sends all text as bytes.
            "client_encoding": os.environ.get("PGCLIENTENCODING", "utf8"),
        }
        return url.set(query={**defaults, **url.query})
    if url.get_backend_name() == "sqlite":
        if url.host or url.database in (None, "", ":memory:"):
            raise UserError(f"{shown} names no file. Write sqlite:///relative.db or sqlite:////absolute.db.")
        url = url.set(query={"timeout": str(dialects.LOCK_SECONDS), **url.query})
    elif not _is_duckdb_file(url):
        return url
    file = root / Path(str(url.database)).expanduser()
    if writes:
        file.parent.mkdir(parents=True, exist_ok=True)
    elif not file.is_file():  # the driver would make an empty one
        raise UserError(f"The database {shown} does not exist: there is no file {file}.")
    return url.set(database=str(file))


def _is_duckdb_file(url: sa.URL) -> bool:
    """`:memory:` and a service's prefix, such as `md:`, name no file."""
    return url.get_backend_name() == "duckdb" and not re.match(r"$|:memory:|\w{2,}:", url.database or "")


def _engine(url: sa.URL, shown: str, writes: bool) -> sa.Engine:
    options: dict[str, Any] = {}
    if url.get_backend_name() == "sqlite":
        options["connect_args"] = {"isolation_level": None}  # `dialects.begin` starts its transactions
    elif url.get_backend_name() == "postgresql" and not writes:
        options["execution_options"] = {"postgresql_readonly": True}
    install = "Install it."
    if extra := _EXTRAS.get(url.drivername):
        install = f"Install nightcast with its `{extra}` extra: pip install 'nightcast[{extra}]'"
    try:
        engine = sa.create_engine(url, poolclass=sa.NullPool, hide_parameters=True, **options)
    except sa.exc.NoSuchModuleError:
        raise UserError(f"{shown} needs SQLAlchemy's dialect {url.drivername!r}. {install}") from None
    except ImportError as error:
        raise UserError(f"{shown} needs the driver {error.name or url.drivername}. {install}") from None
    except (sa.exc.ArgumentError, ValueError, TypeError):
        raise UserError(f"{shown} has an option that its driver does not take.") from None
    if _is_duckdb_file(url):
        dialects.share_duckdb_file(engine, writes)
    return engine


def _may_pass(error: sa.exc.SQLAlchemyError, dialect: str, cause: str) -> bool:
    """Whether another attempt could succeed."""
    if dialect in _FILE_MAY_PASS:
        return _FILE_MAY_PASS[dialect].search(cause) is not None
    if dialect in dialects.MYSQL and (code := re.match(r"\(?(\d{4})\b", cause)):
        return int(code[1]) in _MYSQL_MAY_PASS
    lost = isinstance(error, sa.exc.OperationalError | sa.exc.InterfaceError)
    return lost and not _REFUSAL.search(cause)


def _remedy(cause: str) -> str:
    if 'invalid byte sequence for encoding "UTF8"' in cause:
        return " Its text is in another encoding. Name that in the address, as in ?client_encoding=latin1."
    return ""


def _cause(error: sa.exc.SQLAlchemyError, full: str) -> str:
    """The driver's own words, without any password that it may quote."""
    text = str(getattr(error, "orig", None) or error)
    secrets = [*secrets_in(full), os.environ.get("PGPASSWORD", "")]
    spellings = {form for secret in secrets for form in (secret, unquote(secret), quote(secret, safe=""))}
    for secret in sorted(filter(None, spellings), key=len, reverse=True):
        text = text.replace(secret, "***")
    return " ".join(text.strip().partition("\n")[0].split())[:300].rstrip(".") or type(error).__name__
