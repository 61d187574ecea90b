"""How far a long task is, for someone who waits at a terminal or in a notebook. A log file gets none of it."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from pipeline.notices import log

_FORMAT = "{desc} {bar:20} {n_fmt} of {total_fmt}, {elapsed}"
_BAR_WIDTH = 24
_SECONDS_BETWEEN_STEPS = 0.25


@dataclass(frozen=True)
class Step:
    title: str
    done: int
    total: int
    seconds_left: float

    def __str__(self) -> str:
        bar = "━" * (_BAR_WIDTH * self.done // self.total)
        return f"{self.title} {bar:·<{_BAR_WIDTH}} {self.seconds_left:.0f} s left"


class Progress:
    """Logs a stage's steps a few times a second, for whoever hears its notices to draw."""

    def __init__(self, title: str) -> None:
        self.title = title
        self._logged_at = 0.0
        self._first: tuple[float, int] | None = None

    def step(self, done: int, total: int) -> None:
        now = time.monotonic()
        self._first = self._first or (now, done)
        started_at, done_at_start = self._first
        if now - self._logged_at > _SECONDS_BETWEEN_STEPS and done > done_at_start:
            self._logged_at = now
            seconds_per_step = (now - started_at) / (done - done_at_start)
            log.debug(Step(self.title, done, total, seconds_per_step * (total - done)))


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[..., None]]:
    """Gives a function of how many steps are done, of how many, and optionally of the next one's name."""
    from tqdm import tqdm

    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    with tqdm(desc=title, total=1, leave=False, disable=not is_watched, bar_format=_FORMAT) as bar:

        def show(done: int, total: int, name: str = "") -> None:
            bar.n = done
            bar.total = total
            bar.set_description_str(f"{title} {name}".strip())

        yield show
