"""Predictors as JSON and named arrays. Nothing is pickled."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from safetensors.numpy import save

from pipeline.config.training import RunSpec
from pipeline.predictors.base import Predictor
from pipeline.predictors.table import predictor_class

Arrays = dict[str, np.ndarray]


def packed(predictors: Sequence[Predictor]) -> tuple[list[dict[str, Any]], Arrays]:
    """An entry for each, and their arrays under names that start with its position."""
    entries, arrays = [], Arrays()
    for i, predictor in enumerate(predictors):
        described, own = predictor.state()
        entries.append({"spec": predictor.spec.model_dump(mode="json"), "state": described})
        arrays |= {f"{i}.{name}": cells for name, cells in own.items()}
    return entries, arrays


def unpacked(entries: Sequence[dict[str, Any]], arrays: Arrays) -> list[Predictor]:
    predictors = []
    for i, entry in enumerate(entries):
        spec, prefix = RunSpec.model_validate(entry["spec"]), f"{i}."
        own = {name.removeprefix(prefix): cells for name, cells in arrays.items() if name.startswith(prefix)}
        predictors.append(predictor_class(spec).restore(spec, (entry["state"], own)))
    return predictors


def as_bytes(arrays: Arrays) -> bytes:
    return save({name: np.array(cells, order="C") for name, cells in arrays.items()})
