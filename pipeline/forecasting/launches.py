"""Forecasting a series with no history, and handing over to its own rows as they arrive.

The forecast is a level, times how past launches began, times a shape. The shape is the served forecast of the series'
nearest neighbours, under the new one's plan and over their own levels. With `like`, that series gives the level too.
L is the number of new series, K of each one's neighbours, and H of steps.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from pipeline.config.models import BASELINES
from pipeline.data import masked
from pipeline.data.card import DataCard
from pipeline.data.future import Newcomer
from pipeline.data.keys import names_of
from pipeline.data.newcomers import like_names, unplanned, with_newcomers
from pipeline.data.panel import Input, Panel
from pipeline.errors import count, listing
from pipeline.forecasting.copula import even_scores, values_at
from pipeline.forecasting.peers import Peers, births, levels_of
from pipeline.forecasting.reconciliation import variances
from pipeline.notices import Notice
from pipeline.predictors.base import LEVELS, MEDIAN, Prediction

if TYPE_CHECKING:
    from pipeline.forecasting.bundle import Bundle
    from pipeline.forecasting.forecast import Forecast

_NEIGHBOURS = 8
_LEAST_ROWS = 12
_MOST_ROWS = 28
"""A series is on its own after four seasons, within these limits."""
_LATTICE_POINTS = 377
_GOLDEN_RATIO = 0.6180339887


def with_launches(forecast: "Forecast", newcomers: list[Newcomer]) -> "Forecast":
    """The forecast with the new series in it, and with the young ones moved towards their peers."""
    card = forecast.bundle.data
    newcomers, notices = _launchable(card, forecast.panel, newcomers)
    forecast = forecast.with_notices(*notices)
    if not (card.like or forecast.panel.static) or not len(forecast.variables):
        return forecast
    panel = forecast.panel
    variables = forecast.variables
    first_steps = np.zeros(len(variables), int)
    notices = []
    if newcomers:
        panel, added, listed_from = with_newcomers(panel, card.roles, newcomers, card.like)
        is_late = listed_from >= panel.horizon
        if is_late.any():
            late = names_of(panel, card.roles)[added[is_late]]
            text = f"Not forecast, since they begin after the horizon: {listing(late)}."
            notices.append(Notice.warning(text, late))
        variables = np.r_[variables, added[~is_late]]
        first_steps = np.r_[first_steps, listed_from[~is_late]]

    assert forecast.prediction.quantiles is not None
    n_new = len(variables) - len(forecast.variables)
    mean = np.pad(forecast.prediction.mean, ((0, n_new), (0, 0)))
    quantiles = np.pad(forecast.prediction.quantiles, ((0, n_new), (0, 0), (0, 0)))
    level_shares = np.zeros(len(variables))
    is_new = np.arange(len(variables)) >= len(forecast.variables)
    is_served = ~is_new
    mature_at = _mature_at(panel)
    ages = panel.rows - births(panel, variables)
    models = _models(card, panel, variables)
    is_young = (ages < mature_at) & ((models >= 0) | (bool(panel.static) & (ages > 0)))
    if forecast.bundle.model in BASELINES:  # the last value and the last season mean just that
        is_young[:] = False

    targets = np.array(panel.columns, object)[variables] if card.roles.long else np.zeros(len(variables))
    for target in dict.fromkeys(targets[is_new | is_young]):
        in_pool = targets == target
        launched = np.flatnonzero(in_pool & (is_new | is_young))
        established = _with_a_level(panel, variables[in_pool & ~is_new & ~is_young])
        if not len(established):  # the data itself is young
            launched = launched[is_new[launched]]
            named = models[launched][models[launched] >= 0]
            established = _with_a_level(panel, np.union1d(variables[in_pool & ~is_new], named))
        if not len(established) or not len(launched):
            continue
        peers = Peers.of(panel, established, variables[launched])
        prior, prior_level_shares, told = _from_peers(
            forecast.bundle, peers, models[launched], ages[launched], first_steps[launched]
        )
        assert prior.quantiles is not None
        weights = 1 - ages[launched] / mature_at
        mean[launched] += weights[:, None] * (prior.mean - mean[launched])
        quantiles[launched] += weights[:, None, None] * (prior.quantiles - quantiles[launched])
        level_shares[launched] = weights * prior_level_shares
        is_served[launched] = True
        notices += told
    if not is_served.all():
        unserved = names_of(panel, card.roles)[variables[~is_served]]
        text = f"Not forecast, for want of any history and of a series to go by: {listing(unserved)}."
        notices.append(Notice.warning(text, unserved))
    return replace(
        forecast,
        panel=panel,
        variables=variables[is_served],
        prediction=Prediction(mean, quantiles).take(is_served),
        level_shares=level_shares[is_served],
    ).with_notices(*notices)


def _mature_at(panel: Panel) -> int:
    return int(np.clip(4 * panel.season, _LEAST_ROWS, _MOST_ROWS))


def _with_a_level(panel: Panel, variables: np.ndarray) -> np.ndarray:
    return variables[levels_of(panel, variables) > 0]


def _launchable(
    card: DataCard, panel: Panel, newcomers: list[Newcomer]
) -> tuple[list[Newcomer], list[Notice]]:
    """Those that still have no value and have something to go by, with any that only `like` names.

    A series that the model was fitted on is not new: its rows are only left out of this table.
    """
    if not (newcomers or card.like):
        return [], []
    roles = card.roles
    names = like_names(panel, roles)
    with_history = set(names[panel.first < panel.rows])
    fitted = set(card.targets) - set(panel.names)
    listed = {new_id: unplanned(new_id) for new_id in card.like}
    listed |= {newcomer["id"]: newcomer for newcomer in newcomers}
    kept = []
    left_out = []
    for new_id in sorted(listed.keys() - set(names[panel.last >= 0])):
        variables = {roles.name_of((new_id, column)) for column in roles.measured} if roles.long else {new_id}
        has_evidence = card.like.get(new_id) in with_history or listed[new_id]["static"]
        if has_evidence and not variables & fitted:
            kept.append(listed[new_id])
        elif new_id in card.like:
            left_out.append(f"{new_id} (like {card.like[new_id]}, which has none here)")
        else:
            left_out.append(new_id)
    if not left_out:
        return kept, []
    return kept, [Notice.warning(f"Not forecast, for want of any history: {listing(left_out)}.")]


def _models(card: DataCard, panel: Panel, variables: np.ndarray) -> np.ndarray:
    """By variable: the one that `like` names for it, or -1."""
    if not card.like:
        return np.full(len(variables), -1)
    names = like_names(panel, card.roles)
    columns = panel.columns if card.roles.long else [""] * len(panel.names)
    with_history = {(names[i], columns[i]): i for i in np.flatnonzero(panel.first < panel.rows)}
    return np.array([with_history.get((card.like.get(names[i]), columns[i]), -1) for i in variables], int)


def _from_peers(
    bundle: "Bundle", peers: Peers, models: np.ndarray, ages: np.ndarray, first_steps: np.ndarray
) -> tuple[Prediction, np.ndarray, list[Notice]]:
    """The forecast of `peers.new`, its level shares, and notices of what it rests on."""
    panel = peers.panel
    mature_at = _mature_at(panel)
    neighbours = np.where(models[:, None] < 0, peers.nearest(_NEIGHBOURS), models[:, None])
    sizes = np.maximum(levels_of(panel, neighbours.ravel()), 1e-12).reshape(neighbours.shape)
    shape = _shapes(bundle, panel, peers.new, neighbours, sizes)
    levels = np.where(models < 0, peers.expected[len(peers.established) :], sizes[:, 0])
    ramps, variance, n_launches = peers.beginnings(mature_at + panel.horizon, models)
    noise = variances(shape).mean(1) / (np.square(shape.mean).mean(1) + 1e-12)

    # What the peers would have led one to expect of the rows that have come.
    rows = np.arange(panel.rows - mature_at, panel.rows)
    age_at_row = rows - (panel.rows - ages[:, None])
    actual = np.where(age_at_row >= 0, np.abs(panel.values[peers.new[:, None], rows.clip(min=0)]), np.nan)
    past = np.abs(panel.history(panel.latest(neighbours.ravel()), mature_at))
    past = past.reshape(*neighbours.shape, -1) / sizes[..., None]
    usual = masked.otherwise(masked.mean(past.transpose(0, 2, 1)), 1.0)
    expected = levels[:, None] * np.take_along_axis(ramps, age_at_row.clip(min=0), 1) * usual
    factor, variance = _updated(actual, expected, variance, noise)

    age_at_step = (ages - first_steps)[:, None] + np.arange(panel.horizon)
    ramp = np.take_along_axis(ramps, age_at_step.clip(min=0), 1) * (age_at_step >= 0)
    scale = (levels * factor)[:, None] * ramp
    prediction = Prediction(shape.mean * scale, _widened(shape, variance) * scale[..., None])
    level_shares = variance / (variance + np.log1p(noise) + 1e-12)
    names = names_of(panel, bundle.data.roles)
    return prediction, level_shares, _on_launches(peers, names, models, ages, neighbours, n_launches)


def _updated(
    actual: np.ndarray, expected: np.ndarray, variance: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The factor on each level after its first rows, and the variance that is left: a normal update of its logarithm.

    A series that is further from its peers than they allow is believed, as if they had allowed that much.
    """
    n_seen = masked.count(actual)
    sampling_variance = noise / np.maximum(n_seen, 1) + 1e-6
    ratio = masked.otherwise(masked.ratio(np.nansum(actual, 1), (expected * ~np.isnan(actual)).sum(1)), 1.0)
    surprise = np.log(np.maximum(ratio, sampling_variance.clip(max=1) / 4))
    variance = np.maximum(variance, surprise**2 - sampling_variance)
    gain = variance / (variance + sampling_variance) * (n_seen > 0)
    return np.exp(gain * surprise), variance * (1 - gain)


