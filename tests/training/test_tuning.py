import pytest

from pipeline.backtest.tuning import tune
from pipeline.errors import UserError
from tests.making import BRIEF, SPLIT, spec_of, task_of, waves


def search(journal, trials, seconds=600, split=None):
    tried = []

    def spec_for(choice):
        return spec_of("itransformer", **BRIEF | {"width": 8} | choice)

    found = tune(
        task_of(waves(), split=split), spec_for, journal, trials, seconds, lambda *trial: tried.append(trial)
    )
    return found, tried


@pytest.mark.parametrize("split", [None, SPLIT])
def test_a_search_starts_from_the_present_settings_and_resumes(tmp_path, split):
    (_, _, before), first = search(tmp_path / "journal", 2, split=split)
    (best, error, _), later = search(tmp_path / "journal", 4, split=split)
    assert [number for number, _, _ in first + later] == [1, 2, 3, 4]
    assert first[0][1]["lookback"] == 24 and first[0][2] == before
    assert set(best) == {"lookback", "learning_rate", "width", "dropout"}
    assert error == min(found for _, _, found in first + later if found is not None)


def test_a_search_with_no_time_says_so(tmp_path):
    with pytest.raises(UserError, match="time budget"):
        search(tmp_path / "journal", 2, seconds=0)


def test_trees_are_tuned_by_their_own_settings(tmp_path):
    def spec_for(choice):
        return spec_of("lightgbm", **{"lookback": "auto", "rounds": 10} | choice)

    best, error, before = tune(
        task_of(waves(300, 1)), spec_for, tmp_path / "journal", 3, 600, lambda *_: None
    )
    assert set(best) == {"lookback", "rate", "leaves"} and error <= before


def test_a_model_that_learns_nothing_has_nothing_to_tune(tmp_path):
    with pytest.raises(UserError, match="nothing to tune"):
        tune(task_of(waves()), lambda _: spec_of("ets"), tmp_path / "journal", 2, 600, print)
