"""How large a source may be. Each limit is checked before the memory for it is taken."""

from pipeline.errors import UserError

MAX_FILE_BYTES = 4 * 2**30
MAX_CELLS = 250_000_000
MAX_VARIABLES = 20_000
MAX_SERIES = 1_000_000
MAX_UNPACKED_BYTES = 2 * 2**30


def check_shape(rows: int, columns: int, what: str) -> None:
    if columns > MAX_VARIABLES:
        raise UserError(
            f"{what} has {columns:,} variables, and the limit is {MAX_VARIABLES:,}. Keep fewer, "
            "or give them in long form."
        )
    _check_cells(rows, columns, what)


def check_grid(rows: int, variables: int, label: str) -> None:
    if variables > MAX_SERIES:
        raise UserError(
            f"{label} has {variables:,} variables, counting each column of each id, and the limit is "
            f"{MAX_SERIES:,}. Keep fewer, or check that --id names the series."
        )
    _check_cells(rows, variables, f"On its grid, {label}")


def _check_cells(rows: int, columns: int, what: str) -> None:
    if rows * columns > MAX_CELLS:
        raise UserError(
            f"{what} has {rows:,} rows by {columns:,} columns, and the limit is {MAX_CELLS:,} cells. "
            "Keep a shorter period, a coarser step or fewer columns."
        )


def check_file_size(size: int, what: str) -> None:
    if size > MAX_FILE_BYTES:
        raise UserError(f"{what} has {size:,} bytes, and the limit is {MAX_FILE_BYTES:,}. Keep a part of it.")


def check_unpacked(size: int, what: str) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise UserError(f"{what} unpacks to more than the limit of {MAX_UNPACKED_BYTES:,} bytes.")