def _shapes(
    bundle: "Bundle", panel: Panel, new: np.ndarray, neighbours: np.ndarray, sizes: np.ndarray
) -> Prediction:
    """(L, H): the mean of the neighbours' (L, K) forecasts over their sizes, each under its new series' plan."""
    planners = panel.series[new] if panel.known else np.zeros(len(new), int)
    pairs = np.c_[neighbours.ravel(), planners.repeat(neighbours.shape[1])]
    pairs, places = np.unique(pairs, axis=0, return_inverse=True)
    variables = pairs[:, 0]
    if panel.known and bundle.data.roles.long:
        panel, variables = _under_plans(panel, variables, pairs[:, 1])
    mean, quantiles = bundle.predict(panel, panel.latest(variables)).take(places.reshape(neighbours.shape))
    assert quantiles is not None
    return Prediction((mean / sizes[..., None]).mean(1), (quantiles / sizes[..., None, None]).mean(1))


def _under_plans(panel: Panel, neighbours: np.ndarray, planners: np.ndarray) -> tuple[Panel, np.ndarray]:
    """A panel of the neighbours' series, each with the plan of a series of `planners`; and the neighbours in it."""
    series = panel.series[neighbours]
    by_series = np.argsort(panel.series, kind="stable")
    starts = panel.series[by_series].searchsorted(series, "left")
    stops = panel.series[by_series].searchsorted(series, "right")
    variables = np.concatenate([by_series[start:stop] for start, stop in zip(starts, stops, strict=True)])
    copy_of = np.arange(len(series)).repeat(stops - starts)

    def planned(column: Input) -> Input:
        values = column.values[series]
        plan = column.values[planners, panel.rows :]
        if column.labels is None:
            # A dearer product is no price rise: a plan outside all that the neighbour has had counts by its changes.
            past = values[:, : panel.rows]
            planned_level = masked.quantiles(plan, [0.5])
            past_level = masked.quantiles(past[:, -_MOST_ROWS:], [0.5])
            is_apart = planned_level < np.fmin.reduce(past, 1, keepdims=True)
            is_apart |= planned_level > np.fmax.reduce(past, 1, keepdims=True)
            is_apart &= (planned_level > 0) & (past_level > 0)
            plan = np.where(is_apart, plan * masked.ratio(past_level, planned_level), plan)
        values[:, panel.rows :] = masked.otherwise(plan, values[:, panel.rows :])
        return replace(column, values=values)

    copies = replace(panel.select(variables, copy_of), known=list(map(planned, panel.known)))
    return copies, np.flatnonzero(variables == neighbours[copy_of])


