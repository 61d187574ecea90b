"""Regression with smoothed errors: what the calendar, holidays, events and known inputs do to each series.

`terms` has the candidates, and `least_squares` chooses among them. A series' coefficients come from its own rows
before the origin, so it needs no other series and no refit. Only what a panel's series share is stored.
"""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from pipeline.config.training import RunSpec
from pipeline.data import masked
from pipeline.data.panel import Panel, WindowSet
from pipeline.data.sizes import is_sparse
from pipeline.data.splits import thinned
from pipeline.predictors.base import MEDIAN, NORMAL, Job, Prediction, State
from pipeline.predictors.statistical.decomposition import (
    seasonal_forms,
    short_season,
    without_season,
)
from pipeline.predictors.statistical.least_squares import Calendar, Design, Solution
from pipeline.predictors.statistical.local import LocalPredictor, quantiles_around
from pipeline.predictors.statistical.spectra import forecast_errors
from pipeline.predictors.statistical.terms import NAMED, Term, calendar_terms, input_terms

_LEAST_VALUES = 12
_MOST_LENDERS = 300
_CELLS_PER_PASS = 80_000
_STRONG = 0.15
"""Terms that explain this share of the variance."""
_ERRATIC = 4.0
"""Rows whose errors have this many times the usual variance are kept from the smoothing."""


class _Fit(NamedTuple):
    effects: np.ndarray
    """(3, B, T): a value is `factor * plain + offset`, give or take a `deviation` that only its terms have."""
    loss: np.ndarray
    """(B,): the sum of the errors' sizes, in the target's units."""
    explained: np.ndarray


