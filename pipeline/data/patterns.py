"""Picking variables by name or by a pattern such as `*/temp`."""

from fnmatch import fnmatchcase

from pipeline.errors import UserError, suggestion


def positions(wanted: list[str], names: list[str], where: str) -> list[int]:
    """Where the wanted variables are in `names`. An exact name wins over its reading as a pattern."""
    found: list[int] = []
    for pattern in wanted:
        matches = [i for i, name in enumerate(names) if name == pattern]
        matches = matches or [i for i, name in enumerate(names) if fnmatchcase(name, pattern)]
        if not matches:
            raise UserError(f"{where}: no variable matches {pattern!r}. {suggestion(pattern, names)}")
        found += matches
    return list(dict.fromkeys(found))
