"""Training on a Dask cluster. Its workers need the package, and no disk, Prefect server or W&B login."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from distributed import Future, KilledWorker, get_worker
from prefect_dask import PrefectDaskClient

from flows import shipping
from pipeline.errors import NightcastError
from pipeline.runner.graph import Stage
from pipeline.runner.run import Run
from pipeline.stages.train import pending_runs

CONNECT_SECONDS = 30
NO_WORKER_SECONDS = 900


class Cluster:
    """Dask gives the training of a worker that dies to another."""

    def __init__(self, run: Run, client: PrefectDaskClient) -> None:
        self.run = run
        self.client = client
        self.datasets: dict[str, Future] = {}
        self.lock = threading.Lock()

    def train(self, stage: Stage, forced: bool) -> None:
        """Put what a train stage has still to do under out/models. One run's failure loses no other."""
        assert stage.dataset and stage.model
        project = self.run.project
        faults = []
        orders = [
            shipping.make_order(project, stage.dataset, stage.model, name, self.run.slots.count, forced)
            for name in pending_runs(project, stage.dataset, stage.model, forced)
        ]
        futures = [
            self.client.submit(_train, order, self._dataset(stage.dataset), pure=False) for order in orders
        ]
        for order, future in zip(orders, futures, strict=True):
            try:
                delivery = self._result(future)
            except NightcastError as fault:
                faults.append(fault)
                continue
            shipping.unpack(project, order, delivery)
            for notice in delivery.notices:
                self.run.listener(stage, notice)
        if faults:
            raise faults[0]

    def _dataset(self, name: str) -> Future:
        """Sent once. As a task's result it can be had again when its worker dies, which scattered data cannot."""
        with self.lock:
            if name not in self.datasets:
                packed = shipping.pack_dataset(self.run.project, name)
                self.datasets[name] = self.client.submit(bytes, packed, pure=False)
            return self.datasets[name]

    def _result(self, future: Future) -> shipping.Delivery:
        try:
            self._wait(future)
            return future.result()
        except NightcastError:
            raise
        except KilledWorker:
            raise NightcastError(
                "every worker that took this training died. It may need more memory."
            ) from None
        except Exception as error:
            raise NightcastError(f"the Dask cluster failed: {error!r}") from None

    def _wait(self, future: Future) -> None:
        staffed = time.monotonic()
        while not future.done():
            if self.run.stopping:
                raise NightcastError("the run was stopped.")
            if self.client.nthreads():
                staffed = time.monotonic()
            elif time.monotonic() - staffed > NO_WORKER_SECONDS:
                raise NightcastError(f"the Dask cluster has had no worker for {NO_WORKER_SECONDS} s.")
            time.sleep(1)


@contextmanager
def connect(run: Run, address: str) -> Iterator[Cluster]:
    try:
        client = PrefectDaskClient(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise NightcastError(f"no Dask scheduler answers at {address}: {error}") from None
    with client:
        yield Cluster(run, client)


def _train(order: shipping.Order, dataset: bytes) -> shipping.Delivery:
    """Dask clears the folder of a worker that died."""
    return shipping.train(order, dataset, get_worker().local_directory)
