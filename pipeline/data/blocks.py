"""Working through a large array a block at a time, on several cores.

A block's temporaries stay in the processor's cache and reuse the same memory, where those of a whole array
would each be paged in afresh. NumPy, Arrow and hashlib release the GIL, so threads are enough.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Literal, TypeVar

import numpy as np

from pipeline.cores import cores

Item = TypeVar("Item")
Result = TypeVar("Result")

_BLOCK_CELLS = 2**18
_MOST_THREADS = 4


def blocks(length: int, width: int) -> list[slice]:
    """Slices that cover an axis, each of whose entries holds `width` cells. They depend on the shape alone."""
    step = max(_BLOCK_CELLS // max(width, 1), 1)
    return [slice(start, start + step) for start in range(0, max(length, 1), step)]


def in_threads(work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """The results in order, as they become ready. An error cancels the work that has not begun."""
    if len(items) < 2:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(min(cores(), _MOST_THREADS)) as pool:
        yield from pool.map(work, items)


def for_each(work: Callable[[Item], object], items: Sequence[Item]) -> None:
    """Do the work on every item, in threads."""
    list(in_threads(work, items))


def in_order(array: np.ndarray, order: Literal["C", "F"]) -> np.ndarray:
    """A (T, C) array with all its rows in one run (C), or each column in one (F). It is copied only if need be."""
    if array.flags.c_contiguous if order == "C" else array.strides[0] == array.itemsize:
        return array
    copy = np.empty_like(array, order=order)
    for_each(lambda rows: np.copyto(copy[rows], array[rows]), blocks(*array.shape))
    return copy
