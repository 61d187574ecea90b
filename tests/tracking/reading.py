"""Offline runs, read back with W&B's own tool."""

import json
import subprocess
import sys


def offline_runs(project):
    """For each run, the oldest first, its records by type."""
    runs = []
    for file in sorted(project.root.glob("wandb/offline-run-*/*.wandb")):
        command = [sys.executable, "-m", "wandb", "leet", "inspect", "--json", file]
        records = {}
        for line in subprocess.check_output(command, cwd=project.root, text=True).splitlines():
            record = json.loads(line)
            records.setdefault(record["type"], []).append(record.get(record["type"]))
        runs.append(records)
    return runs


def summary(run):
    return {name: value for record in run["summary"] for name, value in record.get("update", {}).items()}
