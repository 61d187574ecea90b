"""What the pretrained model may cost. Work is counted in tokens, so that the result does not depend on the clock.

A token is 16 rows of one column. A CPU core with bfloat16 does about 900 a second, and one without about 350.
"""

import math
from typing import NamedTuple

from pipeline.predictors.base import Unsuited

_ROWS_PER_TOKEN = 16
_BACKTEST_TOKENS = 12_000
_GPU_FACTOR = 50


class Budget(NamedTuple):
    context: int
    inputs: int
    """How many of the inputs are read."""
    backtest_windows: int


def budget_for(
    rows: int, horizon: int, targets: int, series: int, inputs: int, on_gpu: bool, context: int | None
) -> Budget:
    """As the panel grows, the context shrinks first, and then the inputs go. A `context` that is given is kept.

    Raises `Unsuited` if even the least would take more than about two minutes of a core.
    """
    speed = _GPU_FACTOR if on_gpu else 1
    choices = [(context, inputs, math.inf)] if context else _choices(inputs)
    for length, kept_inputs, most_tokens in choices:
        per_column = math.ceil(min(length, rows) / _ROWS_PER_TOKEN) + math.ceil(horizon / _ROWS_PER_TOKEN) + 1
        tokens = per_column * (targets + series * kept_inputs)
        if tokens <= speed * most_tokens:
            return Budget(length, kept_inputs, speed * _BACKTEST_TOKENS * targets // tokens)
    raise Unsuited(
        f"one forecast of {targets:,} series would take over two minutes {'of a GPU' if on_gpu else 'of a CPU core'}. "
        "Set its `context` to run it all the same."
    )


def _choices(inputs: int) -> list[tuple[int, int, float]]:
    """Rows of context, inputs, and the most tokens that one forecast of all series may take. The best comes first."""
    choices: list[tuple[int, int, float]] = [
        (2048, inputs, 5_000),
        (1024, inputs, 5_000),
        (512, inputs, 20_000),
    ]
    choices.append((256, inputs, 50_000))
    choices += [(256, fewer, 50_000) for fewer in range(inputs - 1, 0, -1)]
    return [*choices, (128, min(inputs, 1), 100_000), (128, 0, 100_000)]
