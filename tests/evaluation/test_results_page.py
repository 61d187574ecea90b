"""The tables that `make results` writes, from leaderboards that are made up here."""

from benchmarks.results.__main__ import render
from benchmarks.results.contests import contests_of
from pipeline.files import write_json


def test_a_table_has_the_mean_over_its_horizons_and_the_papers_figures(tmp_path):
    for contest in contests_of("etth1"):
        shared = {"horizon": contest.horizon, "mse": contest.horizon / 1000, "status": "ok", "weight": 0.1}
        shared |= {"coverage_80": 0.8, "coverage_95": 0.95, "hardware": "a CPU"}
        rows = [shared | {"model": model, "selected": model == "ensemble"} for model in contest.models]
        write_json(contest.file(tmp_path), rows)
    table = render(tmp_path, "etth1")
    assert "| timemixer | 0.096 (0.375) | 0.192 (0.429) |" in table
    assert "| **ensemble** | 0.096 | 0.192 | 0.336 | 0.720 | **0.336" in table
