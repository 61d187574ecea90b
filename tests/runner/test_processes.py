"""Worker processes, forked and long-lived."""

import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from pipeline.cores import VISIBLE
from pipeline.files import write_json
from pipeline.project import Project
from pipeline.runner import processes
from pipeline.runner.graph import stages_of
from pipeline.runner.outcomes import Transcript
from pipeline.runner.processes import Processes, Slots
from pipeline.stages.entry import read_line
from tests.runner.sabotage import sabotage

FAULTS = ("exception", "segfault", "kill", "hang", "pid")


@pytest.fixture(params=["forked", "long-lived"])
def pool(request, tmp_path, monkeypatch):
    if request.param == "long-lived":
        monkeypatch.setenv(processes.FORK, "0")
    elif not processes.can_fork():
        pytest.skip("runs do not fork on this machine")
    sabotage(tmp_path / "site", monkeypatch, {fault: fault for fault in FAULTS})
    pool = Processes(tmp_path, 2)
    yield pool
    pool.stop()


def do(pool, fault, tell=None, **variables):
    said = []
    transcript = Transcript(tell or said.append)
    code = pool.do("stages", [[f"python -m pipeline.stages {fault}"]], variables, transcript.hear)
    return transcript.close(code, "job", pool.root / "job.log", pool.root), said and said[0].text.split()


def ended(pid):
    for _ in range(600):
        try:
            if psutil.Process(pid).status() == psutil.STATUS_ZOMBIE:
                return True
        except psutil.NoSuchProcess:
            return True
        time.sleep(0.1)
    return False


def test_a_crash_is_named_and_fails_its_own_job_alone(pool):
    for fault, message in (
        ("exception", "job crashed: RuntimeError: no kernel image. See job.log."),
        ("segfault", "job was killed by SIGSEGV. See job.log."),
        ("kill", "job was killed by SIGKILL, as happens when memory runs out."),
    ):
        assert do(pool, fault)[0].message.startswith(message)
    assert do(pool, "pid")[0].status == "ran"


def test_jobs_share_one_interpreter_and_none_of_their_variables(pool):
    first, second = do(pool, "pid", MARK="1")[1], do(pool, "pid")[1]
    assert (first[2], second[2]) == ("1", "None")
    assert len(pool.started) == 1


def test_stopping_ends_a_busy_job_and_starts_no_other(pool):
    pids, busy = [], threading.Event()
    with ThreadPoolExecutor(1) as thread:
        job = thread.submit(
            do, pool, "hang", lambda notice: (pids.append(notice.text.split()[0]), busy.set())
        )
        assert busy.wait(60)
        pool.stop()
        assert job.result(60)[0].status == "failed"
    assert ended(int(pids[0])) and do(pool, "pid")[1] == []


def test_the_death_of_the_process_that_holds_the_imports_costs_one_job(pool):
    outcome, _ = do(pool, "hang", lambda notice: pool.started[0].kill())
    assert "SIGKILL" in outcome.message and do(pool, "pid")[0].status == "ran"


def test_no_job_outlives_a_killed_run(pool):
    program = (
        "import pathlib; from pipeline.runner.processes import Processes; Processes(pathlib.Path(), 1)"
        ".do('stages', [['python -m pipeline.stages hang']], {}, lambda line: print(line, flush=True))"
    )
    with subprocess.Popen([sys.executable, "-c", program], cwd=pool.root, stdout=subprocess.PIPE) as run:
        pid = int(read_line(run.stdout.readline().decode())[1]["text"].split()[0])
        run.send_signal(signal.SIGKILL)
    assert ended(pid)


def test_with_gpus_a_worker_keeps_to_its_own_and_a_large_one_is_ended(tmp_path, monkeypatch):
    sabotage(tmp_path / "site", monkeypatch, {"pid": "pid"})
    monkeypatch.setenv(VISIBLE, "4,7")
    pool = Processes(tmp_path, 2)
    four, seven, again = (do(pool, "pid", **{VISIBLE: gpu})[1] for gpu in ("4", "7", "4"))
    assert (four[1], seven[1]) == ("4", "7") and four[0] == again[0] != seven[0]
    monkeypatch.setattr(processes, "_MOST_IDLE_PERCENT", 0)
    assert not psutil.pid_exists(int(do(pool, "pid", **{VISIBLE: "7"})[1][0]))
    pool.stop()


def test_a_model_that_names_a_gpu_takes_that_gpus_slot_and_sees_them_all(tmp_path, monkeypatch):
    monkeypatch.setenv(VISIBLE, "4,7")
    project, slots = Project(tmp_path), Slots(2)
    write_json(
        project.spec("a", "models/m"),
        {"runs": {"h6": {"architecture": "dlinear", "training": {"device": "cuda:1"}}}},
    )
    node = {
        "name": "train@a-m",
        "command": "python -m pipeline.stages train a m",
        "ours": True,
        "upstream": [],
    }
    (stage,) = stages_of(project, [node])
    with slots.take(stage.gpu) as named, slots.take() as other:
        assert VISIBLE not in named and other[VISIBLE] == "4"
    # `evaluate` and `forecast` run that model too, and must find its GPU under the same number.
    with slots.take(trains=False) as first, slots.take(trains=False) as second:
        assert VISIBLE not in first and VISIBLE not in second
