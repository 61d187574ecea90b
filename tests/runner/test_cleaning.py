"""Retention, with the real git and DVC. The stages' outputs are stand-ins, since only their files matter."""

import os
import shutil
from contextlib import chdir

import pytest

from pipeline.config.editing import editing
from pipeline.config.params import load_params, parse_params
from pipeline.errors import UserError
from pipeline.files import fingerprint, write_text
from pipeline.project import Project
from pipeline.runner import jobs, repository
from pipeline.runner.cleanup import clean
from tests.making import make_project, shell, waves

PIPELINE = "stages:\n  train:\n    cmd: 'true'\n    outs: [out/models/waves/naive: {persist: true}]\n"


def git(project, *arguments):
    return shell(project.root, "git", "-c", "user.name=test", "-c", "user.email=test@localhost", *arguments)


def train(project, weights):
    write_text(project.trained("waves", "naive") / "weights", weights)
    with chdir(project.root):
        repository.commit(project, ["train"])


def cached(project):
    files = (project.root / ".dvc/cache/files").glob("md5/*/*")
    return {file.read_text() for file in files if file.suffix != ".dir"}


def cleaned(project, **options):
    return clean(project, load_params(project.params), **options)


def started(folder):
    project = make_project(folder, waves(30), {"naive": {}})
    (folder / "dvc.yaml").write_text(PIPELINE)
    return project


@pytest.fixture
def project(tmp_path):
    return started(tmp_path / "project")


def test_the_cache_keeps_all_that_git_can_reach_and_the_workspace_and_nothing_else(project):
    for weights, *commands in (
        ("committed", "add -A", "commit -m one"),
        ("last night",),
        ("experiment", "commit -am two", "update-ref refs/exps/ab/cd/trial HEAD", "reset --hard HEAD~"),
        ("branch", "checkout -b side", "commit -am three", "checkout -", "reflog expire --expire=now --all"),
        ("older stash", "stash"),
        ("newer stash", "stash"),
        ("staged", "add dvc.lock"),
        ("the night before",),
        ("workspace",),
    ):
        train(project, weights)
        for command in commands:
            git(project, *command.split())
    before = cached(project)
    planned = cleaned(project, dry_run=True).sizes
    assert cached(project) == before and len(before) == 9
    assert cleaned(project).sizes == planned
    assert before - cached(project) == {"last night", "the night before"}
    git(project, "checkout", "stash@{1}", "--", "dvc.lock")
    shell(project.root, "dvc", "checkout", "--force")
    assert (project.trained("waves", "naive") / "weights").read_text() == "older stash"


def test_files_of_unknown_origin_and_their_run_cache_go_only_on_request(project):
    train(project, "ours")
    write_text(project.root / ".dvc/cache/files/md5/ab" / ("c" * 30), "theirs")
    write_text(entry := project.root / ".dvc/cache/runs/12/1234/5678", f"md5: ab{'c' * 30}")
    assert cleaned(project).unknown_bytes and cached(project) == {"ours", "theirs"}
    cleaned(project, unknown=True)
    assert cached(project) == {"ours"} and not entry.exists()


def test_what_another_project_needs_of_a_shared_cache_stays(project, tmp_path):
    guest = started(tmp_path / "guest")
    (guest.root / ".dvc/config.local").write_text(f"[cache]\ndir = {project.root / '.dvc/cache'}\n")
    for one, weights in ((guest, "both"), (project, "both"), (project, "old"), (project, "new")):
        train(one, weights)
    assert "other projects may need it" in cleaned(guest, unknown=True).cache_left_because
    cleaned(project)
    assert cached(project) == {"both", "new"}
    shutil.move(guest.root, tmp_path / "unmounted")
    assert "has used it" in cleaned(project).cache_left_because and "both" in cached(project)


def test_old_files_go_and_those_in_use_or_of_the_user_stay(project):
    with editing(project.params) as content:
        content["retention"] = {"forecasts": 2}
        content["datasets"]["waves"].update(source="http://127.0.0.1/w.csv", monitoring={"forecasts": 3})
    issued = [f"registry/waves/h6/issued/2024010{day}T000000-v000001.parquet" for day in range(1, 7)]
    old = [
        issued[1],
        ".nightcast/logs/train@gone-naive.log",
        ".nightcast/checkpoints/waves/naive/key.safetensors",
        ".nightcast/cache/downloads/0123/gone.csv",
        "out/plan/gone/source.json",
        "out/forecasts/gone/h6.csv",
        "data/validated/gone.parquet",
        "out/models/waves/dropped/runs.json",
    ]
    kept = [
        issued[0],  # on record, as the first of its six days
        *issued[2:],
        f".nightcast/cache/downloads/{fingerprint('http://127.0.0.1/w.csv')}/w.csv",
        "out/plan/waves/source.json",
        "out/models/waves/naive/runs.json",
        "out/forecasts/mine/h6.csv",
        "registry/gone/h6/v1/bundle.json",
    ]
    for time, name in enumerate(old + kept):
        write_text(project.root / name, "")
        os.utime(project.root / name, (time, time))
        os.utime((project.root / name).parent, (time, time))
    write_text(recent := project.logs / "plan.log", "")
    output = shell(project.root, "nightcast", "clean", "--dry-run").stdout
    assert "issued forecasts (1)" in output and "Nothing was removed" in output
    assert all((project.root / name).exists() for name in old)
    cleaned(project)
    assert [name for name in old + kept if (project.root / name).exists()] == kept and recent.exists()


@pytest.mark.parametrize(("retention", "left"), [(None, {"old", "new"}), ({}, {"new"})])
def test_a_run_cleans_only_with_retention_on(project, monkeypatch, retention, left):
    with editing(project.params) as content:
        content["retention"] = retention
    train(project, "old")
    train(project, "new")
    monkeypatch.chdir(project.root)
    jobs.upkeep()
    assert cached(Project(project.root)) == left


def test_a_wrong_retention_setting_is_named():
    with pytest.raises(UserError, match=r"retention\.keep: '3 moons' is not a duration"):
        parse_params({"defaults": {}, "models": {}, "datasets": {}, "retention": {"keep": "3 moons"}})
