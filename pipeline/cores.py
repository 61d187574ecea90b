"""Sharing the machine's cores between trainings."""

import os
import sys

JOBS_VARIABLE = "NIGHTCAST_JOBS"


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
