"""The mark by which an output names the registry that writes it: a row in a small table, or a hidden file."""

import glob
import json
import re
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pipeline.config.addresses import redacted
from pipeline.config.outputs import PLACEHOLDER, Output
from pipeline.errors import NightcastError
from pipeline.files import check_format, fingerprint, write_text
from pipeline.io import servers
from pipeline.io.delivery import local_path

if TYPE_CHECKING:
    import sqlalchemy as sa

FORMAT = 1
OWNERS_TABLE = "nightcast_owners"
_LONGEST_TEXT = 255


@dataclass(frozen=True)
class Owner:
    """The registry that writes an output."""

    registry: str
    """The registry's id."""
    place: str
    """Its host and folder, for people to read."""


def is_inside(output: Output, root: Path) -> bool:
    """Whether the address is relative and stays in the project's folder. Each clone then has its own such output."""
    path = re.sub(r"^(sqlite|duckdb|file):///?", "", output.path, count=1)
    if output.path.startswith("file:///") or re.match(r"[~$]|[\w+]{2,}:", path) or Path(path).is_absolute():
        return False
    return (root / path).resolve().is_relative_to(root.resolve())


def read_mark(output: Output, dataset: str, root: Path) -> tuple[Owner | None, bool]:
    """The owner of the dataset's forecasts there, if one is named; and whether there are any."""
    if output.table is None:
        return _read_file_mark(output, dataset, root)
    import sqlalchemy as sa

    from pipeline.io.connections import transact
    from pipeline.io.dialects import schema_and_name

    def work(connection: sa.Connection, _: Any) -> tuple[Owner | None, bool]:
        schema, name = schema_and_name(str(output.table), connection)
        has_table = sa.inspect(connection).has_table
        if has_table(OWNERS_TABLE, schema):
            owners = _owners_table(schema)
            query = sa.select(owners).filter_by(output=name, dataset=dataset)
            if row := connection.execute(query).first():
                return _owner_in(dict(row._mapping), output), True
        return None, has_table(name, schema) and _has_forecasts(connection, schema, name, dataset)

    return transact(output.path, root, work, writes=True)


def write_mark(output: Output, dataset: str, root: Path, owner: Owner) -> None:
    if output.table is None:
        _write_file_mark(output, dataset, root, owner)
        return
    from pipeline.io.connections import transact
    from pipeline.io.dialects import schema_and_name, take_turns

    def work(connection: "sa.Connection", _: Any) -> None:
        schema, name = schema_and_name(str(output.table), connection)
        take_turns(connection, OWNERS_TABLE)
        owners = _owners_table(schema)
        owners.create(connection, checkfirst=True)
        connection.execute(owners.delete().filter_by(output=name, dataset=dataset))
        row = {"format": FORMAT, "output": name, "dataset": dataset, "registry": owner.registry}
        connection.execute(owners.insert().values(**row, place=owner.place[:_LONGEST_TEXT]))

    transact(output.path, root, work, writes=True)


def _owners_table(schema: str | None) -> "sa.Table":
    import sqlalchemy as sa

    names = ("output", "dataset", "registry", "place")
    columns = [sa.Column(name, sa.Unicode(_LONGEST_TEXT)) for name in names]
    return sa.Table(OWNERS_TABLE, sa.MetaData(), sa.Column("format", sa.Integer), *columns, schema=schema)


def _has_forecasts(connection: "sa.Connection", schema: str | None, name: str, dataset: str) -> bool:
    import sqlalchemy as sa

    from pipeline.io.dialects import column_types

    if "dataset" not in column_types(connection, schema, name):  # writing to it will say what is wrong
        return False
    table = sa.table(name, sa.column("dataset"), schema=schema)
    return connection.execute(sa.select(table).filter_by(dataset=dataset).limit(1)).first() is not None


def _folder_and_name(output: Output, dataset: str, root: Path) -> tuple[str, str]:
    """The deepest folder that all of the output's files are under, and their name in it, with its placeholders."""
    address = output.path.replace("{dataset}", dataset)
    if file := local_path(address, root):
        address = file.as_posix()
    folder = PLACEHOLDER.split(address)[0].rpartition("/")[0]
    return folder, address.removeprefix(f"{folder}/")


def _mark_name(name: str) -> str:
    """Tools that read a folder as one table skip a name that starts with a dot."""
    return f".nightcast-owner-{fingerprint(name)}"


def _read_file_mark(output: Output, dataset: str, root: Path) -> tuple[Owner | None, bool]:
    folder, name = _folder_and_name(output, dataset, root)

    def attempt() -> tuple[Owner | None, bool]:
        with servers.object_store(f"{folder}/{_mark_name(name)}") as (store, mark):
            if store.exists(mark):
                return _parsed(store.cat_file(mark), output), True
            pattern = glob.escape(f"{mark.rpartition('/')[0]}/{name}")
            return None, bool(store.glob(PLACEHOLDER.sub("*", pattern)))

    return servers.with_retries(attempt, servers.RETRY_PAUSES, f"read {redacted(folder)}")


def _owner_in(mark: dict[str, Any], output: Output) -> Owner:
    check_format(mark["format"], FORMAT, f"The mark beside {output}")
    return Owner(mark["registry"], mark["place"])


def _parsed(content: bytes, output: Output) -> Owner:
    try:
        return _owner_in(json.loads(content), output)
    except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError):
        raise NightcastError(
            f"The mark beside {output} is damaged. Write it anew with `nightcast registry claim`."
        ) from None


def _write_file_mark(output: Output, dataset: str, root: Path, owner: Owner) -> None:
    folder, name = _folder_and_name(output, dataset, root)
    address = f"{folder}/{_mark_name(name)}"
    content = json.dumps({"format": FORMAT, **asdict(owner)})
    if file := local_path(address, root):
        write_text(file, content)
        return

    def attempt() -> None:
        with servers.object_store(address) as (store, mark):
            store.pipe_file(mark, content.encode())

    servers.with_retries(attempt, servers.RETRY_PAUSES, f"write {redacted(address)}")
