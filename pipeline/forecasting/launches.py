"""Forecasting a series with no history, and handing over to its own rows as they arrive.

The forecast is a level, times how past launches began, times a shape. The shape is the served forecast of the likest
series, under the new one's plan and over their own levels. With `like`, that one series gives the level too.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pipeline.data import masked
from pipeline.data.labels import names_of
from pipeline.data.newcomers import Newcomer, like_names, with_newcomers
from pipeline.data.panel import Input, Panel
from pipeline.errors import count, listing
from pipeline.forecasting.bundle import Bundle
from pipeline.forecasting.marginals import even_scores, values_at
from pipeline.forecasting.peers import Peers, births, levels_of
from pipeline.forecasting.reconciliation import variances
from pipeline.predictors.base import LEVELS, MEDIAN, Prediction
from pipeline.predictors.table import BASELINES

_DONORS = 8
_LEAST_ROWS, _MOST_ROWS = 12, 28
"""A series is on its own after four seasons, within these limits."""
_POINTS, _GOLDEN_RATIO = 377, 0.6180339887


class Launched(NamedTuple):
    """A forecast with the new series in it."""

    panel: Panel
    variables: np.ndarray
    prediction: Prediction
    level_shares: np.ndarray
    """As `Joint.level_shares`."""
    notes: list[str]


def with_launches(
    bundle: Bundle, panel: Panel, variables: np.ndarray, prediction: Prediction, newcomers: list[Newcomer]
) -> Launched:
    """`prediction` is the bundle's for these variables. Those that are young are moved towards their peers."""
    assert prediction.quantiles is not None
    roles, like, (newcomers, notes) = (
        bundle.data.roles,
        bundle.data.like,
        _launchable(bundle, panel, newcomers),
    )
    if not (like or panel.static) or not len(variables):
        return Launched(panel, variables, prediction, np.zeros(len(variables)), notes)
    starts = np.zeros(len(variables), int)
    if newcomers:
        panel, added, first_steps = with_newcomers(panel, roles, newcomers, like)
        if (later := first_steps >= panel.horizon).any():
            notes.append(
                f"Not forecast, since they begin after the horizon: {listing(names_of(panel, roles)[added[later]])}."
            )
        variables, starts = np.r_[variables, added[~later]], np.r_[starts, first_steps[~later]]
    mean, quantiles = (
        np.concatenate([cells, np.zeros((len(variables) - len(cells), *cells.shape[1:]))])
        for cells in (prediction.mean, prediction.quantiles)
    )
    mature, ages = _mature_at(panel), panel.rows - births(panel, variables)
    models = _models(bundle, panel, variables)
    is_new = np.arange(len(variables)) >= len(prediction.mean)
    # Earlier formats forecast as they did, and the last value and the last season mean just that.
    hands_over = bundle.dependence is not None and bundle.model not in BASELINES
    is_young = hands_over & (ages < mature) & ((models >= 0) | (bool(panel.static) & (ages > 0)))
    shares, is_served = np.zeros(len(variables)), ~is_new
    pools = np.array(panel.columns, object)[variables] if roles.long else np.zeros(len(variables))
    for pool in dict.fromkeys(pools[is_new | is_young]):
        grown = variables[(pools == pool) & ~is_new & ~is_young]
        grown = grown[levels_of(panel, grown) > 0]
        own = np.flatnonzero((pools == pool) & (is_new | is_young))
        if not len(grown):  # the data itself is young
            grown, own = variables[(pools == pool) & ~is_new], own[is_new[own]]
            grown = np.union1d(grown, models[own][models[own] >= 0])
            grown = grown[levels_of(panel, grown) > 0]
        if not len(grown) or not len(own):
            continue
        peers = Peers.of(panel, grown, variables[own])
        prior, level_shares, basis = _from_peers(bundle, peers, models[own], ages[own], starts[own])
        assert prior.quantiles is not None
        weights = 1 - ages[own] / mature
        mean[own] += weights[:, None] * (prior.mean - mean[own])
        quantiles[own] += weights[:, None, None] * (prior.quantiles - quantiles[own])
        shares[own], is_served[own] = weights * level_shares, True
        notes += _on_launches(bundle, peers, models[own], ages[own], basis)
    if not is_served.all():
        unserved = listing(names_of(panel, roles)[variables[~is_served]])
        notes.append(f"Not forecast, for want of any history and of a series to go by: {unserved}.")
    return Launched(
        panel, variables[is_served], Prediction(mean, quantiles).take(is_served), shares[is_served], notes
    )


def _mature_at(panel: Panel) -> int:
    return int(np.clip(4 * panel.season, _LEAST_ROWS, _MOST_ROWS))


