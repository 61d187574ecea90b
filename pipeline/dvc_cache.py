"""Which files of DVC's cache nothing needs any more.

`dvc gc` is not asked, since it overlooks stashes and the index, and removes a user's own data and other
projects' alike. A file goes only if this project's stages made it, and no lock file that git can reach names it.
"""

import json
import re
import subprocess
from collections.abc import Iterable
from pathlib import Path

from pipeline.errors import NightcastError
from pipeline.files import fingerprint, write_text
from pipeline.project import Project

_HASH = re.compile(rb"\b[0-9a-f]{32}(?:\.dir)?")
_OUR_OUTPUT = re.compile(
    r"path:\s+(?:data/(?:ingested|validated|prepared)/\S+|out/report\.html"
    r"|out/(?:plan|models|evaluation|metrics|plots|charts|decisions|forecasts|monitoring)(?:/\S+)?)"
    r"\s+hash: md5\s+md5: '?([0-9a-f]{32}(?:\.dir)?)"
)
_LOCK_FILES = (":(top)*dvc.lock", ":(top)*.dvc")
_GUESTS = "nightcast-projects"


def note_results(project: Project) -> None:
    """Add the outputs in dvc.lock to the list of what this project has put in the cache."""
    if project.dvc_lock.exists():
        known = made_here(project)
        listed = set(_OUR_OUTPUT.findall(project.dvc_lock.read_text(encoding="utf-8", errors="replace")))
        if listed - known:
            _write_list(project, known | listed)


def made_here(project: Project) -> set[str]:
    return set(project.cached.read_text(encoding="utf-8").split()) if project.cached.exists() else set()


def forget_removed(project: Project, cache: Path) -> None:
    """Keep that list as short as the cache."""
    known = made_here(project)
    if (present := {name for name in known if _path(cache, name).exists()}) != known:
        _write_list(project, present)


def _write_list(project: Project, names: set[str]) -> None:
    write_text(project.cached, "".join(f"{name}\n" for name in sorted(names)))


def is_own(project: Project, cache: Path) -> bool:
    return cache.resolve() == project.root.resolve() / ".dvc/cache"


def sign_in(project: Project, cache: Path) -> None:
    """Tell the project whose cache this may be that another one uses it."""
    file = cache / _GUESTS / fingerprint(str(project.root))
    if not is_own(project, cache) and not file.exists():
        write_text(file, str(project.root))


def unneeded(project: Project, cache: Path) -> tuple[list[Path], list[Path]]:
    """The files that nothing needs: those made here, and those of unknown origin with their run-cache entries."""
    needed = _with_contents(cache, {name for root in _users(project, cache) for name in _mentioned(root)})
    ours = _with_contents(cache, made_here(project))
    files = {file.parent.name + file.name: file for file in cache.glob("files/md5/??/*")}
    # A folder's listing goes last, so that after a kill it still vouches for the files that are left.
    names = sorted(filter(_is_hash, files.keys() - needed), key=lambda name: (name.endswith(".dir"), name))
    runs = [run for run in cache.glob("runs/??/*/*") if _hashes(run.read_bytes()) & set(names)]
    made = [files[name] for name in names if name in ours]
    unknown = [files[name] for name in names if name not in ours]
    return made, runs + unknown


def _users(project: Project, cache: Path) -> list[Path]:
    roots = [project.root]
    for file in sorted(cache.glob(f"{_GUESTS}/[0-9a-f]*")):
        roots.append(Path(file.read_text(encoding="utf-8")))
        if not roots[-1].is_dir():
            raise NightcastError(
                f"the project in {roots[-1]} has used it. If that is gone for good, delete {file}."
            )
    return roots


def _mentioned(root: Path) -> set[str]:
    """Every hash in the lock files of a repository: in its folder, its index, and all that git can reach.

    That covers branches, tags, stashes, DVC's experiments whether queued or run, and the reflog.
    """
    everything = ("--all", "--reflog", "--indexed-objects", "--full-history", "--sparse")
    objects = _git(root, "rev-list", "--objects", *everything, "--", *_LOCK_FILES).splitlines()
    blobs = [line.split()[0] for line in objects if line.endswith((b"dvc.lock", b".dvc"))]
    names: set[str] = set()
    for first in range(0, len(blobs), 100):
        names |= _hashes(
            _git(root, "cat-file", "--batch", given=b"\n".join(blobs[first : first + 100]) + b"\n")
        )
    listed = _git(root, "ls-files", "-z", "--cached", "--others", "--exclude-standard", "--", *_LOCK_FILES)
    files = [root / name.decode(errors="surrogateescape") for name in listed.split(b"\0") if name]
    # Experiments that are under way in a temporary folder use this cache too.
    for file in [*files, root / "dvc.lock", *root.glob(".dvc/tmp/exps/**/dvc.lock")]:
        if file.is_file():
            names |= _hashes(file.read_bytes())
    return names


def _git(root: Path, *arguments: str, given: bytes = b"") -> bytes:
    try:
        result = subprocess.run(["git", *arguments], cwd=root, input=given, capture_output=True)
    except FileNotFoundError:
        raise NightcastError("git is not installed, and only git can say what commits need.") from None
    if result.returncode:
        raise NightcastError(
            f"git cannot say what {root} needs: {result.stderr.decode(errors='replace').strip()}"
        )
    return result.stdout


def _with_contents(cache: Path, names: Iterable[str]) -> set[str]:
    """These, and the files of those that are folders."""
    hashes = set(names)
    for listing in [_path(cache, name) for name in hashes if name.endswith(".dir")]:
        if listing.exists():
            try:
                hashes |= {entry["md5"] for entry in json.loads(listing.read_bytes())}
            except (ValueError, KeyError, TypeError):
                raise NightcastError(
                    f"{listing} is damaged, so what it needs is unknown. Delete it."
                ) from None
    return hashes


def _hashes(text: bytes) -> set[str]:
    return {name.decode() for name in _HASH.findall(text)}


def _is_hash(name: str) -> bool:
    return bool(_HASH.fullmatch(name.encode()))


def _path(cache: Path, name: str) -> Path:
    return cache / "files/md5" / name[:2] / name[2:]
