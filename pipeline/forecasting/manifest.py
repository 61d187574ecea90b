"""Checking a stored bundle without loading it."""

from pathlib import Path
from typing import Any

from pipeline.errors import NightcastError, UserError
from pipeline.files import check_format, file_digest, fingerprint, read_json

FORMAT = 4
MANIFEST = "bundle.json"
WEIGHTS = "weights.safetensors"


class DamagedBundle(NightcastError):
    """A bundle's files are missing or do not match their checksums."""


def sealed(manifest: dict[str, Any]) -> dict[str, Any]:
    """The manifest with an `id`, the hash of all else in it, the weights' checksum included."""
    content = {key: value for key, value in manifest.items() if key != "id"}
    return {"id": fingerprint(content), **content}


def read_manifest(folder: Path) -> dict[str, Any]:
    """The manifest of a bundle that is whole."""

    def damaged(fault: str) -> DamagedBundle:
        return DamagedBundle(f"the model in {folder} is damaged: {fault}.")

    try:
        manifest = read_json(folder / MANIFEST)
        check_format(manifest["format"], FORMAT, str(folder / MANIFEST))
        if sealed(manifest)["id"] != manifest["id"]:
            raise damaged(f"{MANIFEST} does not match its checksum")
        if file_digest(folder / WEIGHTS) != manifest["weights_sha256"]:
            raise damaged(f"{WEIGHTS} does not match its checksum")
    except FileNotFoundError as error:
        raise damaged(f"{Path(error.filename).name} is missing") from None
    except (UserError, DamagedBundle):
        raise
    except (NightcastError, KeyError, TypeError):
        raise damaged(f"{MANIFEST} cannot be read") from None
    return manifest
