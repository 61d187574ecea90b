"""A weighted average of networks on one standardised table."""

from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from safetensors.torch import load

from pipeline.config.training import RunSpec
from pipeline.data.scaling import Scaler
from pipeline.data.table import Table
from pipeline.files import replacing
from pipeline.forecasting.first_format.card import FirstCard
from pipeline.forecasting.manifest import MANIFEST, WEIGHTS, read_manifest
from pipeline.training.member import Member, build_network, shape_from
from pipeline.training.window_errors import Forecasts, Truth
from pipeline.training.windows import WindowSpec


@dataclass(frozen=True)
class FirstBundle:
    """The networks, with the data's description and the bands' widths."""

    model: str
    members: list[tuple[float, Member]]
    data: FirstCard
    widths: np.ndarray
    """(levels, H, C): half-widths of the intervals, in units of a window's spread."""
    val_mse: float
    files: dict[str, bytes]

    @property
    def horizon(self) -> int:
        return self.members[0][1].window.horizon

    @property
    def lookback(self) -> int:
        return max(member.window.lookback for _, member in self.members)

    def on(self, table: Table) -> Forecasts:
        """Forecasts of a table that is standardised with this bundle's scaler."""
        parts = [(weight, member.on(table)) for weight, member in self.members]
        return lambda origins: reduce(np.add, (weight * forecasts(origins) for weight, forecasts in parts))

    def standardised(self, table: Table) -> tuple[Truth, Forecasts, Scaler]:
        """Standardise a conforming table in the user's units, and forecast it on that scale."""
        scaler, unfitted = self.data.scaler_for(table)
        standardised, observed = scaler.standardise(table)
        targets = np.isin(table.names, self.data.targets) & ~unfitted
        truth = Truth(standardised, observed & table.expand(targets), self.horizon)
        if table.kind == "independent" or not unfitted.any():
            return truth, self.on(standardised), scaler
        # In training the network saw such a variable as zeros. It still does, and the last value stands in.
        network = self.on(replace(standardised, values=standardised.values * ~unfitted))
        return truth, lambda origins: np.where(unfitted, truth.last_value(origins), network(origins)), scaler

    def save(self, folder: Path) -> None:
        with replacing(folder) as draft:
            draft.mkdir()
            for name, content in self.files.items():
                (draft / name).write_bytes(content)

    @classmethod
    def load(cls, folder: Path) -> Self:
        manifest, files = (
            read_manifest(folder),
            {name: (folder / name).read_bytes() for name in (MANIFEST, WEIGHTS)},
        )
        tensors = load(files[WEIGHTS])
        with torch.random.fork_rng(devices=[]):
            members = [
                (entry["weight"], _member(entry, tensors, f"{i}."))
                for i, entry in enumerate(manifest["members"])
            ]
        data = FirstCard.from_json(manifest["data"])
        return cls(manifest["model"], members, data, tensors["widths"].numpy(), manifest["val_mse"], files)


def _member(entry: dict[str, Any], tensors: dict[str, torch.Tensor], prefix: str) -> Member:
    spec, shape = RunSpec.model_validate(entry["spec"]), shape_from(entry["shape"])
    network, own = build_network(spec, shape), f"{prefix}network."
    network.load_state_dict({k.removeprefix(own): value for k, value in tensors.items() if k.startswith(own)})
    profile, reversion = (
        tensors[prefix + name].numpy() if prefix + name in tensors else None
        for name in ("profile", "reversion")
    )
    return Member(
        spec, WindowSpec(shape.lookback, shape.horizon, entry["calendar"], profile), network, reversion
    )
