"""The state of a training after an epoch, in one safetensors file."""

import json
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from pipeline.files import replacing

Groups = dict[str, dict[str, Tensor]]


def save_checkpoint(path: Path, groups: Groups, record: dict[str, Any]) -> None:
    tensors = {
        f"{group}/{name}": tensor.detach().cpu().contiguous()
        for group, members in groups.items()
        for name, tensor in members.items()
    }
    with replacing(path) as draft:
        draft.write_bytes(save(tensors, {"record": json.dumps(record)}))


def load_checkpoint(path: Path) -> tuple[Groups, dict[str, Any]] | None:
    """What was saved, or None if the file is absent or damaged, in which case training starts afresh."""
    groups: Groups = {}
    try:
        with safe_open(path, "pt") as file:
            for key in file.keys():  # noqa: SIM118 (not a mapping)
                group, name = key.split("/", 1)
                groups.setdefault(group, {})[name] = file.get_tensor(key).clone()
            return groups, json.loads(file.metadata()["record"])
    except (FileNotFoundError, SafetensorError):
        return None
