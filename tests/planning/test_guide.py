"""The guide's Python runs from its first block to its last."""

import re
from pathlib import Path

import pytest

pytestmark = pytest.mark.end_to_end

PAGE = Path(__file__).parents[2] / "docs/reviewing.md"


def test_the_guide_runs_and_ends_with_the_agreed_numbers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    program = {"__name__": "guide"}
    for code in re.findall(r"^```python\n(.*?)^```", PAGE.read_text(), re.M | re.S):
        exec(code, program)
    assert set(program["agreed"]["reason"]) == {"", "Wholesale order", "Opening party"}
    assert (tmp_path / "forecast.png").exists()
