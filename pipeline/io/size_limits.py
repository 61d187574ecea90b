"""How large a source may be. Each limit is checked before the memory for it is taken."""

from pipeline.errors import UserError

MAX_FILE_BYTES = 4 * 2**30
MAX_CELLS = 250_000_000
MAX_PADDED_CELLS = 1_000_000_000
MAX_VARIABLES = 20_000
MAX_SERIES = 1_000_000
MAX_UNPACKED_BYTES = 2 * 2**30


def check_shape(rows: int, columns: int, what: str) -> None:
    if columns > MAX_VARIABLES:
        raise UserError(
            f"{what} has {columns:,} variables, and the limit is {MAX_VARIABLES:,}. Keep fewer, "
            "or give them in long form."
        )
    _check_cells(rows * columns, f"{what} has {rows:,} rows by {columns:,} columns")


def check_grid(longest: int, variables: int, cells: int, label: str) -> None:
    """`cells` are those of the variables' own periods. A panel pads them all to the rows of the longest."""
    if variables > MAX_SERIES:
        raise UserError(
            f"{label} has {variables:,} variables, counting each column of each id, and the limit is "
            f"{MAX_SERIES:,}. Keep fewer, or check that --id names the series."
        )
    _check_cells(cells, f"On its grid, {label} has {cells:,} cells")
    if longest * variables > MAX_PADDED_CELLS:
        raise UserError(
            f"{label} has {variables:,} variables, and the longest has {longest:,} rows. The limit for their "
            f"product is {MAX_PADDED_CELLS:,}. Shorten the longest series, or give them a dataset of their own."
        )


def _check_cells(cells: int, finding: str) -> None:
    if cells > MAX_CELLS:
        raise UserError(
            f"{finding}, and the limit is {MAX_CELLS:,} cells. Keep a shorter period, a coarser step or fewer columns."
        )


def check_file_size(size: int, what: str) -> None:
    if size > MAX_FILE_BYTES:
        raise UserError(f"{what} has {size:,} bytes, and the limit is {MAX_FILE_BYTES:,}. Keep a part of it.")


def check_unpacked(size: int, what: str) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise UserError(f"{what} unpacks to more than the limit of {MAX_UNPACKED_BYTES:,} bytes.")
