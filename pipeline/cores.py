"""The machine's cores, memory and GPUs, and how trainings share them."""

import math
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

JOBS_VARIABLE = "NIGHTCAST_JOBS"
VISIBLE = "CUDA_VISIBLE_DEVICES"
_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
_BYTES_PER_JOB = 4 * 2**30
_MOST_JOBS_PER_GPU = 4


def cores() -> int:
    """How many this process may use. A container sees all of its node's, and is held to a quota."""
    seen = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([seen, *_cpu_quotas()])


def memory_bytes() -> int:
    """The machine's memory, or a container's limit."""
    import psutil

    limits = [*_limits("", "memory.max"), *_limits("memory", "memory.limit_in_bytes")]
    return min([psutil.virtual_memory().total, *(limit for (limit,) in limits)])


@cache
def _cpu_quotas() -> list[int]:
    quotas = [*_limits("", "cpu.max"), *_limits("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")]
    return [math.ceil(quota / period) for quota, period in quotas]


def _limits(controller: str, *files: str) -> Iterator[list[int]]:
    """The numbers in these files, for this process's cgroup and each above it that sets a limit.

    Version 1 of cgroups has a tree for each controller. Version 2 has one, whose controller has no name.
    """
    lines = _MEMBERSHIP.read_text().splitlines() if _MEMBERSHIP.exists() else []
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if controller not in controllers.split(","):
            continue
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):  # No limit is written as `max`, or as -1.
                texts = [(_CGROUPS / controller / folder / file).read_text() for file in files]
                numbers = [int(word) for text in texts for word in text.split()]
                if min(numbers) > 0:
                    yield numbers


def default_threads() -> int:
    """Half of the cores, or less when more than two stages run side by side.

    The thread count sets the order of floating-point sums. Giving one job the same share as two keeps
    `dvc repro`, `nightcast run` and the flows equal to the last digit.
    """
    return max(1, cores() // max(2, int(os.environ.get(JOBS_VARIABLE, "1"))))


def lightgbm_threads(wanted: int | None) -> int:
    """On macOS, torch and LightGBM each load their own OpenMP, and with several threads the two can crash."""
    return 1 if sys.platform == "darwin" else wanted or default_threads()


def gpus() -> list[str]:
    """The CUDA devices that the driver offers this process, found without the seconds that importing torch takes."""
    if VISIBLE in os.environ:
        return [name for name in os.environ[VISIBLE].split(",") if name.strip() not in ("", "-1")]
    try:
        listed = subprocess.run(["nvidia-smi", "-L"], capture_output=True, text=True, timeout=30).stdout
    except (OSError, subprocess.TimeoutExpired):
        return []
    return [str(i) for i in range(sum(line.startswith("GPU ") for line in listed.splitlines()))]


def has_gpu(device: str) -> bool:
    """Whether a `device` setting comes to a CUDA device here, as `choose_device` will decide."""
    return device.startswith("cuda") or (device == "auto" and bool(_usable_gpu_memory()))


def default_jobs() -> int:
    """Two stages side by side; or with GPUs, up to four on each, as their memory and the cores allow.

    A small model leaves its GPU idle while it starts, prepares its windows and is scored.
    """
    memories = _usable_gpu_memory()
    if not memories:
        return min(2, cores())
    each = min(_MOST_JOBS_PER_GPU, min(memories) // _BYTES_PER_JOB, cores() // len(memories))
    return len(memories) * max(each, 1)


def _usable_gpu_memory() -> list[int]:
    """The bytes of each CUDA device that torch can use. It is imported only if there is a driver to ask it about."""
    if not (gpus() or Path("/dev/kfd").exists()):
        return []
    import torch

    from pipeline.gpus import find_gpus

    devices = [gpu.device for gpu in find_gpus() if gpu.device and gpu.device.type == "cuda"]
    return [torch.cuda.get_device_properties(device).total_memory for device in devices]
