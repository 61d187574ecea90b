"""The tutorial runs from its first block to its last, in one folder."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

PAGE = Path(__file__).parents[1] / "docs/tutorial.md"


@pytest.mark.end_to_end
def test_the_tutorial_ends_with_two_nights_of_forecasts_in_the_database(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("MPLBACKEND", "Agg")
    monkeypatch.setenv("PREFECT_HOME", str(tmp_path / "prefect"))
    program = {"__name__": "tutorial"}
    for language, code in re.findall(r"^```(python|sh)\n(.*?)^```", PAGE.read_text(), re.M | re.S):
        if language == "python":
            exec(code, program)
        else:
            result = subprocess.run(["bash", "-euc", code], capture_output=True, text=True)
            assert result.returncode == 0, result.stdout + result.stderr
    stored = pd.read_sql("select * from forecasts", f"sqlite:///{tmp_path}/shop/forecasts.db")
    assert stored.groupby("origin").size().tolist() == [28, 28]
    harbour = program["forecast"].query("unique_id == 'harbour'").set_index("ds")["forecast"]
    assert 0.2 < harbour["2024-12-25"] / harbour["2024-12-18"] < 0.55  # 0.4 in the table
