"""A pull towards the training mean, which a network that centres each window cannot learn."""

from dataclasses import replace

import numpy as np

from pipeline.backtest.significance import compare, overlap
from pipeline.data.prepared import Prepared
from pipeline.data.splits import thinned
from pipeline.training.member import Member, window_means
from pipeline.training.window_errors import Forecasts, Truth, remembered

_SERIES = 6_000
_LEVEL = 0.05


def with_reversion(prepared: Prepared, member: Member, forecasts: Forecasts) -> Member:
    """Regress the training errors on the window's mean, and keep a share of that if validation bears it out.

    Only a share, because any series seems to revert to the mean of the very rows that it is fitted on. And
    only on a significant gain, because the pull does harm once the level has moved for good.
    """
    share, table = member.spec.training.reversion, prepared.table
    horizon, lookback, variables = member.window.horizon, member.window.lookback, table.values.shape[1]
    if not share:
        return member
    truth = Truth(table, prepared.scored, horizon, prepared.last_step_only)
    most = max(_SERIES // variables, 200)
    cross, square = np.zeros((2, horizon, variables))
    for batch in truth.batches(thinned(prepared.origins("train", horizon), 4 * most)):
        errors, mask = truth.errors(forecasts, batch)
        means = window_means(table, batch, lookback)
        cross += (errors * means).sum(0)
        square += (mask * means**2).sum(0)
    # The added 1 keeps a variable whose level never moved from getting a huge slope.
    reversion = (-share * cross / (square + 1)).astype(np.float32)

    every = prepared.origins("validation", horizon)
    origins = thinned(every, most)
    plain = remembered(forecasts, origins, horizon * variables)
    pulled = truth.window_losses(
        lambda batch: plain(batch) + reversion * window_means(table, batch, lookback), origins
    )
    overlapping = max(1, round(overlap(table, every, horizon) * len(origins) / len(every)))
    if len(pulled) and compare(pulled, truth.window_losses(plain, origins), overlapping).is_significant(
        _LEVEL
    ):
        return replace(member, reversion=reversion)
    return member
