from types import SimpleNamespace

import lightgbm
import pytest

from nightcast import Forecaster
from pipeline import cores
from tests.making import waves


@pytest.mark.parametrize(("platform", "expected"), [("darwin", 1), ("linux", 2)])
def test_lightgbm_gets_one_thread_on_macos_whatever_is_asked(platform, expected, monkeypatch):
    def train(settings, *arguments, **options):
        given.append(settings["num_threads"])
        return real_train(settings, *arguments, **options)

    def predict(booster, *arguments, **options):
        given.append(options.get("num_threads"))
        return real_predict(booster, *arguments, **options)

    given, real_train, real_predict = [], lightgbm.train, lightgbm.Booster.predict
    monkeypatch.setattr(cores, "sys", SimpleNamespace(platform=platform))
    monkeypatch.setattr(lightgbm, "train", train)
    monkeypatch.setattr(lightgbm.Booster, "predict", predict)
    Forecaster(2, "lightgbm", preset="fast", threads=2).fit(waves(150, 2)).predict()
    assert set(given) == {expected}


POD = {
    "version 2": (
        "0::/pod/container",
        {"pod/cpu.max": "350000 100000", "pod/container/cpu.max": "max 100000", "pod/memory.max": 2**32},
    ),
    # The container's own cgroup is mounted as the root, so the folders on its path are not there.
    "version 1": (
        "4:memory:/pod/container\n1:cpu,cpuacct:/pod/container\n0::/",
        {
            "cpu/cpu.cfs_quota_us": 400000,
            "cpu/cpu.cfs_period_us": 100000,
            "memory/memory.limit_in_bytes": 2**32,
        },
    ),
    "no limit": ("1:cpu:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000}),
}


@pytest.mark.parametrize(
    ("kind", "cpus", "gb"), [("version 2", 4, 4), ("version 1", 4, 4), ("no limit", 64, 512)]
)
def test_threads_and_memory_follow_a_pods_limits(tmp_path, monkeypatch, kind, cpus, gb):
    membership, files = POD[kind]
    for name, content in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(cores, "_CGROUPS", tmp_path)
    monkeypatch.setattr(cores, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(cores, "_cpu_quotas", cores._cpu_quotas.__wrapped__)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=2**39))
    assert (cores.cores(), cores.default_threads(), cores.memory_bytes()) == (cpus, cpus // 2, gb * 2**30)
