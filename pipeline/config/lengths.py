"""Refusing a horizon or a lookback that the data cannot fill, before arrays of that size are made."""

from pipeline.errors import UserError

# Up to these lengths, a few rows may be forecast far ahead, and a window is padded where the rows run out.
ANY_HORIZON = 1_000
ANY_LOOKBACK = 10_000


def too_few_rows(name: str, rows: int, horizon: int) -> UserError:
    return UserError(
        f"{name} has {rows:,} rows, which is too few to forecast {horizon:,} steps ahead. "
        "Use a shorter horizon, or more rows."
    )


def require_rows_for(name: str, rows: int, horizon: int, lookback: int | str) -> None:
    """`rows` are those of the longest series."""
    if horizon > max(rows - 1, ANY_HORIZON):
        raise too_few_rows(name, rows, horizon)
    if isinstance(lookback, int) and lookback > max(rows, ANY_LOOKBACK):
        raise UserError(
            f"{name} has {rows:,} rows, which is too few to look back {lookback:,} steps. "
            "Use a shorter lookback, or `auto`."
        )
