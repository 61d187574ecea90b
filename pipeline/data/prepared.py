"""Data ready to train on: standardised series, their splits, and an index of windows."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from safetensors.numpy import load_file, save

from pipeline.config.dataset import Problem
from pipeline.data import splits
from pipeline.data.blocks import in_order
from pipeline.data.clock import season_of
from pipeline.data.patterns import positions
from pipeline.data.profiles import mean_profiles
from pipeline.data.ranges import masking_limits
from pipeline.data.scaling import Scaler, numbers
from pipeline.data.table import Table
from pipeline.errors import UserError, listing
from pipeline.files import fingerprint, read_json, replacing, write_json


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
    limits: dict[str, list[float | None]]
    """Bounds by variable outside which validation masks a value. Fresh rows get the same treatment."""
    fingerprint: str
    """Of the data before scaling."""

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

    def save(self, folder: Path) -> None:
        description = {
            "scaler": self.scaler.to_json(),
            "edges": self.edges.tolist(),
            **{key: getattr(self, key) for key in _PLAIN},
        }
        complete = bool(self.observed.all())
        with replacing(folder) as draft:
            self.table.save(draft / "series.parquet")
            if not complete:
                replace(self.table, values=self.observed, notes=[]).save(draft / "observed.parquet")
            self.windows.to_parquet(draft / "windows.parquet", index=False)
            (draft / "profiles.safetensors").write_bytes(save(self.profiles))
            # The key leaves out the windows, so that a new horizon makes no trained model stale.
            key = fingerprint(description, [(n, p.tobytes().hex()) for n, p in self.profiles.items()])
            write_json(draft / "prepared.json", {"key": key, "complete": complete, **description})

    @classmethod
    def load(cls, folder: Path) -> "Prepared":
        description = read_json(folder / "prepared.json")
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


_PLAIN = ("targets", "season", "last_step_only", "mape", "limits", "fingerprint")


def _before(table: Table, edge: np.ndarray) -> np.ndarray:
    return np.arange(len(table.values)) < np.repeat(edge, np.diff(table.bounds))


def prepare(table: Table, problem: Problem, name: str) -> Prepared:
    """Split, scale and fill. Whatever is fitted here sees the training rows only."""
    edges = splits.split_edges(table, problem.split)
    splits.require_windows(table, edges, problem.lookback, max(problem.horizons), name)
    season = problem.season or season_of(table.frequency)
    with ThreadPoolExecutor(1) as pool:
        hashed = pool.submit(table.fingerprint)  # a hash cannot be split, so it runs beside the rest
        scaler = Scaler.fit(table, _before(table, edges[:, 1]))
        standardised, observed = scaler.standardise(table)
        profiles = mean_profiles(standardised, observed, int(edges[0, 1]), season)
    notes = []
    if late := [n for n, mean in zip(table.names, numbers(scaler.mean), strict=True) if mean is None]:
        notes.append(f"No training rows for {listing(late)}: left out of training and of the scores.")
    wanted = range(len(table.names))
    chosen = (
        positions(problem.targets, table.names, f"datasets.{name}.targets") if problem.targets else wanted
    )
    if isinstance(problem.groups, dict):
        group_positions(problem.groups, table.names, f"datasets.{name}.groups")
    prepared = Prepared(
        table=replace(standardised, notes=notes),
        observed=observed,
        scaler=scaler,
        edges=edges,
        windows=splits.window_index(table, edges, problem),
        profiles=profiles,
        targets=[table.names[i] for i in sorted(chosen)],
        season=season,
        last_step_only=problem.score == "last_step",
        mape=problem.mape,
        limits=masking_limits(problem.validation, table.names),
        fingerprint=hashed.result(),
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
