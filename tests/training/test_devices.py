"""GPUs are stand-ins here: a script named nvidia-smi, and torch's own answers replaced."""

import os
import subprocess
import sys
from contextlib import nullcontext
from types import SimpleNamespace

import pytest
import torch

from nightcast import Forecaster
from pipeline import cores
from pipeline.errors import NightcastWarning, UserError
from pipeline.notices import Notice
from pipeline.training import devices
from tests.making import BRIEF, waves

ARCHITECTURES = {"13.0": ["sm_75", "sm_80", "sm_86", "sm_90", "sm_100", "sm_120", "compute_120"]}
ARCHITECTURES["12.6"] = ["sm_50", "sm_60", "sm_70", "sm_75", "sm_80", "sm_86", "sm_90"]


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Set up torch's CUDA build, the driver, and cards as (name, compute capability)."""
    devices._warn_once.cache_clear()
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")

    def install(build, driver, *cards, starts=False, memory_gb=80):
        listing = "".join(f"echo 'GPU {index}: {name}'; " for index, (name, _) in enumerate(cards))
        script = ["#!/bin/sh", f'if [ "$1" = -L ]; then {listing}exit; fi']
        if driver < 510:
            script.append('case "$1" in *compute_cap*) echo "not a valid field"; exit 2;; esac')
        for name, (major, minor) in cards:
            script.append(f"echo '{name}, {driver}.10.02{f', {major}.{minor}' if driver >= 510 else ''}'")
        (tmp_path / "nvidia-smi").write_text("\n".join(script) + "\n")
        (tmp_path / "nvidia-smi").chmod(0o755)
        monkeypatch.setattr(torch.version, "cuda", build)
        monkeypatch.setattr(torch.backends.mps, "is_built", lambda: False)
        monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
        monkeypatch.setattr(torch.cuda, "is_available", lambda: starts)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: len(cards) * starts)
        monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: ARCHITECTURES[build])
        monkeypatch.setattr(torch.cuda, "get_device_name", lambda index: cards[index][0])
        monkeypatch.setattr(torch.cuda, "get_device_capability", lambda index: cards[index][1])
        properties = SimpleNamespace(total_memory=memory_gb * 2**30)
        monkeypatch.setattr(torch.cuda, "get_device_properties", lambda device: properties)

    return install


@pytest.mark.parametrize(
    ("build", "driver", "capability", "starts", "cause", "remedy"),
    [
        (None, 580, (8, 0), False, "has no CUDA", "Install torch's build for CUDA 13.0 (cu130)"),
        (None, 550, (8, 0), False, "has no CUDA", "Install torch's build for CUDA 12.6"),
        ("13.0", 535, (8, 6), False, "needs driver 580 or later, and this one is 535", "CUDA 12.6 (cu126)"),
        ("13.0", 470, (7, 5), False, "this one is 470", "Update the NVIDIA driver to 525"),
        ("13.0", 580, (7, 0), True, "no kernels for compute capability 7.0", "CUDA 12.6 (cu126)"),
        ("12.6", 575, (12, 0), True, "no kernels for compute capability 12.0", "CUDA 12.9 (cu129)"),
        ("12.6", 580, (3, 7), True, "no kernels", "No known build"),
        ("13.0", 580, (9, 0), False, "CUDA does not start", "libcuda"),
    ],
)
def test_a_gpu_that_torch_cannot_use_gives_one_warning_the_cpu_and_the_remedy(
    machine, build, driver, capability, starts, cause, remedy
):
    machine(build, driver, ("Card X", capability), starts=starts)
    with pytest.warns(NightcastWarning) as heard:
        assert devices.choose_device("auto") == devices.choose_device("auto") == torch.device("cpu")
    (warning,) = [str(record.message) for record in heard]
    (fault,) = [notice.text for notice in devices.diagnose() if notice.is_fault]
    with pytest.raises(UserError) as refusal:
        devices.choose_device("cuda")
    for text in (warning, fault, str(refusal.value)):
        assert "Card X" in text and cause in text and remedy in text


@pytest.mark.parametrize("capability", [(7, 5), (8, 9), (12, 1), (13, 0)])
def test_a_card_that_the_build_supports_is_taken_in_silence(machine, recwarn, capability):
    machine("13.0", 580, ("Card X", capability), starts=True)
    assert devices.choose_device("auto") == devices.choose_device("cuda") == torch.device("cuda:0")
    assert not recwarn
    assert devices.diagnose()[1:] == [Notice.note("Card X is ready as cuda:0.")]
    with pytest.raises(UserError, match="no such device"):
        devices.choose_device("cuda:1")


def test_auto_passes_over_an_old_card_for_a_newer_one(machine):
    machine("13.0", 580, ("Old", (6, 1)), ("New", (8, 6)), starts=True)
    with pytest.warns(NightcastWarning, match="cannot use Old"):
        assert devices.choose_device("auto") == torch.device("cuda:1")
    with pytest.raises(UserError, match="cannot use Old"):
        devices.choose_device("cuda:0")


def test_a_gpu_that_torch_cannot_use_gets_no_gpus_models_or_jobs(machine, monkeypatch):
    monkeypatch.setattr(cores, "cores", lambda: 16)
    machine(None, 580, ("Card X", (8, 0)))
    assert cores.gpus() == ["0"]
    assert not cores.has_gpu("auto") and cores.default_jobs() == 2
    machine("13.0", 580, ("Card X", (8, 0)), starts=True)
    assert cores.has_gpu("auto") and not cores.has_gpu("cpu")


