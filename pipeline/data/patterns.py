"""Picking variables by name or by a pattern such as `*/temp`."""

from fnmatch import fnmatchcase

import numpy as np

from pipeline.errors import UserError, suggestion


def matching(pattern: str, names: list[str], columns: list[str]) -> np.ndarray:
    """(N,): the variables that have this name or column; or if none has, those that it matches as a pattern.

    The last part of a heading on two lines, such as `north/temp`, counts as a column too.
    """
    exact = np.array([pattern in both for both in zip(names, columns, strict=True)])
    if exact.any():
        return exact
    return np.array([fnmatchcase(name, pattern) or name.endswith(f"/{pattern}") for name in names])


def positions(wanted: list[str], names: list[str], where: str) -> list[int]:
    """Where the wanted variables are in `names`. An exact name wins over its reading as a pattern."""
    chosen: list[int] = []
    for pattern in wanted:
        matches = [i for i, name in enumerate(names) if name == pattern]
        matches = matches or [i for i, name in enumerate(names) if fnmatchcase(name, pattern)]
        if not matches:
            raise UserError(f"{where}: no variable matches {pattern!r}. {suggestion(pattern, names)}")
        chosen += matches
    return list(dict.fromkeys(chosen))


def group_positions(
    groups: dict[str, list[str]], names: list[str], where: str
) -> tuple[tuple[int, ...], ...]:
    """Named groups as positions. Variables that no group names form one more."""
    named = [positions(members, names, f"{where}.{group}") for group, members in groups.items()]
    counts = np.bincount([position for group in named for position in group], minlength=len(names))
    if (counts > 1).any():
        raise UserError(f"{where}: {names[counts.argmax()]!r} is in more than one group.")
    rest = np.flatnonzero(counts == 0).tolist()
    return tuple(tuple(group) for group in [*named, rest] if group)