def _launchable(bundle: Bundle, panel: Panel, newcomers: list[Newcomer]) -> tuple[list[Newcomer], list[str]]:
    """Those that still have no value and have something to go by, with any that only `like` names; and a note on the
    others. A series that the model was fitted on is not new: its rows are only left out of this table."""
    card, roles = bundle.data, bundle.data.roles
    if not (newcomers or card.like):
        return [], []
    names = like_names(panel, roles)
    observed, with_history = set(names[panel.last >= 0]), set(names[panel.first < panel.rows])
    fitted = set(card.targets) - set(panel.names)
    listed: dict[str, Newcomer] = {
        new: {"id": new, "static": {}, "ticks": None, "known": {}} for new in card.like
    }
    listed |= {one["id"]: one for one in newcomers}
    kept, left_out = [], []
    for new in sorted(listed.keys() - observed):
        was_fitted = (
            any(roles.name_of((new, column)) in fitted for column in roles.measured)
            if roles.long
            else new in fitted
        )
        if not was_fitted and (card.like.get(new) in with_history or listed[new]["static"]):
            kept.append(listed[new])
        else:
            left_out.append(
                new + (f" (like {card.like[new]}, which has none here)" if new in card.like else "")
            )
    return kept, [f"Not forecast, for want of any history: {listing(left_out)}."] if left_out else []


def _models(bundle: Bundle, panel: Panel, variables: np.ndarray) -> np.ndarray:
    """By variable: the one that `like` names for it, or -1."""
    like, roles = bundle.data.like, bundle.data.roles
    if not like:
        return np.full(len(variables), -1)
    names, columns = like_names(panel, roles), panel.columns if roles.long else [""] * len(panel.names)
    places = {(names[i], columns[i]): i for i in np.flatnonzero(panel.first < panel.rows).tolist()}
    return np.array([places.get((like.get(names[i]), columns[i]), -1) for i in variables.tolist()], int)


def _from_peers(
    bundle: Bundle, peers: Peers, models: np.ndarray, ages: np.ndarray, starts: np.ndarray
) -> tuple[Prediction, np.ndarray, tuple[np.ndarray, int]]:
    """The forecast of `peers.new`, its level shares, and what it rests on: the donors, and the number of launches."""
    panel, mature, every = peers.panel, _mature_at(peers.panel), np.arange(len(models))[:, None]
    donors = np.where(models[:, None] < 0, peers.nearest(_DONORS), models[:, None])
    sizes = np.maximum(levels_of(panel, donors.ravel()), 1e-12).reshape(donors.shape)
    shape = _shapes(bundle, panel, peers.new, donors, sizes)
    levels = np.where(models < 0, peers.expected[len(peers.established) :], sizes[:, 0])
    ramps, variance, launches = peers.beginnings(mature + panel.horizon, models)
    noise = variances(shape).mean(1) / (np.square(shape.mean).mean(1) + 1e-12)
    # What the peers would have led one to expect of the rows that have come.
    rows = np.arange(panel.rows - mature, panel.rows)
    since = rows - (panel.rows - ages[:, None])
    actual = np.where(since >= 0, np.abs(panel.values[peers.new[:, None], rows.clip(min=0)]), np.nan)
    past = (
        np.abs(panel.history(panel.latest(donors.ravel()), mature)).reshape(*donors.shape, -1)
        / sizes[..., None]
    )
    usual = masked.otherwise(masked.mean(past.transpose(0, 2, 1)), 1.0)
    factor, variance = _updated(
        actual, levels[:, None] * ramps[every, since.clip(min=0)] * usual, variance, noise
    )
    age = (ages - starts)[:, None] + np.arange(panel.horizon)
    scale = (levels * factor)[:, None] * ramps[every, age.clip(min=0)] * (age >= 0)
    prediction = Prediction(shape.mean * scale, _widened(shape, variance) * scale[..., None])
    return prediction, variance / (variance + np.log1p(noise) + 1e-12), (donors, launches)


