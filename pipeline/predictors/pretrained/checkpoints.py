"""Finding a pretrained model's weights: in a folder, in the hub's cache, or by a download. They are never copied."""

import os
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from pipeline.files import file_digest
from pipeline.notices import Notice, has_runner, tell
from pipeline.privacy import turn_off_usage_reports
from pipeline.progress import Progress
from pipeline.project import projects_in_use

DEFAULT = "amazon/chronos-2"
DEFAULT_REVISION = "915ec4364a8c2ad819c5cbfaf17fb092943969b0"
FOLDER_VARIABLE = "NIGHTCAST_CHRONOS"
"""Names a folder with a copy of the default checkpoint, which then stands in for the hub. `off` does without it."""
CONFIG = "config.json"
WEIGHTS = "model.safetensors"
_SECONDS_TO_ANSWER = 5
REMEDY = f"To use it without the hub, put {CONFIG} and {WEIGHTS} into a folder, and name that in {FOLDER_VARIABLE}."


class NoWeights(Exception):
    """The checkpoint cannot be had. The message says why, and what to do."""


class TurnedOff(NoWeights):
    """The user does not want it."""


class OtherCheckpoint(NoWeights):
    """The settings name one checkpoint, and the folder in the environment stands in for another."""


class NotDownloaded(NoWeights):
    """The hub's cache lacks it, and no download was tried."""


class Checkpoint(NamedTuple):
    folder: Path
    revision: str | None
    """The hub's commit, if it came from there."""
    sha256: str


def find(name: str, revision: str | None, download: bool = True, sha256: str | None = None) -> Checkpoint:
    """`name` is a folder, which may be relative to the project, or else a name on the Hugging Face hub.

    A model that has been scored gives the `sha256` of its weights, and then no others will do.
    """
    revision = revision or (DEFAULT_REVISION if name == DEFAULT else None)
    checkpoint = _located(name, revision, download, is_scored=sha256 is not None)
    if sha256 not in (None, checkpoint.sha256):
        raise NoWeights(f"the weights in {checkpoint.folder} are not those that it was scored with.")
    return checkpoint


def _located(name: str, revision: str | None, download: bool, is_scored: bool) -> Checkpoint:
    given = Path(name).expanduser()
    places = [given, *(project.root / given for project in projects_in_use())]
    if folder := next((place for place in places if place.is_dir()), None):
        return _in_folder(folder, None)
    if given.is_absolute() or name.startswith(".") or name.count("/") != 1:
        raise NoWeights(f"there is no folder {name}, and that is no name on the hub such as {DEFAULT}.")
    if copy := os.environ.get(FOLDER_VARIABLE):
        if copy == "off":
            raise TurnedOff(f"{FOLDER_VARIABLE} is off.")
        if (name, revision) != (DEFAULT, DEFAULT_REVISION) and not is_scored:
            raise OtherCheckpoint(
                f"{FOLDER_VARIABLE} names a copy of {DEFAULT} at its pinned revision, and the settings ask for "
                f"{name} at {revision or 'its latest'}. Give a folder as `checkpoint`, or unset {FOLDER_VARIABLE}."
            )
        return _in_folder(Path(copy), revision)
    folder = _from_hub(name, revision, download)
    return _in_folder(folder, folder.name)


def _in_folder(folder: Path, revision: str | None) -> Checkpoint:
    if absent := [name for name in (CONFIG, WEIGHTS) if not (folder / name).is_file()]:
        raise NoWeights(f"the folder {folder} has no {' and no '.join(absent)}.")
    status = (folder / WEIGHTS).stat()
    return Checkpoint(folder, revision, _checksum(folder / WEIGHTS, status.st_mtime_ns, status.st_size))


@cache
def _checksum(file: Path, changed: int, size: int) -> str:
    return file_digest(file)


def _from_hub(name: str, revision: str | None, download: bool) -> Path:
    turn_off_usage_reports()
    import huggingface_hub as hub

    cached = [hub.try_to_load_from_cache(name, file, revision=revision) for file in (CONFIG, WEIGHTS)]
    if all(isinstance(path, str) for path in cached):
        return Path(str(cached[0])).parent
    if not download:
        raise NotDownloaded(f"{name} is not downloaded yet.")
    try:
        # One request with no retries, so that a machine with no network goes on within seconds.
        timeout = float(os.environ.get("HF_HUB_ETAG_TIMEOUT", _SECONDS_TO_ANSWER))
        url = hub.hf_hub_url(name, WEIGHTS, revision=revision)
        size = hub.get_hf_file_metadata(url, timeout=timeout).size or 0
        tell(Notice.note(f"Downloading the pretrained model {name} ({size / 1e6:,.0f} MB), once."))
        hub.hf_hub_download(name, CONFIG, revision=revision)
        weights = hub.hf_hub_download(name, WEIGHTS, revision=revision, tqdm_class=_progress_bar(name))
    # The hub's client raises its own errors, those of its HTTP library, and the disk's.
    except Exception as error:
        raise NoWeights(f"{name} could not be downloaded ({type(error).__name__}). {REMEDY}") from None
    return Path(weights).parent


def _progress_bar(name: str) -> Any:
    """The hub's own bar; or under the runner, which owns the terminal, one that reports to it."""
    if not has_runner():
        return None
    from tqdm import tqdm

    progress = Progress(f"downloading {name}")

    class Reported(tqdm):
        def display(self, *_: Any, **__: Any) -> bool:
            progress.step(int(self.n), int(self.total or self.n or 1))
            return True

    return Reported
