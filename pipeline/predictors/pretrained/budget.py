"""What the pretrained model may cost. Work is counted in tokens, so that the result does not depend on the clock.

A token is 16 rows of one column. A CPU core with bfloat16 does about 900 a second, and one without about 350.
"""

from typing import NamedTuple

from pipeline.predictors.base import Unsuited

_ROWS_PER_TOKEN = 16
_CONTEXTS = {2048: 5_000, 1024: 5_000, 512: 20_000, 256: 50_000}
"""Rows of context, each with the most tokens that one forecast of all series may take at that length."""
_SHORTEST_CONTEXT, _MOST_TOKENS = 128, 100_000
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
    factor = _GPU_FACTOR if on_gpu else 1

    def tokens(length: int, kept: int) -> int:
        per_column = -(-min(length, rows) // _ROWS_PER_TOKEN) - (-horizon // _ROWS_PER_TOKEN) + 1
        return per_column * (targets + series * kept)

    shortest = min(_CONTEXTS)
    choices = [
        *((length, inputs, most) for length, most in _CONTEXTS.items()),
        *((shortest, kept, _CONTEXTS[shortest]) for kept in range(inputs - 1, 0, -1)),
        *((_SHORTEST_CONTEXT, kept, _MOST_TOKENS) for kept in range(min(inputs, 1), -1, -1)),
    ]
    if context:
        choices = [(context, inputs, tokens(context, inputs))]
    for length, kept, most in choices:
        if tokens(length, kept) <= factor * most:
            return Budget(length, kept, factor * _BACKTEST_TOKENS * targets // tokens(length, kept))
    raise Unsuited(
        f"one forecast of {targets:,} series would take over two minutes {'of a GPU' if on_gpu else 'of a CPU core'}. "
        "Set its `context` to run it all the same."
    )
