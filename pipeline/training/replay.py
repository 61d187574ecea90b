"""A whole training step as one CUDA graph.

The networks are small, so an eager step on a GPU is mostly the host launching hundreds of kernels. A graph records
them once, and launches them all with one call.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache

import torch
from torch import Tensor, nn

from pipeline.notices import Notice, tell

# Some gradients are summed in no fixed order, so two runs of a step in bfloat16 differ by up to about 1%.
_TOLERANCE = 0.05


def adamw(weights: Sequence[Tensor], weight_decay: float) -> torch.optim.AdamW:
    """On CUDA its rate is a tensor, since a graph would keep a plain number for good."""
    optimiser = torch.optim.AdamW(weights, weight_decay=weight_decay, fused=True)
    if weights[0].is_cuda:
        optimiser.param_groups[0]["lr"] = torch.zeros((), device=weights[0].device)
    return optimiser


def set_rate(optimiser: torch.optim.Optimizer, rate: float) -> None:
    (group,) = optimiser.param_groups
    if isinstance(group["lr"], Tensor):
        group["lr"].fill_(rate)
    else:
        group["lr"] = rate


class ReplayedStep:
    """Calls `step`, which trains `modules` on a batch of indices and gives the loss.

    On CUDA the first call is eager, and makes the optimiser's state. The second is recorded, and its replay is
    checked against an eager step from the same state. Batches of another size, such as an epoch's last, stay eager.
    """

    def __init__(
        self,
        step: Callable[[Tensor], Tensor],
        modules: Sequence[nn.Module],
        optimiser: torch.optim.Optimizer,
        scaler: torch.amp.GradScaler | None = None,
    ) -> None:
        self._step = step
        self._modules = modules
        self._optimiser = optimiser
        self._scaler = scaler or torch.amp.GradScaler(enabled=False)
        self._batch: Tensor | None = None
        """Where the graph reads its batch."""
        self._loss = torch.empty(0)
        """Where it writes its loss."""
        self._has_tried = False
        self.graph: torch.cuda.CUDAGraph | None = None

    def __call__(self, batch: Tensor) -> Tensor:
        if not batch.is_cuda:
            return self._step(batch)
        if self._batch is None:
            self._batch = batch.clone()
            return self._step(batch)
        if batch.shape != self._batch.shape:
            return self._step(batch)
        self._batch.copy_(batch)
        if not self._has_tried:
            self._has_tried = True
            return self._record(self._batch)
        if self.graph is None:
            return self._step(batch)
        self.graph.replay()
        return self._loss.clone()

    def _record(self, batch: Tensor) -> Tensor:
        """Take one step, and keep its graph if that does what the eager step does."""
        start = self._snapshot(batch.device)
        try:
            # The eager step also makes what the libraries keep for each stream, which a graph must not own.
            with _on_side_stream(batch.device):
                expected = start.changes(self._step(batch))
                start.restore()
                graph = self._capture(batch)
            start.restore()
            graph.replay()
            if all(map(_agree, start.changes(self._loss), expected)):
                self.graph = graph
                return self._loss.clone()
            reason = "its replay differs from an eager step"
        except RuntimeError as error:
            reason = str(error).partition("\n")[0].rstrip(".")
        tell(Notice.note(f"the training step cannot run as a CUDA graph ({reason}); going on without one"))
        start.restore()
        return self._step(batch)

    def _capture(self, batch: Tensor) -> torch.cuda.CUDAGraph:
        self._optimiser.zero_grad()
        torch.cuda.empty_cache()  # A graph has memory of its own, and cannot use what eager steps have freed.
        graph = torch.cuda.CUDAGraph()
        (group,) = self._optimiser.param_groups
        # Fused AdamW is the same either way, but torch warns of each eager step while this is set.
        group["capturable"] = True
        try:
            with _capturing(graph), _refusing_to_wait():
                self._loss = self._step(batch)
        finally:
            group["capturable"] = False
        return graph

    def _snapshot(self, device: torch.device) -> "_Snapshot":
        weights = [tensor for module in self._modules for tensor in module.state_dict().values()]
        states = self._optimiser.state.values()
        moments = [state["exp_avg"] for state in states]
        others = [tensor for state in states for name, tensor in state.items() if name != "exp_avg"]
        return _Snapshot([weights, moments, others], self._scaler, device)


class _Snapshot:
    """All that a step changes, as it is now."""

    def __init__(
        self, groups: list[list[Tensor]], scaler: torch.amp.GradScaler, device: torch.device
    ) -> None:
        self._groups = groups
        self._copies = [[tensor.clone() for tensor in group] for group in groups]
        self._scaler = scaler
        self._scale = scaler.state_dict()
        self._device = device
        self._random = torch.cuda.get_rng_state(device)

    def restore(self) -> None:
        for group, copies in zip(self._groups, self._copies, strict=True):
            if group:
                torch._foreach_copy_(group, copies)
        self._scaler.load_state_dict(self._scale)
        torch.cuda.set_rng_state(self._random, self._device)

    def changes(self, loss: Tensor) -> list[Tensor]:
        """A step's loss, and how far it has moved each group."""
        pairs = zip(self._groups, self._copies, strict=True)
        return [loss.clone(), *(_joined(group) - _joined(copies) for group, copies in pairs if group)]


def _joined(tensors: list[Tensor]) -> Tensor:
    return torch.cat([tensor.flatten() for tensor in tensors]).float()


def _agree(replayed: Tensor, eager: Tensor) -> bool:
    """A training that diverges does so either way, which is no fault of the graph."""
    replayed = replayed.nan_to_num(0, 0, 0)
    eager = eager.nan_to_num(0, 0, 0)
    return bool((replayed - eager).norm() <= _TOLERANCE * eager.norm())


@cache
def _side_stream(device: torch.device) -> torch.cuda.Stream:
    """CUDA cannot record the default stream. cuBLAS keeps a workspace for each other one, so all share this."""
    return torch.cuda.Stream(device)


@contextmanager
def _on_side_stream(device: torch.device) -> Iterator[None]:
    torch.cuda.synchronize(device)
    try:
        with torch.cuda.stream(_side_stream(device)):
            yield
    finally:
        torch.cuda.synchronize(device)


@contextmanager
def _capturing(graph: torch.cuda.CUDAGraph) -> Iterator[None]:
    pool = torch.cuda.graph_pool_handle()
    graph.capture_begin(pool, capture_error_mode="thread_local")
    try:
        yield
    finally:
        try:
            graph.capture_end()
        except RuntimeError:
            _leave_broken_capture(pool)
            raise


def _leave_broken_capture(pool: tuple[int, int]) -> None:
    """If CUDA has given a capture up, torch's allocator and generator believe that it still goes on."""
    with suppress(RuntimeError):
        torch._C._cuda_endAllocateToPool(torch.cuda.current_device(), pool)
    graph = torch.cuda.CUDAGraph()
    graph.capture_begin(capture_error_mode="thread_local")
    torch.zeros(1, device="cuda")
    graph.capture_end()


@contextmanager
def _refusing_to_wait() -> Iterator[None]:
    """A wait for the device then raises before it reaches CUDA, which would give the whole capture up."""
    before = torch.cuda.get_sync_debug_mode()
    with warnings.catch_warnings(action="ignore"):  # torch calls the mode a prototype.
        torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode(before)
