"""The program of a worker process. It takes jobs as JSON, and answers in lines, of which `exit` is the last.

Given a socket, it imports what a job needs and forks a child to do it. All jobs then share one import of torch,
and each gives its memory back as it ends. Without one it reads its input, and does the jobs itself in turn.
"""

import faulthandler
import gc
import json
import multiprocessing
import os
import signal
import socket
import sys
import threading
import time
import traceback
from contextlib import suppress
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from typing import Any

import psutil

from pipeline.errors import NightcastError
from pipeline.notices import sent_to
from pipeline.runner import jobs
from pipeline.stages.entry import INTERRUPTED, runner_line, tell_failure, to_runner

_LONGEST_REQUEST = 2**20


def fork_for_each(requests: socket.socket) -> None:
    """Each request comes with a pipe for its output. This process stays on one thread, so that forking is safe."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    children: dict[Any, tuple[BaseProcess, int]] = {}
    while True:
        for ready in wait([requests, *children]):
            if ready is not requests:
                _reap(*children.pop(ready))
                continue
            message, pipes, _, _ = socket.recv_fds(requests, _LONGEST_REQUEST, 1)
            if not message:  # the runner has finished, or was killed
                for child, output in children.values():
                    child.kill()
                    _reap(child, output)
                return
            request = json.loads(message)
            output = pipes[0]
            _preload(request)
            foreign = [requests.fileno(), *(pipe for _, pipe in children.values())]
            child = multiprocessing.get_context("fork").Process(
                target=_child, args=(request, output, foreign)
            )
            child.start()
            children[child.sentinel] = child, output


def _preload(request: dict[str, Any]) -> None:
    # Imports make no garbage to speak of, and a collection in a child would copy every page that it visits.
    gc.disable()
    with suppress(Exception):  # the job will meet the same fault, and report it
        jobs.preload(**request)
    gc.freeze()
    gc.enable()


def _child(request: dict[str, Any], output: int, foreign: list[int]) -> None:
    for stream in (sys.stdout, sys.stderr):
        os.dup2(output, stream.fileno())
    for descriptor in (output, *foreign):
        os.close(descriptor)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    _end_with_parent()
    sys.exit(_do(**request))


def _reap(child: BaseProcess, output: int) -> None:
    child.join()
    with suppress(OSError), os.fdopen(output, "w") as pipe:
        pipe.write(_exit_line(child.exitcode))
    child.close()


def do_each() -> None:
    _end_with_parent()
    for line in sys.stdin:
        before = dict(os.environ)
        code = _do(**json.loads(line))
        os.environ.clear()
        os.environ.update(before)
        gc.collect()
        if (torch := sys.modules.get("torch")) and torch.cuda.is_initialized() and not code:
            torch.cuda.empty_cache()
        print(_exit_line(code), end="", flush=True)


def _do(job: str, arguments: list[Any], variables: dict[str, str]) -> int:
    os.environ.update(variables)
    with sent_to(to_runner):
        try:
            return jobs.JOBS[job](*arguments)
        except (NightcastError, OSError) as error:
            return tell_failure(error)
        except KeyboardInterrupt:
            return INTERRUPTED
        except Exception:
            traceback.print_exc()
            return 1


def _exit_line(code: int | None) -> str:
    """It starts a new line, since a job may have left one unfinished."""
    return f"\n{runner_line('exit', code)}\n"


def _end_with_parent() -> None:
    """A stage that outlived a killed run would write into the next one."""
    parent = psutil.Process(os.getppid())

    def watch() -> None:
        while os.getppid() == parent.pid and parent.is_running():
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


if __name__ == "__main__":
    faulthandler.enable()
    with suppress(KeyboardInterrupt):
        if sys.argv[1:]:
            fork_for_each(socket.socket(fileno=int(sys.argv[1])))
        else:
            do_each()
