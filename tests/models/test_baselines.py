import pytest
import torch

from pipeline.models import Shape
from tests.models.variants import build

PAST = torch.arange(1.0, 7.0).view(1, 6, 1)


def test_naive_repeats_the_last_value():
    assert build("naive", Shape(6, 3, 1))(PAST, None).flatten().tolist() == [6, 6, 6]


@pytest.mark.parametrize(
    ("season", "settings", "expected"),
    [(3, {}, [4, 5, 6, 4, 5]), (3, {"period": 2}, [5, 6, 5, 6, 5]), (24, {}, [1, 2, 3, 4, 5])],
)
def test_seasonal_naive_repeats_the_last_cycle(season, settings, expected):
    network = build("seasonal_naive", Shape(6, 5, 1, season=season), **settings)
    assert network(PAST, None).flatten().tolist() == expected


def solved(training, validation, penalties):
    network = build("ridge", Shape(6, 2, 3), penalties=penalties)
    network.solve(lambda: training, lambda: validation)
    return network


def examples(seed, count=40):
    torch.manual_seed(seed)
    past, future = torch.randn(count, 8, 3).cumsum(1).split([6, 2], 1)
    return past, future, torch.ones_like(future, dtype=torch.bool)


def test_ridge_equals_least_squares_on_rows_augmented_by_the_penalty():
    past, future, _ = batch = examples(0)
    level = past.mean(1, keepdim=True)
    inputs, targets = ((x - level).mT.flatten(0, 1).double() for x in (past, future))
    penalty = (0.1 * inputs.square().sum(0).mean()).sqrt() * torch.eye(6)
    expected = torch.linalg.lstsq(torch.cat([inputs, penalty]), torch.cat([targets, torch.zeros(6, 2)]))
    torch.testing.assert_close(solved([batch], [batch], [0.1]).weight, expected.solution.T.float())


def test_ridge_takes_the_penalty_with_the_lowest_validation_error():
    training, validation, penalties = examples(0, count=3), examples(1), [1e-4, 0.3, 100.0]
    singles = [solved([training], [validation], [penalty]) for penalty in penalties]
    best = min(singles, key=lambda ridge: (ridge(validation[0], None) - validation[1]).square().mean())
    assert torch.equal(solved([training], [validation], penalties).weight, best.weight)


def test_ridge_ignores_targets_that_were_not_observed():
    past, future, observed = examples(0)
    observed[::3, 1] = False
    batches = [[(past, future.masked_fill(~observed, filler), observed)] for filler in (0.0, 1e6)]
    assert torch.equal(*(solved(batch, batch, [0.1]).weight for batch in batches))
