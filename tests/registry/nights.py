"""Nights of a registry, with bundles that have checksums and no model."""

from pathlib import Path
from tempfile import TemporaryDirectory

from pipeline.files import file_digest, write_json
from pipeline.forecasting.manifest import sealed


def write_bundle(folder, number, horizon=6):
    """Of format 1, which every release opens."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "weights.safetensors").write_text(f"weights {number}")
    data = {"fingerprint": f"rows{number}", "trained_until": [50 + number], "seen_until": [7, 100 + number]}
    manifest = {"format": 1, "model": "naive", "horizon": horizon, "val_mse": 1.0, "recipe": {"naive": 1.0}}
    manifest |= {"data": data, "weights_sha256": file_digest(folder / "weights.safetensors")}
    write_json(folder / "bundle.json", sealed(manifest))
    return folder


def night(store, keep=10):
    """Stage a new version, and promote it unless there is a hold."""
    with TemporaryDirectory() as folder, store.changing() as index:
        bundle = write_bundle(Path(folder), index.next_version, store.horizon)
        version = index.aliases["staging"] = store.register(index, bundle, {})["version"]
        if index.hold:
            event = index.record("stage", version, "Held.", case=str(version))
        else:
            previous = index.put_in_production(version)
            event = index.record("promote", version, "Refitted.", previous=previous, case=str(version))
        index.prune(keep)
    return event
