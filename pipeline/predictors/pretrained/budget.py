"""What the pretrained model may read. Work is counted in tokens, so that the result does not depend on the clock.

A token is 16 rows of one column. A CPU core with bfloat16 does about 900 a second, and one without about 350.
"""

import math
from typing import NamedTuple

from pipeline.data.panel import Panel

TOKENS_PER_SECOND = 500
GPU_FACTOR = 50
_ROWS_PER_TOKEN = 16


class Reading(NamedTuple):
    """How much of each series is read."""

    context: int
    inputs: int

    def tokens(self, panel: Panel) -> int:
        """Of one forecast of all series."""
        is_live = panel.is_target & (panel.last >= 0)
        columns = int(is_live.sum()) + self.inputs * len(set(panel.series[is_live]))
        past = math.ceil(min(self.context, panel.rows) / _ROWS_PER_TOKEN)
        ahead = math.ceil(panel.horizon / _ROWS_PER_TOKEN)
        return max(columns, 1) * (past + 1 + ahead)


def reading_for(panel: Panel, inputs: int, most_tokens: float) -> Reading:
    """As the panel grows, the context shrinks first, and then the inputs go. The last resort may exceed the limit."""
    # Each with the share of the limit that it may take: a long context adds too little to be worth all of it.
    choices = [(Reading(2048, inputs), 0.05), (Reading(1024, inputs), 0.05), (Reading(512, inputs), 0.2)]
    choices += [(Reading(256, kept), 0.5) for kept in range(inputs, min(inputs, 1) - 1, -1)]
    choices.append((Reading(128, min(inputs, 1)), 1.0))
    fitting = (reading for reading, share in choices if reading.tokens(panel) <= share * most_tokens)
    return next(fitting, Reading(128, 0))
