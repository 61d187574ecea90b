"""The hardware that a figure was measured on."""

import platform
from pathlib import Path


def processor() -> str:
    """Its name, and whether it has the instructions that make the networks faster."""
    from pipeline.training.devices import cpu_has_bfloat16  # a peer's environment may have no torch

    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    name = next(names, platform.processor() or platform.machine())
    return f"{name} {'with' if cpu_has_bfloat16() else 'without'} bfloat16"
