from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest

from pipeline.backtest.tuning import Search, TrialObserver, check_space, default_space, unscored_part
from pipeline.config.params import parse_params
from pipeline.config.tuning import SearchRange
from pipeline.errors import UserError
from tests.making import BRIEF, SPLIT, spec_of, task_of, waves


def transformer(choice):
    return spec_of("itransformer", **BRIEF | {"width": 8} | choice)


def ridge(choice):
    return spec_of("ridge", **choice)


def search(folder, trials, task=None, spec_for=transformer, space=None, seconds=600):
    """The best, and each trial as its number, its choice, and its error or why it stopped."""
    task = task or task_of(waves())
    tried = []

    @contextmanager
    def watch(number, choice):
        observer = TrialObserver()
        observer.scored = observer.stopped = lambda result: tried.append((number, choice, result))
        yield observer

    space = space or default_space(spec_for({}), task)
    return Search(task, spec_for, space).run(folder, trials, seconds, watch), tried


@pytest.mark.parametrize("split", [None, SPLIT])
def test_a_search_starts_from_the_present_settings_and_resumes(tmp_path, split):
    task = task_of(waves(), split=split)
    _, first = search(tmp_path, 2, task)
    best, later = search(tmp_path, 4, task)
    assert [number for number, _, _ in first + later] == [1, 2, 3, 4]
    assert first[0] == (1, {}, best.present_val_mse)
    assert set(first[1][1]) == {"lookback", "learning_rate", "width", "dropout"}
    scored = [(error, choice) for _, choice, error in first + later if isinstance(error, float)]
    assert (best.val_mse, best.choice) == min(scored, key=lambda trial: trial[0])


def test_a_search_with_no_time_says_so_and_the_next_begins_with_the_present_settings(tmp_path):
    with pytest.raises(UserError, match="time budget"):
        search(tmp_path, 2, seconds=0)
    assert search(tmp_path, 2)[1][0][1] == {}


def test_trees_are_tuned_by_their_own_settings(tmp_path):
    def trees(choice):
        return spec_of("lightgbm", **{"lookback": "auto", "rounds": 10} | choice)

    best, tried = search(tmp_path, 3, task_of(waves(300, 1)), trees)
    assert set(tried[1][1]) == {"lookback", "rate", "leaves"} and best.val_mse <= best.present_val_mse


def test_a_model_that_learns_nothing_has_nothing_to_tune():
    with pytest.raises(UserError, match="nothing to tune"):
        default_space(spec_of("ets"), task_of(waves()))


def test_the_users_own_ranges_are_searched_also_if_they_leave_out_the_present_settings(tmp_path):
    space = {
        "width": [4, 12],
        "dropout": SearchRange(min=0.2, max=0.4),
        "lookback": SearchRange(min=8, max=16),
    }
    _, tried = search(tmp_path, 3, space=space)
    for _, choice, _ in tried[1:]:
        assert choice["width"] in (4, 12) and 0.2 <= choice["dropout"] <= 0.4
        assert choice["lookback"] in range(8, 17) and isinstance(choice["lookback"], int)


@pytest.mark.parametrize("split", [None, SPLIT])
def test_changing_the_scored_rows_changes_no_trial(tmp_path, split):
    task = task_of(waves(), split=split)
    scored = task.folds[-1:] if split else task.folds
    first_scored = min(fold.windows.origins.min() for fold in scored)
    values = task.panel.values.copy()
    values[:, first_scored:] += np.random.default_rng(0).normal(0, 3, values[:, first_scored:].shape)
    changed = replace(task, panel=replace(task.panel, values=values))
    horizons = [task.panel.horizon]
    _, before = search(tmp_path / "before", 3, unscored_part(task, horizons), ridge)
    _, after = search(tmp_path / "after", 3, unscored_part(changed, horizons), ridge)
    assert before == after and isinstance(before[0][2], float)


def test_a_search_in_which_nothing_can_work_says_why(tmp_path):
    with pytest.raises(UserError, match=r"no trial of itransformer could work.*needs 100 windows"):
        search(tmp_path, 2, task_of(waves(40)), space={"width": [4]})


@pytest.mark.parametrize(
    ("searched", "message"),
    [
        ({"min": 0.1, "max": 0.01}, "min 0.1 is not below max 0.01"),
        ({"min": 0, "max": 1, "log": True}, "a logarithmic range starts above 0"),
        ({"min": 0.1}, "the key 'max' is required"),
        ({"min": 0.1, "maks": 1}, "unknown key 'maks'"),
        ([], "should be a list of values, or a range"),
        (0.1, "should be a list of values, or a range"),
    ],
)
def test_a_malformed_range_is_named(searched, message):
    shop = {"source": "a.csv", "horizons": [2], "tuning": {"timemixer": {"dropout": searched}}}
    with pytest.raises(UserError, match=rf"datasets\.shop\.tuning\.timemixer\.dropout: .*{message}"):
        parse_params({"defaults": {}, "models": {"timemixer": {}}, "datasets": {"shop": shop}})


@pytest.mark.parametrize(
    ("space", "message"),
    [
        ({"widht": [8]}, r"here\.widht: unknown key 'widht'\. Did you mean 'width'"),
        ({"width": [8, -1]}, r"here\.width: -1 should be greater than 0"),
        ({"dropout": SearchRange(min=0.1, max=1.5)}, r"here\.dropout: 1\.5 should be less than"),
    ],
)
def test_a_setting_that_the_model_cannot_take_is_named(space, message):
    with pytest.raises(UserError, match=message):
        check_space(space, transformer, "here")
