"""The short form of the replay: a fault of each family, through the real stages, DVC and retention."""

import sys

import pytest

from pipeline.files import read_json

FAULTS = [
    "corrupt file",
    "file cut early",
    "last day zero",
    "killed run",
    "full disk",
    "crashed model",
    "bad challenger",
]


@pytest.mark.skipif(sys.platform != "linux", reason="the faults need fork and prlimit")
@pytest.mark.end_to_end
def test_every_night_ends_with_a_forecast_and_no_bad_model_is_promoted(tmp_path):
    from benchmarks.replay.nights import replay
    from benchmarks.replay.story import Story
    from benchmarks.replay.verdict import broken_promises

    story = Story.drawn(12, seed=0, kinds=FAULTS)
    nights = list(replay(tmp_path, story, seed=0, tracked=lambda night: False, quick=True))
    print(*nights, sep="\n")
    assert broken_promises(nights, story) == []
    assert "SIGSEGV" in next(night.error for night in nights if night.fault == "crashed model")
    assert read_json(tmp_path / "params.yaml")["retention"], "a new project cleans up after itself"
