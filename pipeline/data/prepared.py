"""Data ready for a network: standardised series, their splits, and an index of windows."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from safetensors.numpy import load_file, save

from pipeline.clock.steps import season_of
from pipeline.config.dataset import Problem, Split
from pipeline.data import splits
from pipeline.data.blocks import in_order
from pipeline.data.patterns import positions
from pipeline.data.profiles import mean_profiles
from pipeline.data.scaling import Scaler, numbers
from pipeline.data.table import Table
from pipeline.errors import UserError, listing


@dataclass(frozen=True)
class Prepared:
    """A window is a view of `table`: rows [origin - L, origin) in, rows [origin, origin + H) out."""

    table: Table
    """Standardised and filled."""
    observed: np.ndarray
    scaler: Scaler
    edges: np.ndarray
    windows: pd.DataFrame
    profiles: dict[str, np.ndarray]
    targets: list[str]
    season: int
    last_step_only: bool
    mape: bool
    inputs: np.ndarray | None = None
    """(T, G, K + P): what `WithInputs` reads, for a network that has it."""

    @property
    def together(self) -> bool:
        """Whether a window holds all variables side by side. If not, it holds one series."""
        return self.table.kind == "aligned"

    @cached_property
    def scored(self) -> np.ndarray:
        """(T, C): the observed values of the targets."""
        return self.observed & self.table.expand(np.isin(self.table.names, self.targets))

    def origins(self, split: str, horizon: int) -> np.ndarray:
        chosen = (self.windows["split"] == split) & (self.windows["horizon"] == horizon)
        return self.windows["origin"][chosen].to_numpy().copy()

    def with_targets(self, origins: np.ndarray, horizon: int) -> np.ndarray:
        """Those of the windows in which there is something to score."""
        seen = np.r_[0, np.cumsum(self.scored.any(1))]
        return origins[seen[origins + horizon] > seen[origins + (horizon - 1) * self.last_step_only]]

    def rows_before(self, split: str) -> np.ndarray:
        """(T,): which rows come before this split."""
        return _before(self.table, self.edges[:, splits.SPLITS.index(split)])

    def save(self, folder: Path) -> dict[str, Any]:
        """Write the arrays into a folder, and give the rest as JSON holds it."""
        complete = bool(self.observed.all())
        self.table.save(folder / "series.parquet")
        if not complete:
            replace(self.table, values=self.observed, notes=[]).save(folder / "observed.parquet")
        self.windows.to_parquet(folder / "windows.parquet", index=False)
        (folder / "profiles.safetensors").write_bytes(save(self.profiles))
        description = {"complete": complete, "scaler": self.scaler.to_json(), "edges": self.edges.tolist()}
        return description | {key: getattr(self, key) for key in _PLAIN}

    @classmethod
    def load(cls, folder: Path, description: dict[str, Any]) -> "Prepared":
        table = Table.load(folder / "series.parquet")
        if description.get("complete"):
            observed = np.ones(table.values.shape, bool)
        else:
            observed = in_order(Table.load(folder / "observed.parquet").values, "C")
        return cls(
            table=replace(table, values=in_order(table.values, "C")),
            observed=observed,
            scaler=Scaler.from_json(description["scaler"]),
            edges=np.array(description["edges"]),
            windows=pd.read_parquet(folder / "windows.parquet"),
            profiles=dict(sorted(load_file(folder / "profiles.safetensors").items())),
            **{key: description[key] for key in _PLAIN},
        )


_PLAIN = ("targets", "season", "last_step_only", "mape")


def _before(table: Table, edge: np.ndarray) -> np.ndarray:
    return np.arange(len(table.values)) < np.repeat(edge, np.diff(table.bounds))


def standardised(
    table: Table, edges: np.ndarray, targets: list[str], season: int, scaler: Scaler | None = None
) -> Prepared:
    """Scale and fill, with no index of windows. Whatever is fitted here sees the training rows only."""
    scaler = scaler or Scaler.fit(table, _before(table, edges[:, 1]))
    scaled, observed = scaler.standardise(table)
    profiles = mean_profiles(scaled, observed, int(edges[0, 1]), season)
    return Prepared(scaled, observed, scaler, edges, pd.DataFrame(), profiles, targets, season, False, False)


def prepare(table: Table, problem: Problem, name: str) -> Prepared:
    """Cut the table by the problem's split, and standardise it."""
    edges = splits.split_edges(table, problem.split or Split())
    splits.require_windows(table, edges, problem.split_lookback, max(problem.horizons), name)
    targets = table.names
    if problem.targets:
        targets = [
            targets[i] for i in sorted(positions(problem.targets, targets, f"datasets.{name}.targets"))
        ]
    prepared = standardised(table, edges, targets, problem.season or season_of(table.frequency))
    notes = []
    if late := [
        n for n, mean in zip(table.names, numbers(prepared.scaler.mean), strict=True) if mean is None
    ]:
        notes.append(f"No training rows for {listing(late)}: left out of training and of the scores.")
    if isinstance(problem.groups, dict):
        group_positions(problem.groups, table.names, f"datasets.{name}.groups")
    prepared = replace(
        prepared,
        table=replace(prepared.table, notes=notes),
        windows=splits.window_index(table, edges, problem),
        last_step_only=problem.score == "last_step",
        mape=problem.mape,
    )
    for part, split in enumerate(splits.SPLITS):
        if not prepared.scored[_before(table, edges[:, part + 1]) & ~_before(table, edges[:, part])].any():
            raise UserError(
                f"{name} has no observed value of any target in its {split} rows. "
                f"Check the source, or set datasets.{name}.split."
            )
    return prepared


def group_positions(
    groups: dict[str, list[str]], names: list[str], where: str
) -> tuple[tuple[int, ...], ...]:
    """Named groups as positions. Variables that no group names form one more."""
    found = [positions(members, names, f"{where}.{group}") for group, members in groups.items()]
    counts = np.bincount([position for group in found for position in group], minlength=len(names))
    if (counts > 1).any():
        raise UserError(f"{where}: {names[counts.argmax()]!r} is in more than one group.")
    return tuple(tuple(group) for group in [*found, np.flatnonzero(counts == 0).tolist()] if group)