class Regressed(LocalPredictor):
    """A local model that extrapolates what the regression leaves."""

    reads_inputs = True

    def __init__(self, spec: RunSpec) -> None:
        super().__init__(spec)
        self.season_factors = np.zeros(0)
        """The short season that the panel's older series share, by the clock's phases."""
        self.shared: dict[str, float] = {}
        """By name, the coefficients of the panel's mean in logarithms, which shows what is too weak in one series."""

    @classmethod
    def fit(cls, panel: Panel, spec: RunSpec, job: Job) -> Self:
        self = cls(spec)
        is_old = panel.is_target & (panel.last - panel.first + 1 >= 2 * panel.season)
        lenders = thinned(np.flatnonzero(is_old), _MOST_LENDERS)
        lenders = lenders[~(panel.values[lenders] < 0).any(1)]
        if panel.clock.is_dated and len(lenders):
            self.season_factors = _shared_season(panel, panel.latest(lenders), self.length(panel))
            self.shared = _shared_coefficients(panel, lenders)
        return self

    def serving_seconds(self, panel: Panel) -> float:
        return 1e-3 * int(panel.is_target.sum())

    def state(self) -> State:
        return {"shared": self.shared}, {"factors": self.season_factors}

    @classmethod
    def restore(cls, spec: RunSpec, state: State) -> Self:
        self = cls(spec)
        described, arrays = state
        self.shared = described["shared"]
        self.season_factors = arrays["factors"]
        return self

    def predict(self, panel: Panel, windows: WindowSet) -> Prediction:
        before = panel.resumed(windows).origins[:, None] + np.arange(-self.length(panel), 0)
        rows = np.c_[before, windows.origins[:, None] + np.arange(panel.horizon)].clip(min=0)
        effects = self._effects_at(panel, windows, rows)
        return Prediction.joined(
            [
                self._with_effects(panel, windows.take(part), rows[part], effects[:, part])
                for part in self.parts(panel, windows)
            ]
        )

    def _effects_at(self, panel: Panel, windows: WindowSet, rows: np.ndarray) -> np.ndarray:
        """(3, B, L + H). Windows of a backtest that lie close together share the fit to the rows before them all."""
        stride = 2 ** np.log2((windows.origins.clip(max=_rows_read(panel)) / 4).clip(min=1)).astype(int)
        cutoffs = np.where(windows.origins < panel.rows, windows.origins // stride * stride, windows.origins)
        timelines = panel.timeline_of[panel.series[windows.variables]]
        effects = np.empty((3, *rows.shape), np.float32)
        for (timeline, cutoff), alike in pd.Series(cutoffs).groupby([timelines, cutoffs]).indices.items():
            span = slice(max(cutoff - _rows_read(panel), 0), windows.origins[alike].max() + panel.horizon)
            calendar, shared = self._calendar(panel, timeline, span, cutoff)
            fits = WindowSet.grid(np.unique(windows.variables[alike]), np.array([cutoff]))
            for part in fits.parts(_CELLS_PER_PASS // len(shared)):
                chosen = alike[np.isin(windows.variables[alike], part.variables)]
                owners = part.variables.searchsorted(windows.variables[chosen])[:, None]
                fitted = _effects(panel, part, span, calendar, shared)
                effects[:, chosen] = fitted[:, owners, (rows[chosen] - span.start).clip(min=0)]
        return effects

    def _calendar(self, panel: Panel, timeline: int, rows: slice, cutoff: int) -> tuple[Calendar, np.ndarray]:
        """With the shared effect (T,). A series starts from that, and may depart from it as a whole or in part."""
        terms = calendar_terms(panel, timeline, rows, cutoff - rows.start)
        shared = np.zeros(rows.stop - rows.start)
        for position, term in enumerate(terms):
            if term.name in self.shared:
                shared += self.shared[term.name] * term.values
                terms[position] = term._replace(threshold=min(term.threshold, 3 * NAMED))
        terms.append(Term("shared", shared, NAMED))
        return Calendar(terms, cutoff - rows.start, len(shared), short_season(panel)), shared

    def _with_effects(
        self, panel: Panel, windows: WindowSet, rows: np.ndarray, effects: np.ndarray
    ) -> Prediction:
        past = self.past(panel, windows)
        kept = np.s_[..., -past.shape[1] - panel.horizon :]
        factor, offset, deviation = effects[kept]
        is_young = (masked.count(past) < 2 * panel.season) & ~(past < 0).any(1)
        if len(self.season_factors) == panel.season and is_young.any():
            factor[is_young] *= self.season_factors[_phases(panel, windows, rows[kept])][is_young]

        before = np.s_[:, : past.shape[1]]
        ahead = np.s_[:, past.shape[1] :]
        plain = (past - offset[before]) / factor[before]
        plain[(past == 0) & is_sparse(past, panel.season)[:, None]] = 0
        ordinary = np.where(deviation[before] > 0, np.nan, plain)
        plain = np.where(masked.count(ordinary)[:, None] > 0, ordinary, plain)
        mean, quantiles = self.extrapolate(plain, panel.season, panel.horizon)
        mean = mean * factor[ahead] + offset[ahead]
        if quantiles is None:
            return Prediction(mean)
        quantiles = quantiles * factor[ahead][..., None] + offset[ahead][..., None]
        is_erratic = deviation[ahead] > 0
        median = quantiles[is_erratic][:, MEDIAN, None]
        distances = np.hypot(quantiles[is_erratic] - median, deviation[ahead][is_erratic][:, None] * NORMAL)
        quantiles[is_erratic] = median + np.sign(NORMAL) * distances
        return Prediction(mean, quantiles)


class Regression(Regressed):
    """Its errors have a season, a level that wanders, and a part that fades.

    Unlike exponential smoothing it does not carry a passing error to the end of the horizon, so an input that
    settles the target has the last word.
    """

    prior = 3.0

    def extrapolate(self, past: np.ndarray, season: int, horizon: int) -> Prediction:
        adjusted, added, multiplied = without_season(past, season)
        level, deviation = forecast_errors(masked.carried(_at_latest_level(adjusted)), horizon)
        mean = added.restored(multiplied.restored(level))
        counts = masked.count(past)
        deviation *= np.sqrt(masked.ratio(counts, counts - added.n_parameters - 1))[:, None]
        deviation = masked.otherwise(multiplied.restored(deviation), 0.2 * np.abs(mean))
        return Prediction(mean, quantiles_around(mean, past, season, deviation))


def _at_latest_level(errors: np.ndarray) -> np.ndarray:
    """Without the steps of level, where those are most of a window's spread. They would pass for errors that fade."""
    even = masked.without_jumps(errors)
    even = even + masked.latest(errors - even)[:, None]
    before, after = (masked.mean(np.abs(rows - masked.mean(rows)[:, None])) for rows in (errors, even))
    return np.where((after < before / 2)[:, None], even, errors)


def _rows_read(panel: Panel) -> int:
    """Four years of days, and at least six weeks."""
    return max(1500, min(6 * panel.clock.steps_per_week, 15_000))


def _effects(
    panel: Panel, windows: WindowSet, rows: slice, calendar: Calendar, shared: np.ndarray
) -> np.ndarray:
    """As in `_Fit`, over these rows, from those before the windows' one origin."""
    length = windows.origins[0] - rows.start
    past = panel.history(windows, length).astype(float)
    prior = np.exp(shared * ~(past < 0).any(1, keepdims=True))
    past /= prior[:, :length]
    season = short_season(panel)
    is_open = _open_rows(past, season, len(shared))
    past[~is_open[:, :length]] = np.nan
    effects = np.zeros((3, *prior.shape))
    effects[0] = 1
    varies = np.fmax.reduce(past, 1) > np.fmin.reduce(past, 1)
    usable = (masked.count(past) >= _LEAST_VALUES) & varies
    if not usable.any() or not (panel.known or calendar.values.any()):
        return effects * prior

    # Most series have weak effects, for which the form matters little. Only the others are solved with care.
    chosen = np.flatnonzero(usable)
    for rounds in (1, 3):
        values = past[chosen]
        seen = ~np.isnan(values)
        inputs = input_terms(panel, windows.variables[chosen], rows, seen)
        design = Design(seen, calendar, inputs, season, is_open[chosen].mean(1, keepdims=True))
        fit = _best_form(design, values, rounds)
        effects[:, chosen] = fit.effects
        chosen = chosen[fit.explained > _STRONG]
        if not len(chosen):
            break
    effects[1:] *= is_open
    return effects * prior


def _open_rows(past: np.ndarray, season: int, n_rows: int) -> np.ndarray:
    """(B, T): all but the phases that have only had zeros, on which a holiday or a price can do nothing."""
    cycles = masked.by_phase(past, season)
    is_closed = (masked.count(cycles) >= 3) & ~(np.abs(cycles) > 0).any(-1)
    is_closed &= ~is_sparse(past, season)[:, None]
    return ~is_closed[:, (np.arange(n_rows) - past.shape[1]) % season]


def _best_form(design: Design, past: np.ndarray, rounds: int) -> _Fit:
    """Effects add where there are negative values; and with more than one round, also where that fits better."""
    adds = (past < 0).any(1)
    multiplied = _multiplied(design, np.abs(past), rounds)
    if rounds == 1 and not adds.any():
        return multiplied
    added = _added(design, past, rounds)
    if rounds > 1:
        adds |= added.loss < multiplied.loss
    multiplied.effects[:, adds] = added.effects[:, adds]
    multiplied.explained[adds] = added.explained[adds]
    return multiplied


def _added(design: Design, past: np.ndarray, rounds: int) -> _Fit:
    centred = past - masked.mean(past)[:, None]
    spread = np.sqrt(masked.mean(np.square(centred)))[:, None]
    solution = design.solve(centred / spread, rounds)
    carried, deviation = _allowing_for_erratic(solution)
    effects = np.stack([np.ones(carried.shape), (solution.effect + carried) * spread, deviation * spread])
    return _Fit(effects, np.abs(solution.errors * spread).sum(1), solution.explained)


def _multiplied(design: Design, past: np.ndarray, rounds: int) -> _Fit:
    """By a regression of log(value + shift). The shift keeps values near zero from deciding it."""
    size = masked.mean(past)[:, None]
    shift = np.where((past < 0.02 * size).any(1, keepdims=True), size / 4, 0)
    solution = design.solve(np.log((past + shift) / size), rounds)
    carried, deviation = _allowing_for_erratic(solution)
    effect = solution.effect
    # Factors compound, so together they barely pass the largest that the series has had.
    largest = np.where(np.isnan(past), 0, effect[:, : past.shape[1]]).max(1, keepdims=True)
    factor = np.exp(effect.clip(-6, largest + 0.1) + carried)
    offset = shift * (factor - 1)
    errors = masked.zeroed((past + shift) * np.expm1(-solution.errors))
    level = masked.mean((past + shift) / factor[:, : past.shape[1]])[:, None]
    effects = np.stack([factor, offset, deviation * factor * level])
    return _Fit(effects, np.abs(errors).sum(1), solution.explained)


def _allowing_for_erratic(solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """The further effect and the deviation (B, T) of rows whose amounts vary far more than others, as bills do.

    Where their errors persist from one such row to the next, as after a rise in the rent, the latest carries on.
    """
    length = solution.errors.shape[1]
    is_erratic = solution.variance_ratio > _ERRATIC
    if not is_erratic.any():
        return np.zeros(is_erratic.shape), np.zeros(is_erratic.shape)
    errors = np.where(is_erratic[:, :length] & (solution.errors != 0), solution.errors, np.nan)
    latest = masked.carried(errors)
    persists = masked.mean(np.square(errors[:, 1:] - latest[:, :-1])) < masked.mean(np.square(errors))
    carried = np.zeros(is_erratic.shape)
    carried[:, length:] = is_erratic[:, length:] * np.where(persists[:, None], latest[:, -1:], 0)
    noise = np.square(solution.errors).sum(1) / np.maximum(np.count_nonzero(solution.errors, 1), 1)
    return carried, is_erratic * np.sqrt(solution.variance_ratio * noise[:, None])


def _shared_coefficients(panel: Panel, lenders: np.ndarray) -> dict[str, float]:
    """Of the calendar's terms, on the mean of the series that have the commonest timeline, if there are many."""
    timelines = panel.timeline_of[panel.series[lenders]]
    timeline = int(np.bincount(timelines).argmax())
    length = min(_rows_read(panel), panel.rows)
    past = panel.history(panel.latest(lenders[timelines == timeline]), length)
    shares = masked.ratio(past, masked.mean(past)[:, None])
    mean = masked.mean(shares.T)
    seen = (masked.count(shares.T) >= 2 * _LEAST_VALUES) & (mean > 0)
    if seen.sum() < _LEAST_VALUES:
        return {}
    terms = calendar_terms(panel, timeline, slice(panel.rows - length, panel.rows), length)
    calendar = Calendar(terms, length, length, short_season(panel))
    solution = Design(seen[None], calendar, [], short_season(panel)).solve(
        np.log(np.where(seen, mean, 1))[None], 3
    )
    pairs = zip(solution.positions[0], solution.coefficients[0].tolist(), strict=True)
    return {calendar.names[position]: coefficient for position, coefficient in pairs if coefficient}


def _shared_season(panel: Panel, lenders: WindowSet, length: int) -> np.ndarray:
    """(season,): factors around 1, kept as far as the lenders agree.

    Without them, a new shop's first Monday to Saturday reads as a steep trend.
    """
    past = panel.history(lenders, length)
    lends = (masked.count(past) >= 2 * panel.season) & (past > 0).any(1)
    if panel.season == 1 or not lends.any():
        return np.zeros(0)
    added, _ = seasonal_forms(past[lends], panel.season)
    shapes = np.full(added.indices.shape, np.nan)
    phases = _phases(panel, lenders.take(lends), np.arange(panel.rows - panel.season, panel.rows))
    np.put_along_axis(shapes, phases, added.indices / masked.mean(past[lends])[:, None], 1)
    usual = masked.zeroed(masked.quantiles(shapes.T, [0.5])[:, 0])
    # One lender cannot show that others are like it, so it keeps half of its shape.
    apart = np.median(masked.mean((shapes - usual) ** 2)) / len(shapes)
    kept = 1 - (apart / (np.mean(usual**2) + 1e-12) if len(shapes) > 1 else 0.5)
    # Dividing by a phase that is nearly always zero would make one sale there a flood.
    return (1 + usual * max(kept, 0)).clip(min=0.2)


def _phases(panel: Panel, windows: WindowSet, rows: np.ndarray) -> np.ndarray:
    """(B, K): the places in the season of some rows, by each window's own clock."""
    places = panel.places.in_cycle(panel.season)
    return places[panel.timeline_of[panel.series[windows.variables], None], rows]
