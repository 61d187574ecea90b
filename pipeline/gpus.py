"""Which GPUs torch can use, and for one that it cannot, why and what to install."""

import os
import subprocess
from dataclasses import dataclass

import torch

# torch's CUDA builds, the newest first: the least driver, and the first and last compute capability.
_BUILDS = {
    "13.0": (580, (7, 5), (12, 9)),
    "12.6": (525, (5, 0), (9, 0)),
    "12.9": (525, (7, 5), (12, 9)),
}


@dataclass(frozen=True)
class Gpu:
    """A GPU of this machine. One that torch can use has a `device`, and any other a `fault`."""

    name: str
    device: torch.device | None = None
    fault: str = ""


@dataclass(frozen=True)
class _Card:
    name: str
    driver: int | None
    capability: tuple[int, int] | None


def find_gpus() -> list[Gpu]:
    """CUDA devices in torch's order, then Apple's."""
    if torch.cuda.is_available():
        gpus = [_seen_by_torch(index) for index in range(max(torch.cuda.device_count(), 1))]
    else:
        gpus = [Gpu(card.name, fault=f"{_why_unseen(card)}. {_remedy(card)}") for card in _cards()]
    if torch.backends.mps.is_available():
        gpus.append(Gpu("Apple's GPU", torch.device("mps")))
    elif torch.backends.mps.is_built():
        fault = "this macOS is too old for it, or runs in a virtual machine without Metal. Update macOS."
        gpus.append(Gpu("Apple's GPU", fault=fault))
    return gpus


def _seen_by_torch(index: int) -> Gpu:
    device = torch.device("cuda", index)
    if not torch.version.cuda:  # A ROCm build, whose cards have no compute capability.
        return Gpu(f"GPU {index}", device)
    try:
        name = torch.cuda.get_device_name(index)
        capability = torch.cuda.get_device_capability(index)
    except RuntimeError as error:
        return Gpu(f"GPU {index}", fault=f"CUDA does not start ({str(error).splitlines()[0]}).")
    if _has_kernels(capability):
        return Gpu(name, device)
    driver = next((card.driver for card in _cards()), None)
    why = f"this build has no kernels for compute capability {capability[0]}.{capability[1]}"
    return Gpu(name, fault=f"{why}. {_remedy(_Card(name, driver, capability))}")


def _has_kernels(capability: tuple[int, int]) -> bool:
    """Code for `sm_86` runs on 8.6 to 8.9, and code for `compute_86` on any card from 8.6 on."""
    targets = torch.cuda.get_arch_list()
    for target in targets:
        built = divmod(int("".join(filter(str.isdigit, target))), 10)
        if built <= capability and (built[0] == capability[0] or target.startswith("compute")):
            return True
    return not targets


def _why_unseen(card: _Card) -> str:
    if not torch.version.cuda:
        return "this build has no CUDA"
    major = torch.version.cuda.partition(".")[0]
    least = next((driver for build, (driver, *_) in _BUILDS.items() if build.startswith(f"{major}.")), 0)
    if card.driver is not None and card.driver < least:
        return f"CUDA {torch.version.cuda} needs driver {least} or later, and this one is {card.driver}"
    return "CUDA does not start"


def _remedy(card: _Card) -> str:
    for_card = {
        build: driver
        for build, (driver, first, last) in _BUILDS.items()
        if card.capability is None or first <= card.capability <= last
    }
    if not for_card:
        return "No known build of torch supports this card."
    build = next((build for build, least in for_card.items() if (card.driver or least) >= least), None)
    if build is None:
        build = min(for_card, key=for_card.__getitem__)
        return f"Update the NVIDIA driver to {for_card[build]} or later, and use {_named(build)}."
    if build == torch.version.cuda:
        return (
            "The build suits the card. Check CUDA_VISIBLE_DEVICES, and that libcuda is on the library path."
        )
    return f"Install {_named(build)}."


def _named(build: str) -> str:
    return f"torch's build for CUDA {build} (cu{build.replace('.', '')})"


def _cards() -> list[_Card]:
    """What NVIDIA's driver lists, unless the user has hidden every GPU on purpose."""
    if os.environ.get("CUDA_VISIBLE_DEVICES", "0").strip() in ("", "-1"):
        return []
    cards = []
    # An old driver refuses the whole question if it includes the capability.
    for line in _ask_driver("name,driver_version,compute_cap") or _ask_driver("name,driver_version"):
        name, driver, capability = (field.strip() for field in [*line.split(","), "", ""][:3])
        major, _, minor = capability.partition(".")
        driver = driver.partition(".")[0]
        known = (int(major), int(minor)) if major.isdigit() and minor.isdigit() else None
        cards.append(_Card(name, int(driver) if driver.isdigit() else None, known))
    return cards


def _ask_driver(fields: str) -> list[str]:
    command = ["nvidia-smi", f"--query-gpu={fields}", "--format=csv,noheader"]
    try:
        answer = subprocess.run(command, capture_output=True, text=True, timeout=30, check=True).stdout
    except (OSError, subprocess.SubprocessError):
        return []
    return [line for line in answer.splitlines() if line.strip()]