@pytest.mark.parametrize(
    ("cards", "memory_gb", "cpus", "jobs"), [(1, 80, 16, 4), (2, 80, 4, 4), (1, 8, 16, 2), (4, 2, 2, 4)]
)
def test_jobs_and_activations_follow_the_card(machine, monkeypatch, cards, memory_gb, cpus, jobs):
    monkeypatch.setattr(cores, "cores", lambda: cpus)
    machine("13.0", 580, *[("Card X", (8, 0))] * cards, starts=True, memory_gb=memory_gb)
    assert cores.default_jobs() == jobs
    assert devices.activation_bytes("auto", torch.device("cuda:0")) == memory_gb * 2**27
    assert devices.activation_bytes(0.5, torch.device("cuda:0")) == 2**29


def test_a_cpu_fit_seeds_no_gpu(monkeypatch):
    seeded = []
    monkeypatch.setattr(torch.cuda, "manual_seed_all", seeded.append)
    monkeypatch.setattr(torch.cuda, "manual_seed", seeded.append)
    Forecaster(6, ["dlinear", "step_mlp", "ensemble"], preset="fast", device="cpu", **BRIEF).fit(waves())
    assert not seeded


def test_a_bundle_names_no_gpu(monkeypatch, tmp_path):
    with monkeypatch.context() as on_a_gpu:
        on_a_gpu.setattr("pipeline.training.fitting.choose_device", lambda wanted: torch.device("cpu"))
        Forecaster(6, "dlinear", device="cuda:1", **BRIEF).fit(waves()).save(tmp_path / "model")
    assert "cuda" not in (tmp_path / "model" / "bundle.json").read_text()
    assert len(Forecaster.load(tmp_path / "model").predict(waves())) == 18


def test_asking_for_the_cpu_or_hiding_the_gpus_gives_no_warning(machine, monkeypatch, recwarn):
    machine(None, 580, ("Card X", (8, 0)))
    devices.choose_device("cpu")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert devices.choose_device("auto").type == "cpu"
    assert not recwarn
    assert devices.diagnose()[1:] == [Notice.note("No GPU was found.")]


def test_mps_trains_in_float16_only_with_a_torch_that_scales_the_loss_there(monkeypatch):
    mps = torch.device("mps")
    monkeypatch.setattr(torch, "__version__", "2.13.0")
    assert devices.choose_precision("auto", mps, True) == torch.float16
    monkeypatch.setattr(torch, "__version__", "2.9.1")
    assert devices.choose_precision("auto", mps, True) == torch.float32
    with pytest.raises(UserError, match=r"needs torch 2\.13"):
        devices.choose_precision("float16", mps, True)


def test_cuda_trains_with_tf32_on_the_chosen_card_and_the_flags_go_back(monkeypatch):
    current = []
    monkeypatch.setattr(torch.random, "fork_rng", lambda **_: nullcontext())
    monkeypatch.setattr(torch.cuda, "device", lambda device: nullcontext(current.append(device.index)))
    with devices.reproducibly(torch.device("cuda:1"), 1):
        assert torch.backends.cuda.matmul.fp32_precision == "tf32" and torch.backends.cudnn.deterministic
    assert current == [1]
    assert torch.get_float32_matmul_precision() == "highest" and not torch.backends.cudnn.deterministic


# torch's switches cannot all be put back, so they are set in a process of their own.
CALLER = """
import torch
from nightcast import Forecaster
from tests.making import BRIEF, waves

def fit():
    split = {"train": 0.7, "validation": 0.1, "test": 0.2}
    return Forecaster(6, "itransformer", lookback=24, split=split, layers=1, profile="none", **BRIEF).fit(waves(200))

fitted, backends = [fit()], torch.backends
for precision in ("tf32", "bf16"):
    backends.fp32_precision = precision
    fitted.append(fit())
    assert backends.mkldnn.matmul.fp32_precision == precision
backends.fp32_precision = "none"
torch.set_float32_matmul_precision("medium")
fitted.append(fit())
assert torch.get_float32_matmul_precision() == "medium" and backends.mkldnn.matmul.fp32_precision == "bf16"
torch.set_float32_matmul_precision("highest")
assert len({tuple(one.predict()["forecast"]) for one in fitted}) == 1
"""


def test_a_callers_float32_precision_changes_no_training_and_is_kept(request):
    result = subprocess.run([sys.executable, "-c", CALLER], cwd=request.config.rootpath, capture_output=True)
    assert result.returncode == 0, result.stderr.decode()


def test_out_of_memory_is_known_on_every_device_and_other_errors_are_not():
    with pytest.raises(RuntimeError) as on_cpu:
        torch.empty(2**60, dtype=torch.uint8)
    assert devices.is_out_of_memory(on_cpu.value)
    assert devices.is_out_of_memory(torch.OutOfMemoryError())
    assert devices.is_out_of_memory(MemoryError())
    assert devices.is_out_of_memory(RuntimeError("MPS backend out of memory (MPS allocated: 17.9 GB)"))
    assert not devices.is_out_of_memory(RuntimeError("CUDA error: an illegal memory access was encountered"))
    assert not devices.is_out_of_memory(ValueError("no column 'out of memory'"))


def test_a_batch_is_worked_in_order_in_parts_that_fit():
    def within(room):
        def work(part):
            if len(part) > room:
                raise torch.OutOfMemoryError
            return part.tolist()

        return devices.in_parts_that_fit(work, torch.arange(7))

    assert within(7) == [[0, 1, 2, 3, 4, 5, 6]]
    assert within(3) == [[0, 1], [2, 3], [4, 5], [6]]
    with pytest.raises(torch.OutOfMemoryError):
        within(0)
