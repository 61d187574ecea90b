"""Running a database's work under a time limit, and cancelling it on the server when nobody waits for it."""

import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from types import FrameType
from typing import TypeVar

CANCEL_SECONDS = 5.0
"""How long cancelled work gets to end. After that it is left behind, as when its server has frozen."""

Result = TypeVar("Result")


class OutOfTime(Exception):
    """The work was cancelled."""


class TimeLimit:
    """The limit of one attempt. Once it has connected, the work sets `cancel` to what stops its query."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self.cancel: Callable[[], object] = lambda: None
        self._cancelled = threading.Event()

    def check(self) -> None:
        """For the work to call between statements, where a server has nothing to cancel."""
        if self._cancelled.is_set():
            raise OutOfTime

    def run(self, work: Callable[[], Result]) -> Result:
        """The work's result, or `OutOfTime`. Ctrl-C and SIGTERM cancel the work too.

        A driver that waits for its server cannot be interrupted, so the work gets a thread of its own.
        """
        outcome = _in_background(work)
        try:
            with _before_termination(lambda: self._stop(outcome)):
                if not wait([outcome], min(self.seconds, threading.TIMEOUT_MAX)).done:
                    raise OutOfTime
        except BaseException:
            self._stop(outcome)
            raise
        return outcome.result()

    def _stop(self, outcome: Future[Result]) -> None:
        def cancel_until_it_ends() -> None:
            # A cancellation that arrives just before the query does is lost, so it is repeated.
            for _ in range(10):
                with suppress(Exception):  # the connection may have closed meanwhile
                    self.cancel()
                if wait([outcome], CANCEL_SECONDS / 10).done:
                    return

        self._cancelled.set()
        wait([_in_background(cancel_until_it_ends)], CANCEL_SECONDS)


def _in_background(work: Callable[[], Result]) -> Future[Result]:
    """On a daemon thread: an executor's thread that hangs would keep the process from ending."""
    outcome: Future[Result] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return outcome


@contextmanager
def _before_termination(action: Callable[[], None]) -> Iterator[None]:
    """Do this before SIGTERM ends the process. A program that handles the signal itself keeps its handler."""

    def handle(number: int, frame: FrameType | None) -> None:
        signal.signal(number, signal.SIG_DFL)
        action()
        signal.raise_signal(number)

    on_main_thread = threading.current_thread() is threading.main_thread()
    if not on_main_thread or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
