"""How much a panel looks like random walks, whose best forecast is the last value.

At a long horizon a backtest holds only a few independent windows, and on those some model beats the last value by luck.
The history has thousands of steps, and can tell a walk where the backtest cannot.
"""

import math

import numpy as np

from pipeline.data import masked
from pipeline.data.panel import Panel, WindowSet
from pipeline.data.splits import thinned

_MOST_SERIES = 200
_MOST_ROWS = 8000
_LEAST_LAG = 8
_OTHER_MEAN = -1.0
_OTHER_VARIANCE = 4.0
"""Of the log variance ratio of a series that is no walk. Noise and seasons lower it, and trends raise it."""
_MODEL_VARIANCE = 0.05
"""No real series is exactly a walk, however many rows it has."""


def random_walk_odds(panel: Panel, cutoff: int) -> float:
    """The targets' mean Bayes factor for a walk, by the rows before the cutoff; 1 if those tell nothing.

    It goes by the variance ratio (Lo and MacKinlay, 1988): a walk's squared change over q steps is q times that over
    one, and the logarithm of the ratio that T rows show has a variance of about 4 q / 3 T.
    """
    variables = thinned(np.flatnonzero(panel.is_target), _MOST_SERIES)
    past = panel.history(WindowSet(variables, np.full(len(variables), cutoff)), min(cutoff, _MOST_ROWS))
    # Over whole seasons a seasonal series comes back to where it was, and a walk does not.
    lag = math.ceil(max(panel.horizon, _LEAST_LAG) / panel.season) * panel.season
    near, far = (masked.mean(np.square(masked.changes(past, steps))) for steps in (1, lag))
    ratios = masked.ratio(far, lag * near)
    if not (usable := ratios > 0).any():
        return 1.0
    log_ratios = np.log(ratios[usable])
    chance = 4 * lag / (3 * masked.count(past[usable]))
    walk = chance + _MODEL_VARIANCE
    other = chance + _OTHER_VARIANCE
    odds = np.sqrt(other / walk) * np.exp(
        ((log_ratios - _OTHER_MEAN) ** 2 / other - log_ratios**2 / walk) / 2
    )
    return float(odds.mean())
