"""Making a real worker fail: Python loads the module written here as it starts."""

import json
import os

_SITE = """
import ctypes, json, os, pathlib, signal, time
from pipeline.notices import Notice, tell
from pipeline.stages import entry

perform = entry.perform


def sabotaged(*words):
    fault = json.loads(pathlib.Path(__file__).with_name("faults.json").read_text()).get(" ".join(words))
    if fault == "exception":
        raise RuntimeError("no kernel image\\nfor this device")
    if fault == "segfault":
        ctypes.string_at(0)
    if fault == "kill":
        os.kill(os.getpid(), signal.SIGKILL)
    if fault in ("hang", "pid"):
        tell(Notice.note(f"{os.getpid()} {os.environ.get('CUDA_VISIBLE_DEVICES')} {os.environ.get('MARK')}"))
        time.sleep(600 if fault == "hang" else 0)
    return 0 if fault else perform(*words)


entry.perform = sabotaged
"""


def sabotage(folder, monkeypatch, faults):
    """`faults` names a fault for each stage's words, such as `train waves ridge`."""
    folder.mkdir(exist_ok=True)
    (folder / "sitecustomize.py").write_text(_SITE)
    (folder / "faults.json").write_text(json.dumps(faults))
    paths = [str(folder), *filter(None, [os.environ.get("PYTHONPATH")])]
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(paths))
