"""A progress bar for someone who waits at a terminal or in a notebook. A log gets none."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_FORMAT = "{desc} {bar:20} {n_fmt} of {total_fmt}, {elapsed}"


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[..., None]]:
    """Gives a function of how many steps are done, of how many, and optionally of the next one's name."""
    from tqdm import tqdm

    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    with tqdm(desc=title, total=1, leave=False, disable=not is_watched, bar_format=_FORMAT) as bar:

        def show(done: int, total: int, name: str = "") -> None:
            bar.n, bar.total = done, total
            bar.set_description_str(f"{title} {name}".strip())

        yield show
