"""From a source's address to files on this machine, and a hash of what they hold."""

import glob
import json
import os
import re
from collections.abc import Callable, Iterable
from difflib import get_close_matches
from itertools import takewhile
from pathlib import Path, PurePath, PurePosixPath
from typing import Any
from urllib.parse import quote, unquote

from pipeline.config.addresses import redacted
from pipeline.config.catalog import ENTRIES, Download, lookup
from pipeline.config.source import Source
from pipeline.errors import UserError
from pipeline.files import file_digest, fingerprint, replacing, write_json
from pipeline.io import database, servers
from pipeline.io.size_limits import MAX_FILE_BYTES

_DATA_SUFFIXES = {
    *(".csv", ".tsv", ".tab", ".txt", ".dat", ".parquet", ".pq", ".npy", ".npz"),
    *(".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".gz", ".bz2", ".xz", ".zip"),
}
_AUXILIARY = re.compile(r"(?i)(^|/)(\.[^/]|_|~\$|(readme|licen[cs]e)[^/]*$)")
"""Hidden files and folders, READMEs and licences."""
_JSON_SUFFIXES = {".json", ".jsonl", ".ndjson"}


def source_fingerprint(source: Source, root: Path, cache: Path) -> str:
    """A hash of the source's content. A download whose checksum is known is not fetched for it."""
    if database.is_database(source):
        return database.rows_fingerprint(source, root)
    known = [download.sha256 for download in _downloads(source, root)]
    if known and all(known):
        return fingerprint(known)
    files = local_files(source, root, cache)
    digests = _digests(files, cache)
    names = ["/".join([*partition_folders(file, source.path), file.name]) for file in files]
    is_lone_file = names == [files[0].name]
    return fingerprint(digests) if known or is_lone_file else fingerprint(digests, names)


def partition_folders(file: PurePath, address: str) -> list[str]:
    """The folders such as `site=north` just above a file, outermost first, but for those in the source's address."""
    given = PurePath(address).parts
    folders = takewhile(lambda name: "=" in name[1:] and name not in given, reversed(file.parent.parts))
    return list(folders)[::-1]


def local_files(source: Source, root: Path, cache: Path) -> list[Path]:
    """The source's files in the order of their names, downloaded if need be, with checksums checked."""
    if downloads := _downloads(source, root):
        return [_obtain(download, cache, settled=bool(lookup(source.path))) for download in downloads]
    files = _from_store(source.path, cache) if "://" in source.path else _on_disk(source.path, root)
    if source.sha256:
        _require_one_file(source, len(files))
        _verify(files[0], Download(source.path, source.sha256.lower()), cache)
    return files


def data_names(names: Iterable[str]) -> list[str]:
    """Those relative paths that look like data files, in natural order: `day2` comes before `day10`."""
    data = [name for name in sorted(names, key=natural_order) if not _AUXILIARY.search(name)]
    suffixes = {name: PurePosixPath(name).suffix.lower() for name in data}
    # Beside other data, JSON is more often its description.
    wanted = _JSON_SUFFIXES if _DATA_SUFFIXES.isdisjoint(suffixes.values()) else _DATA_SUFFIXES
    # Hive gives the files of a partition no suffix.
    return [name for name, suffix in suffixes.items() if suffix in wanted or (not suffix and "=" in name)]


def natural_order(name: object) -> list[Any]:
    """A sort key that compares runs of digits as numbers."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", str(name)))]


def _downloads(source: Source, root: Path) -> list[Download]:
    pinned = source.sha256.lower() if source.sha256 else None
    if entry := lookup(source.path):
        if (root / source.path).exists():
            raise UserError(
                f"{source.path!r} names both a data set of the catalog and a file or folder here. "
                f"Write ./{source.path} for your own, or rename it."
            )
        if pinned:
            _require_one_file(source, len(entry.files))
            return [Download(entry.files[0].url, pinned)]
        return list(entry.files)
    return [Download(source.path, pinned)] if re.match("(?i)https?://", source.path) else []


def _require_one_file(source: Source, count: int) -> None:
    if count != 1:
        raise UserError(f"sha256 pins one file, and {redacted(source.path)} has {count}. Remove the key.")


def _on_disk(address: str, root: Path) -> list[Path]:
    path = root / Path(address).expanduser()
    if path.is_file():
        return [path]
    if path.is_dir():
        inside = (file.relative_to(path).as_posix() for file in path.rglob("*") if file.is_file())
        if names := data_names(inside):
            return [path / name for name in names]
        raise UserError(f"The folder {address} holds no data file (CSV, text, Excel, Parquet or NumPy).")
    matches = glob.glob(str(Path(address).expanduser()), root_dir=root, recursive=True)  # noqa: PTH207
    if files := [root / match for match in sorted(matches, key=natural_order) if (root / match).is_file()]:
        return files
    if re.search(r"[*?]", address):
        raise UserError(f"No file matches {address}.")
    nearby = [str(Path(address).with_name(file.name)) for file in path.parent.glob("*")]
    nearest = get_close_matches(address, [*nearby, *(entry.name for entry in ENTRIES)], n=1, cutoff=0.75)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise UserError(f"{address} does not exist, and the catalog has no data set of that name.{hint}")


def _obtain(download: Download, cache: Path, settled: bool) -> Path:
    """A mirror's file, else a download. A `settled` or checksummed file is downloaded only once."""
    target = _cached(download.url, cache)
    if mirrored := _mirrored(target.name):
        _verify(mirrored, download, cache, f" The file was taken from NIGHTCAST_MIRROR: {mirrored}.")
        return mirrored
    if download.sha256:
        if target.exists() and _digest(target, cache) == download.sha256:
            return target
    elif settled and _is_intact(target, cache):
        return target
    # A copy that fails its checksum is replaced whatever its ETag says.
    _with_retries(lambda: _download(download.url, target, cache, afresh=bool(download.sha256)), download.url)
    _verify(target, download, cache)
    return target


def _cached(address: str, cache: Path) -> Path:
    name = re.sub(r'[\\/:*?"<>|\0]', "_", unquote(PurePosixPath(redacted(address)).name))[-120:]
    return cache / "downloads" / fingerprint(address) / (name.strip(".") or "download")


def _mirrored(name: str) -> Path | None:
    if not (mirror := os.environ.get("NIGHTCAST_MIRROR")):
        return None
    matches = (file for file in Path(mirror).expanduser().rglob(glob.escape(name)) if file.is_file())
    return min(matches, key=lambda file: (len(file.parts), file), default=None)


def _verify(file: Path, download: Download, cache: Path, origin: str = "") -> None:
    if not download.sha256:
        return
    actual = _digest(file, cache)
    if actual == download.sha256:
        return
    doubt = " That checksum is quoted from a third party and may be wrong." if download.second_hand else ""
    raise UserError(
        f"{redacted(download.url)} has the checksum {actual}, where {download.sha256} was expected.{doubt}"
        f"{origin} If you trust the file, pin it with `sha256: {actual}` in the dataset's source."
    )


def _with_retries(attempt: Callable[[], Any], address: str) -> Any:
    advice = (
        "Check the address and the connection, or put the file in a folder and set NIGHTCAST_MIRROR to it."
    )
    return servers.with_retries(attempt, servers.RETRY_PAUSES, f"fetch {redacted(address)}", advice)


def _download(url: str, target: Path, cache: Path, afresh: bool) -> None:
    with servers.request(url) as response:
        tag = response.headers.get("ETag")
        size = response.headers.get("Content-Length")
        if size and size.isdigit():
            _check_size(int(size), url)
        # A date alone is too coarse to show a rewrite within one second, so only an ETag spares the body.
        version = [tag, response.headers.get("Last-Modified"), size] if tag else None
        if afresh or not _holds(target, version, cache):
            _store(servers.data_in(response), target, version, url, cache)


def _record_of(target: Path) -> Path:
    return target.parent.with_suffix(".json")


def _holds(target: Path, version: Any, cache: Path) -> bool:
    """Whether the target is this version, as it was downloaded."""
    record = _recall(_record_of(target))
    if not version or record.get("version") != version:
        return False
    return "sha256" in record and _is_intact(target, cache)


def _is_intact(target: Path, cache: Path) -> bool:
    """A file that was cached with no record of its checksum passes if it looks like data."""
    if not target.exists():
        return False
    if digest := _recall(_record_of(target)).get("sha256"):
        return _digest(target, cache) == digest
    with target.open("rb") as handle:
        return servers.excuse_in(handle.read(servers.HEAD_BYTES)) is None


def _store(chunks: Iterable[bytes], target: Path, version: Any, address: str, cache: Path) -> None:
    with replacing(target) as draft, draft.open("wb") as handle:
        for chunk in chunks:
            handle.write(chunk)
            _check_size(handle.tell(), address)
    write_json(_record_of(target), {"version": version, "sha256": _digest(target, cache)})


def _check_size(size: int, address: str) -> None:
    if size > MAX_FILE_BYTES:
        raise UserError(f"{redacted(address)} is over the download limit of {MAX_FILE_BYTES:,} bytes.")


def _from_store(address: str, cache: Path) -> list[Path]:
    if mirrored := _mirrored(_cached(address, cache).name):
        return [mirrored]

    def attempt() -> list[Path]:
        with servers.object_store(address) as (store, path):
            return [_copy_object(store, name, address, cache) for name in _objects(store, path)]

    return _with_retries(attempt, address)


def _objects(store: Any, path: str) -> list[str]:
    if store.isfile(path):
        return [path]
    if store.isdir(path):
        folder = path.rstrip("/") + "/"
        names = [folder + name for name in data_names(n.removeprefix(folder) for n in store.find(path))]
    else:
        names = sorted(filter(store.isfile, store.glob(path)), key=natural_order)
    if not names:
        store.info(path)  # the tests above hide a failure of the network, which this raises
        raise FileNotFoundError(path)
    return names


def _copy_object(store: Any, name: str, address: str, cache: Path) -> Path:
    plain = _cached(name, cache / fingerprint(address))
    # Arrow decodes what is quoted here, so no key can name a folder outside the cache.
    folders = [quote(folder, safe="=%") for folder in partition_folders(PurePosixPath(name), address)]
    target = plain.parent.joinpath(*folders, plain.name)
    _check_size(store.size(name) or 0, address)
    if not _holds(target, version := store.ukey(name), cache):
        with store.open(name, "rb") as handle:
            _store(iter(lambda: handle.read(servers.CHUNK_BYTES), b""), target, version, address, cache)
    return target


def _digest(file: Path, cache: Path) -> str:
    return _digests([file], cache)[0]


def _digests(files: list[Path], cache: Path) -> list[str]:
    """The files' checksums, computed again only for those whose size or times have changed."""
    record = cache / "digests" / f"{fingerprint(str(files[0].absolute()))}.json"
    known = _recall(record)
    current = {}
    for file in files:
        try:
            status = file.stat()
            key = f"{file.absolute()}|{status.st_size}|{status.st_mtime_ns}|{status.st_ctime_ns}"
            current[key] = known.get(key) or file_digest(file)
        except OSError as error:
            raise UserError(f"Cannot read {file}: {error.strerror}.") from None
    if current != known:
        write_json(record, current)
    return list(current.values())


def _recall(record: Path) -> dict[str, Any]:
    """A record of the cache, where a lost or damaged one only costs time."""
    try:
        return json.loads(record.read_bytes())
    except (OSError, ValueError):
        return {}
