"""Replacing a folder under kills, and the fingerprint of code."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from pipeline import files
from pipeline import fingerprints as code
from pipeline.files import replacing

KILLED_WRITER = """
import os, pathlib, sys
from pipeline import files

target, swaps, left = pathlib.Path(sys.argv[1]), sys.argv[2] == "True", int(sys.argv[3])
if not swaps:
    files._exchange = lambda *names: False


def die(event, arguments):
    global left
    if event in ("os.rename", "os.remove", "os.rmdir", "ctypes.dlopen") and (left := left - 1) < 0:
        os._exit(9)


sys.addaudithook(die)
with files.replacing(target) as draft:
    draft.mkdir()
    (draft / "file").write_text("new")
"""


def kill_a_writer(folder, swaps, step):
    (target := folder / str(step) / "model").mkdir(parents=True)
    (target / "file").write_text("old")
    result = subprocess.run([sys.executable, "-c", KILLED_WRITER, target, str(swaps), str(step)])
    return target, result.returncode == 9


@pytest.mark.parametrize("swaps", [True, False])
def test_a_kill_at_any_step_leaves_the_old_folder_or_the_new_and_a_sweep_leaves_no_draft(tmp_path, swaps):
    found, killed = [], True
    while killed:
        target, killed = kill_a_writer(tmp_path, swaps, len(found))
        assert target.exists() or not swaps
        files.sweep([tmp_path])
        found.append((target / "file").read_text())
        assert os.listdir(target.parent) == ["model"]  # noqa: PTH208
    assert found[0] == "old" and found[-2:] == ["new", "new"]


def test_the_next_writer_puts_back_a_folder_that_was_moved_aside(tmp_path):
    target, _ = kill_a_writer(tmp_path, swaps=False, step=1)
    assert not target.exists()
    with pytest.raises(OSError, match="full"), replacing(target):
        raise OSError("full")
    assert (target / "file").read_text() == "old"


def test_an_interrupt_between_two_renames_keeps_the_old_folder(tmp_path, monkeypatch):
    def interrupt(*paths):
        raise KeyboardInterrupt

    (tmp_path / "model").mkdir()
    monkeypatch.setattr(files, "_exchange", lambda *names: False)
    monkeypatch.setattr(Path, "replace", interrupt)
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path / "model") as draft:
        draft.mkdir()
    assert list(tmp_path.iterdir()) == [tmp_path / "model"]


def test_a_sweep_spares_a_live_writers_draft_and_for_a_day_one_from_elsewhere(tmp_path, monkeypatch):
    (foreign := tmp_path / ".partial-0123abcd-table").touch()
    with replacing(tmp_path / "file") as draft:
        draft.write_text("whole")
        files.sweep([tmp_path])
    assert foreign.exists()
    monkeypatch.setattr(files, "_ABANDONED_SECONDS", -1)
    files.sweep([tmp_path])
    assert list(tmp_path.iterdir()) == [tmp_path / "file"]


def test_docstrings_and_comments_leave_a_fingerprint_alone_and_code_does_not(tmp_path, monkeypatch):
    monkeypatch.setattr(code, "_PACKAGE", tmp_path / "pipeline")
    (tmp_path / "pipeline").mkdir()

    def of(name, doc, value):
        text = f'"""{doc}"""\nX = 1  # {doc}\n"""{doc}"""\nclass A:\n """{doc}"""\n def f():\n  """{doc}"""\n'
        (tmp_path / f"pipeline/{name}.py").write_text(f"{text}  return {value!r}\n")
        return code.code_fingerprint(f"pipeline.{name}")

    assert of("one", "Old.", "a") == of("two", "New.", "a") != of("three", "Old.", "b")
