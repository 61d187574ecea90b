import errno
import itertools
import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from pipeline.errors import NightcastError, UserError
from pipeline.files import PARTIAL
from pipeline.forecasting.manifest import DamagedBundle
from pipeline.registry.store import ModelVersions, all_versions
from tests.making import bundle_of, waves


@pytest.fixture(scope="module")
def bundles(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bundles")
    for seed in range(6):
        bundle_of(waves(seed=seed)).save(folder / str(seed))
    return sorted(folder.iterdir())


def release(store, bundle, keep=10):
    with store.changing() as index:
        version = store.register(index, bundle, {})["version"]
        index.record("promote", version, "test", previous=index.put_in_production(version))
        index.prune(keep)


def state(store):
    """The versions and production's, after checking that each is whole."""
    index = store.read()
    return [store.whole(index, entry["version"])["version"] for entry in index.versions], index.aliases[
        "production"
    ]


@pytest.fixture
def store(tmp_path, bundles):
    store = ModelVersions(tmp_path / "registry", "a", 6)
    release(store, bundles[0])
    release(store, bundles[1])
    return store


def test_the_same_bundle_is_one_version(store, bundles):
    release(store, bundles[1])
    assert state(store) == ([1, 2], 2)


def test_rollback_walks_back_and_says_when_it_cannot(store, bundles):
    release(store, bundles[2])
    assert [store.rollback("why")["version"] for _ in range(2)] == [2, 1]
    with pytest.raises(UserError, match="no earlier production version"):
        store.rollback("why")


def test_pruning_spares_aliases_and_the_rollback_target_and_reuses_no_number(store, bundles):
    with store.changing() as index:
        for bundle in bundles[2:5]:
            store.register(index, bundle, {})
        index.aliases["staging"] = 3
        index.prune(1)
    assert state(store) == ([1, 2, 3, 5], 2) and not store.path(4).exists()
    release(store, bundles[3], keep=1)
    assert state(store) == ([2, 3, 6], 6)


KILLED = """
import os, signal, sys
from pathlib import Path
import filelock
from pipeline.registry.store import ModelVersions

registry, bundle, steps = Path(sys.argv[1]), Path(sys.argv[2]), [int(sys.argv[3])]

def kill_at_a_file_operation(event, arguments):
    if event in ("open", "os.mkdir", "os.rename", "os.remove", "os.rmdir"):
        steps[0] -= 1
        if steps[0] == -1:
            os.kill(os.getpid(), signal.SIGKILL)

sys.addaudithook(kill_at_a_file_operation)
store = ModelVersions(registry, "a", 6)
with store.changing() as index:
    index.put_in_production(store.register(index, bundle, {})["version"])
    index.prune(1)
"""


def test_a_kill_at_any_step_leaves_the_old_state_or_the_new(store, bundles, tmp_path):
    seen = []
    for step in itertools.count():
        copy = ModelVersions(shutil.copytree(store.registry, tmp_path / str(step)), "a", 6)
        code = subprocess.run([sys.executable, "-c", KILLED, copy.registry, bundles[2], str(step)]).returncode
        if code == 0:
            break
        assert code == -signal.SIGKILL
        seen.append(state(copy))
        release(copy, bundles[2], keep=1)
        assert state(copy) == ([2, 3], 3)
        assert sorted(path.name for path in copy.folder.iterdir() if path.name != ".lock") == [
            "index.copy.json",
            "index.json",
            "v2",
            "v3",
        ]
    assert [state for state, _ in itertools.groupby(seen)] == [([1, 2], 2), ([2, 3], 3)]


@pytest.mark.parametrize("writes", range(3))
def test_a_full_disk_changes_nothing_and_says_so(store, bundles, monkeypatch, writes):
    calls = itertools.count()

    def fsync(_):
        if next(calls) >= writes:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(NightcastError, match=r"unchanged.*No space left"):
        release(store, bundles[2])
    assert state(store) == ([1, 2], 2) and not list(store.folder.glob(f"{PARTIAL}*"))


def test_promotions_at_once_take_turns(store, bundles):
    def promote(bundle):
        subprocess.run(
            [sys.executable, "-c", KILLED.replace("prune(1)", "prune(9)"), store.registry, bundle, "-5"],
            check=True,
        )

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(promote, bundles[2:]))
    assert state(store) == ([1, 2, 3, 4, 5, 6], 6)
    assert store.read().earlier_production == [1, 2, 3, 4, 5]


@pytest.mark.parametrize(
    ("file", "damage"),
    [
        ("weights.safetensors", lambda path: path.write_bytes(path.read_bytes()[:-1] + b"!")),
        ("weights.safetensors", Path.unlink),
        ("bundle.json", lambda path: path.write_text(path.read_text().replace('"a"', '"z"'))),
        ("bundle.json", lambda path: path.write_text("{")),
    ],
)
def test_a_damaged_version_is_named_and_never_enters_production(store, file, damage):
    damage(store.path(1) / file)
    with pytest.raises(DamagedBundle, match=f"v1 is damaged: {file}"):
        store.rollback("why")
    assert store.read().aliases == {"production": 2}


@pytest.mark.parametrize("damage", [Path.unlink, lambda file: file.write_text(file.read_text()[:200])])
def test_the_copy_of_a_damaged_index_serves_and_the_next_change_restores_it(store, bundles, damage):
    store.rollback("Too low.")
    damage(store.folder / "index.json")
    assert store.index_is_damaged() and state(store) == ([1, 2], 1) and store.read().hold["why"] == "Too low."
    assert all_versions(store.registry) == [store]
    release(store, bundles[2])
    assert not store.index_is_damaged() and state(store) == ([1, 2, 3], 3)


def test_a_lost_index_with_no_copy_costs_no_version(store, bundles):
    (store.folder / "index.json").unlink()
    store.index_copy.unlink()
    with pytest.raises(NightcastError, match=r"no index\.json"):
        release(store, bundles[2])
    assert store.path(1).exists() and store.path(2).exists()
