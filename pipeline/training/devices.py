"""Choosing the device, the precision and the number of threads, and living within the device's memory."""

import ctypes
import platform
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import Any, Literal, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.torch_version import TorchVersion

from pipeline.cores import cores, default_threads, memory_bytes
from pipeline.errors import UserError
from pipeline.gpus import Gpu, find_gpus
from pipeline.notices import Notice, tell
from pipeline.training.observer import is_out_of_memory

Batch = TypeVar("Batch", Tensor, np.ndarray)
Result = TypeVar("Result")

_CPU_INFO = Path("/proc/cpuinfo")
# A step's peak is about twice what autograd keeps, and four trainings may share the memory.
_ACTIVATIONS_SHARE = 1 / 8
# By glibc's number for each setting of `mallopt`: megabytes during a training, and after it. The latter are
# what glibc comes to by itself once it has freed a large block.
_MALLOC_SETTINGS = {
    -1: (512, 64),  # M_TRIM_THRESHOLD
    -2: (64, 0.125),  # M_TOP_PAD
    -3: (32, 32),  # M_MMAP_THRESHOLD
}


def choose_device(wanted: str) -> torch.device:
    """`auto` takes the first GPU that torch can use, or else the CPU, and warns of any that it passes over."""
    if wanted == "cpu":
        return torch.device("cpu")
    gpus = find_gpus()
    usable = [gpu.device for gpu in gpus if gpu.device]
    faults = list(dict.fromkeys(_fault(gpu) for gpu in gpus if gpu.fault))
    if wanted == "auto":
        device = usable[0] if usable else torch.device("cpu")
        for fault in faults:
            _warn_once(f"{fault} Going on with device {device}.")
        return device
    asked = torch.device(wanted)
    for device in usable:
        if device.type == asked.type and asked.index in (None, device.index):
            return device
    cause = " ".join(faults) or "torch finds no such device here."
    raise UserError(f"device is {wanted}, but {cause} Set `device: auto` to take what there is.")


def diagnose() -> list[Notice]:
    """A notice on each device. One on a fault says what to install."""
    precision = "bfloat16 or float32" if cpu_has_bfloat16() else "float32"
    cpu = Notice.note(f"torch {torch.__version__} can train on {cores()} CPU cores, in {precision}.")
    gpus = [
        Notice.note(f"{gpu.name} is ready as {gpu.device}.") if gpu.device else Notice.fault(_fault(gpu))
        for gpu in find_gpus()
    ]
    return [cpu, *(gpus or [Notice.note("No GPU was found.")])]


def _fault(gpu: Gpu) -> str:
    return f"torch {torch.__version__} cannot use {gpu.name}: {gpu.fault}"


@cache
def _warn_once(text: str) -> None:
    tell(Notice.warning(text))


def choose_precision(
    wanted: str, device: torch.device, gains_on_cpu: bool, is_small: bool = False
) -> torch.dtype:
    """The type that matrix products use in training. Forecasts are always made in float32."""
    # An earlier torch's fused AdamW ignores the loss's scale and its overflows there, and spoils the weights.
    if device.type == "mps" and TorchVersion(torch.__version__) < "2.13.0a0":
        if wanted == "float16":
            raise UserError(
                f"precision float16 on MPS needs torch 2.13, and this is {torch.__version__}. "
                "Upgrade torch, or set `precision: auto`."
            )
        wanted = "float32" if wanted == "auto" else wanted
    if wanted != "auto":
        return getattr(torch, wanted)
    if device.type == "cuda" and is_small:
        return torch.float32
    if device.type == "cuda":
        return torch.bfloat16 if torch.cuda.is_bf16_supported(including_emulation=False) else torch.float16
    if device.type == "mps":
        return torch.float16
    return torch.bfloat16 if gains_on_cpu and cpu_has_bfloat16() else torch.float32


def cpu_has_bfloat16() -> bool:
    """Without these instructions bfloat16 is emulated, and slower than float32."""
    if hasattr(torch.cpu, "get_capabilities"):
        flags = {name for name, there in torch.cpu.get_capabilities().items() if there}
    else:  # An older torch cannot say, and Linux can.
        flags = set(_CPU_INFO.read_text().split()) if _CPU_INFO.exists() else set()
    return bool(flags & {"avx512_bf16", "amx_tile"})


