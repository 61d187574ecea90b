"""A deployment's concurrency slot that cannot outlive its run.

Prefect counts the taken slots in its database, but by default keeps their leases in the server's memory. If the
server and a run die together, nothing ever frees the slot. So the run makes its slot decay, which the database
does by itself, and sets the decay back to its start for as long as it lives.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import copy_context
from uuid import UUID

from prefect import get_client, get_run_logger
from prefect.client.schemas.actions import GlobalConcurrencyLimitUpdate
from prefect.client.schemas.responses import GlobalConcurrencyLimitResponse

DECAY_SECONDS = 120
RENEW_SECONDS = 20


def renew_slot(deployment: UUID) -> None:
    """Any update of the limit restarts the decay."""
    with get_client(sync_client=True) as client:
        if limit := client.read_deployment(deployment).global_concurrency_limit:
            update = GlobalConcurrencyLimitUpdate(slot_decay_per_second=1 / DECAY_SECONDS)
            # Ending a dead run frees a slot, even if that has passed to this run by now.
            if not limit.active_slots:
                update.active_slots = 1
            client.update_global_concurrency_limit(limit.name, update)


def is_stuck(limit: GlobalConcurrencyLimitResponse) -> bool:
    """Whether its slots are taken for good: by a run that died before any run had made them decay."""
    return limit.active_slots >= limit.limit and not limit.slot_decay_per_second


def free_slots(deployment: UUID) -> None:
    """For a caller who knows that none of the deployment's runs is alive."""
    with get_client(sync_client=True) as client:
        if limit := client.read_deployment(deployment).global_concurrency_limit:
            client.update_global_concurrency_limit(limit.name, GlobalConcurrencyLimitUpdate(active_slots=0))


@contextmanager
def repeating(*chores: Callable[[], None]) -> Iterator[None]:
    """Do the chores now, and again and again until the block ends. Each one's first fault is logged."""
    ended = threading.Event()
    faulty = set()

    def do_all() -> None:
        for chore in chores:
            try:
                chore()
            except Exception as error:
                if chore not in faulty:
                    get_run_logger().warning("The run goes on, but could not look after its slot: %s", error)
                faulty.add(chore)

    def repeat() -> None:
        while not ended.wait(RENEW_SECONDS):
            do_all()

    do_all()
    thread = threading.Thread(target=copy_context().run, args=[repeat], daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
