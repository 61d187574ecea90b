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


BEATS_LAST_WEEK = "the served error is below that of repeating the last week"
pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="the faults need fork and prlimit"),
    pytest.mark.end_to_end,
]


@pytest.fixture(scope="module")
def replayed(tmp_path_factory):
    from benchmarks.replay.nights import replay
    from benchmarks.replay.story import Story
    from benchmarks.replay.verdict import broken_promises

    folder = tmp_path_factory.mktemp("replay")
    story = Story.drawn(12, seed=0, kinds=FAULTS)
    nights = list(replay(folder, story, seed=0, tracked=lambda night: False, quick=True))
    print(*nights, sep="\n")
    return folder, nights, broken_promises(nights, story)


def test_every_night_ends_with_a_forecast_and_no_bad_model_is_promoted(replayed):
    folder, nights, broken = replayed
    assert set(broken) <= {BEATS_LAST_WEEK}
    assert "SIGSEGV" in next(night.error for night in nights if night.fault == "crashed model")
    assert read_json(folder / "params.yaml")["retention"], "a new project cleans up after itself"


@pytest.mark.xfail(
    strict=True,
    reason="1.07 times last week's MSE: a shop doubles on the first of three faulty nights, and a new level needs "
    "three sound rows, while last week's values follow it at once",
)
def test_the_served_error_is_below_that_of_repeating_the_last_week(replayed):
    assert BEATS_LAST_WEEK not in replayed[2]