def activation_bytes(wanted: float | Literal["auto"], device: torch.device) -> int:
    """What `memory_gb` comes to. It follows the whole memory and not what is free, so that a run repeats."""
    if wanted != "auto":
        return int(wanted * 2**30)
    if device.type == "cuda":
        return int(_ACTIVATIONS_SHARE * torch.cuda.get_device_properties(device).total_memory)
    return min(2**30, int(_ACTIVATIONS_SHARE * memory_bytes()))


def seed(number: int, device: torch.device) -> None:
    """Seed the generators that `reproducibly` gives back. `torch.manual_seed` would reseed every GPU's too."""
    torch.default_generator.manual_seed(number)
    if device.type != "cpu":
        torch.get_device_module(device).manual_seed(number)


@contextmanager
def reproducibly(device: torch.device, threads: int | None) -> Iterator[None]:
    """Fix the thread count and use TF32 on CUDA, then give the caller's torch settings and seed back."""
    with ExitStack() as undo:
        undo.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(threads or default_threads())
        _fix_float32(undo, device)
        if device.type == "cpu":
            undo.enter_context(torch.random.fork_rng(devices=[]))
            _keep_freed_memory(undo)
        else:
            undo.enter_context(torch.random.fork_rng(devices=[device], device_type=device.type))
        if device.type == "cuda":
            # torch asks the current device whether it has bfloat16, whichever device holds the tensors.
            undo.enter_context(torch.cuda.device(device))
            for flag, value in (("deterministic", True), ("benchmark", False)):
                undo.callback(setattr, torch.backends.cudnn, flag, getattr(torch.backends.cudnn, flag))
                setattr(torch.backends.cudnn, flag, value)
            # cuDNN's attention compiles anew for each shape, and with a mask its gradients can be NaN.
            undo.callback(torch.backends.cuda.enable_cudnn_sdp, torch.backends.cuda.cudnn_sdp_enabled())
            torch.backends.cuda.enable_cudnn_sdp(False)
        yield


def _keep_freed_memory(undo: ExitStack) -> None:
    """glibc would give each step's activations back to the system, and the next step would fault them in again."""
    if platform.libc_ver()[0] != "glibc":
        return
    mallopt = ctypes.CDLL(None).mallopt
    for setting, (during, after) in _MALLOC_SETTINGS.items():
        mallopt(setting, int(during * 2**20))
        undo.callback(mallopt, setting, int(after * 2**20))


def _fix_float32(undo: ExitStack, device: torch.device) -> None:
    """Float32 products are exact on the CPU and TF32 on CUDA, whatever the caller has chosen."""
    backends: Any = torch.backends
    if not hasattr(backends, "fp32_precision"):
        undo.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
        torch.set_float32_matmul_precision("high" if device.type == "cuda" else "highest")
        return
    # Once a caller has set any `fp32_precision`, reading the older switches above raises.
    wanted = [(kind, "ieee") for kind in (backends.mkldnn.matmul, backends.mkldnn.conv, backends.mkldnn.rnn)]
    if device.type == "cuda":
        wanted.append((backends.cuda.matmul, "tf32"))
    for operation, precision in wanted:
        undo.callback(_restore_float32, operation, operation.fp32_precision)
        operation.fp32_precision = precision


def _restore_float32(operation: Any, precision: str) -> None:
    """What was read may have been inherited from the backend, and should then go on following it."""
    operation.fp32_precision = "none"
    if operation.fp32_precision != precision:
        operation.fp32_precision = precision


def halving_until_it_fits(attempt: Callable[[int], Result], size: int) -> tuple[Result, int]:
    """`attempt(size)` at the first of size, size / 2, ... that has the memory, and that size.

    If a size of 1 runs out of memory too, that error is raised.
    """
    while True:
        try:
            return attempt(size), size
        except (RuntimeError, MemoryError) as error:
            if size <= 1 or not is_out_of_memory(error):
                raise
        # Only here, past the handler, has the traceback let go of the failed attempt's tensors.
        size = (size + 1) // 2
        if torch.cuda.is_initialized():
            torch.cuda.empty_cache()
        elif torch.backends.mps.is_available():
            torch.mps.empty_cache()


def in_parts_that_fit(work: Callable[[Batch], Result], batch: Batch) -> list[Result]:
    """`[work(batch)]`, or if that runs out of memory, `work` of each of its consecutive parts that do not."""

    def attempt(size: int) -> list[Result]:
        return [work(batch[start : start + size]) for start in range(0, max(len(batch), 1), size)]

    return halving_until_it_fits(attempt, max(len(batch), 1))[0]