def _widened(shape: Prediction, variance: np.ndarray) -> np.ndarray:
    """The quantiles of the shape times a log-normal factor with mean 1, over a lattice of points that covers both."""
    assert shape.quantiles is not None
    scores = even_scores(_LATTICE_POINTS)
    factor_scores = scores[np.argsort(np.argsort(np.arange(_LATTICE_POINTS) * _GOLDEN_RATIO % 1))]
    widened = np.empty_like(shape.quantiles)
    for i, quantiles in enumerate(shape.quantiles):
        values = quantiles[:, MEDIAN, None] + values_at(quantiles, scores)
        factors = np.exp(variance[i] ** 0.5 * factor_scores - variance[i] / 2)
        widened[i] = np.quantile(values * factors, LEVELS, -1).T
    return widened


def _on_launches(
    peers: Peers,
    names: np.ndarray,
    models: np.ndarray,
    ages: np.ndarray,
    neighbours: np.ndarray,
    n_launches: int,
) -> list[Notice]:
    columns = " and ".join(column.name for column in peers.panel.static)
    launches = []
    for i in np.flatnonzero(ages == 0):
        if models[i] >= 0:
            basis = f"like {names[models[i]]}"
        else:
            basis = f"by {columns}, from {listing(dict.fromkeys(names[neighbours[i]]), 3)}"
        launches.append(f"{names[peers.new[i]]} ({basis})")
    notices = []
    if launches:
        history = f"{n_launches:,} past {'launch' if n_launches == 1 else 'launches'}"
        history = history if n_launches else "how the series differ, for want of past launches"
        text = f"Forecast with no history: {listing(launches)}. The bands come from {history}."
        notices.append(Notice.warning(text, names[peers.new[ages == 0]]))
    if len(young := names[peers.new[ages > 0]]):
        rows = count(_mature_at(peers.panel), "rows")
        text = f"Forecast partly from other series, until they have {rows}: {listing(young)}."
        notices.append(Notice.warning(text, young))
    return notices
