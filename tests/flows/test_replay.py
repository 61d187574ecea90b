from benchmarks.replay import CORRUPT, NIGHTS, false_alerts, mistakes, replay
from tests.flows.projects import run_stages


def test_thirty_nights_survive_a_corrupt_file_and_an_idle_night_and_notice_a_shift(tmp_path):
    nights = list(replay(tmp_path / "project", run_stages))
    print(*nights, sep="\n")
    assert len(nights) == NIGHTS
    assert mistakes(nights) == []
    assert "nyc_weather.csv" in nights[CORRUPT - 1].error
    assert false_alerts(nights) == []
