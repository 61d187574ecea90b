"""The machine's cores and GPUs, and how trainings share them."""

import os
import subprocess
import sys

JOBS_VARIABLE = "NIGHTCAST_JOBS"
VISIBLE = "CUDA_VISIBLE_DEVICES"


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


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
    """The CUDA devices that this process may use, found without the seconds that importing torch takes."""
    if VISIBLE in os.environ:
        return [name for name in os.environ[VISIBLE].split(",") if name.strip() not in ("", "-1")]
    try:
        listed = subprocess.run(["nvidia-smi", "-L"], capture_output=True, text=True, timeout=30).stdout
    except (OSError, subprocess.TimeoutExpired):
        return []
    return [str(i) for i in range(sum(line.startswith("GPU ") for line in listed.splitlines()))]


def has_gpu(device: str) -> bool:
    """Whether a `device` setting comes to a CUDA device here."""
    return device.startswith("cuda") or (device == "auto" and bool(gpus()))