def _updated(
    actual: np.ndarray, expected: np.ndarray, variance: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The factor on each level after its first rows, and the variance that is left: a normal update of its logarithm.

    A series that is further from its peers than they allow is believed, as if they had allowed that much.
    """
    seen = masked.count(actual)
    chance = noise / np.maximum(seen, 1) + 1e-6
    ratio = masked.otherwise(masked.ratio(np.nansum(actual, 1), (expected * ~np.isnan(actual)).sum(1)), 1.0)
    surprise = np.log(np.maximum(ratio, chance.clip(max=1) / 4))
    variance = np.maximum(variance, surprise**2 - chance)
    gain = variance / (variance + chance) * (seen > 0)
    return np.exp(gain * surprise), variance * (1 - gain)


def _shapes(
    bundle: Bundle, panel: Panel, new: np.ndarray, donors: np.ndarray, sizes: np.ndarray
) -> Prediction:
    """(L, H): the mean of the donors' (L, K) forecasts over their sizes, each under its new series' plan."""
    owners = panel.series[new, None] * np.ones_like(donors) * bool(panel.known)
    pairs, places = np.unique(np.c_[donors.ravel(), owners.ravel()], axis=0, return_inverse=True)
    copies, variables = (
        _copies(panel, *pairs.T) if panel.known and bundle.data.roles.long else (panel, pairs[:, 0])
    )
    mean, quantiles = bundle.predict(copies, copies.latest(variables)).take(places.reshape(donors.shape))
    assert quantiles is not None
    return Prediction((mean / sizes[..., None]).mean(1), (quantiles / sizes[..., None, None]).mean(1))


def _copies(panel: Panel, donors: np.ndarray, planners: np.ndarray) -> tuple[Panel, np.ndarray]:
    """A panel of the donors' series, each with the plan of a series of `planners`; and the donors in it."""
    series = panel.series[donors]
    by_series = np.argsort(panel.series, kind="stable")
    starts, stops = (panel.series[by_series].searchsorted(series, side) for side in ("left", "right"))
    variables = np.concatenate([by_series[start:stop] for start, stop in zip(starts, stops, strict=True)])
    owner = np.arange(len(series)).repeat(stops - starts)

    def planned(column: Input) -> Input:
        values, plan = column.values[series], column.values[planners, panel.rows :]
        if column.labels is None:
            # A dearer product is no price rise: a plan outside all that the donor has had counts only by its changes.
            past = values[:, : panel.rows]
            ours, theirs = (masked.quantiles(one, [0.5]) for one in (plan, past[:, -_MOST_ROWS:]))
            low, high = (extreme.reduce(past, 1, keepdims=True) for extreme in (np.fmin, np.fmax))
            is_apart = ((ours < low) | (ours > high)) & (ours > 0) & (theirs > 0)
            plan = np.where(is_apart, plan * masked.ratio(theirs, ours), plan)
        values[:, panel.rows :] = masked.otherwise(plan, values[:, panel.rows :])
        return replace(column, values=values)

    copies = replace(
        panel,
        names=[panel.names[i] for i in variables],
        values=panel.values[variables],
        is_target=panel.is_target[variables],
        series=owner,
        columns=[panel.columns[i] for i in variables],
        ids=[panel.ids[i] for i in series],
        timeline_of=panel.timeline_of[series],
        offsets=panel.offsets[variables],
        known=list(map(planned, panel.known)),
        static=[replace(column, values=column.values[series]) for column in panel.static],
        hidden=None if panel.hidden is None else panel.hidden[variables],
        source_rows=None,
    )
    return copies, np.flatnonzero(variables == donors[owner])


def _widened(shape: Prediction, variance: np.ndarray) -> np.ndarray:
    """The quantiles of the shape times a log-normal factor with mean 1, over a lattice of points that covers both."""
    assert shape.quantiles is not None
    scores, widened = even_scores(_POINTS), np.empty_like(shape.quantiles)
    others = scores[np.argsort(np.argsort(np.arange(_POINTS) * _GOLDEN_RATIO % 1))]
    for i, quantiles in enumerate(shape.quantiles):
        values = quantiles[:, MEDIAN, None] + values_at(quantiles, scores)
        widened[i] = np.quantile(values * np.exp(variance[i] ** 0.5 * others - variance[i] / 2), LEVELS, -1).T
    return widened


def _on_launches(
    bundle: Bundle, peers: Peers, models: np.ndarray, ages: np.ndarray, basis: tuple[np.ndarray, int]
) -> list[str]:
    (donors, launches), names = basis, names_of(peers.panel, bundle.data.roles)
    columns = " and ".join(column.name for column in peers.panel.static)
    history = (
        f"{launches:,} past launch{'es' * (launches > 1)}"
        if launches
        else "how the series differ, for want of past launches"
    )
    notes, texts = (
        [],
        [
            f"{names[new]} (like {names[model]})"
            if model >= 0
            else f"{names[new]} (by {columns}, from {listing(dict.fromkeys(names[own]), 3)})"
            for new, model, own in zip(peers.new, models, donors, strict=True)
        ],
    )
    if new := [text for text, age in zip(texts, ages, strict=True) if not age]:
        notes.append(f"Forecast with no history: {listing(new)}. The bands come from {history}.")
    if (ages > 0).any():
        rows = count(_mature_at(peers.panel), "rows")
        notes.append(
            f"Forecast partly from other series, until they have {rows}: {listing(names[peers.new[ages > 0]])}."
        )
    return notes
