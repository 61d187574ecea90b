"""How many stages run side by side, and on which GPU each does."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from pipeline.cores import JOBS_VARIABLE, VISIBLE, cores, gpus
from pipeline.errors import UserError


class Workers:
    """By default one job per GPU, or else two that share the cores."""

    def __init__(self, jobs: int | None) -> None:
        if jobs is not None and jobs < 1:
            raise UserError(f"jobs must be 1 or more, not {jobs}.")
        self.devices = gpus()
        self.count = jobs or len(self.devices) or min(2, cores())
        self.free, self.returned = list(range(self.count)), threading.Condition()

    @contextmanager
    def take(self, gpu: int | None = None) -> Iterator[dict[str, str]]:
        """Wait for a slot, and give the environment variables of a stage that runs in it.

        A stage sees only its slot's GPU. One that names a GPU waits for a slot of that GPU and sees them all, so
        that `device: cuda:1` means what it does under `dvc repro`.
        """
        devices, slots = self.devices, range(self.count)
        suited = [slot for slot in slots if devices and slot % len(devices) == gpu] or slots
        with self.returned:
            self.returned.wait_for(lambda: set(suited) & set(self.free))
            slot = min(set(suited) & set(self.free))
            self.free.remove(slot)
        own = {VISIBLE: devices[slot % len(devices)]} if devices and self.count > 1 and gpu is None else {}
        try:
            yield {JOBS_VARIABLE: str(self.count), **own}
        finally:
            with self.returned:
                self.free.append(slot)
                self.returned.notify_all()
