"""The data of the replay, and what goes wrong on which night."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.replay.events import LEAST_NIGHTS, Events
from benchmarks.replay.faults import TOLD_BY

HORIZON, HISTORY = 7, 400
LEVELS = {"steady": 100.0, "sensor": 40.0, "shifting": 250.0, "ending": 60.0, "new": 80.0}
_WEEK = np.array([0.9, 0.9, 1.0, 1.0, 1.2, 1.4, 0.6])
_MODELS: dict[str, Any] = {
    "naive": {},
    "seasonal_naive": {},
    "ets": {},
    "lightgbm": {"rows": 3000, "rounds": 20},
    "ensemble": {},
}
_NIGHTS_BETWEEN = 90
"""Each fault comes once in this many nights, and at least once."""
_KILLS = 4
"""A kill comes this many times as often, since it can strike at many steps."""
SPARE_NIGHTS = 4
"""A rollback needs two good nights before it, and the last night shows that all has mended."""
_SETTLING = 14
"""The nights after a shop's level has shifted, or it has closed, on which an alert is no false alarm."""


@dataclass(frozen=True)
class Story:
    """Nights count from 1. Night n has the rows up to day HISTORY + n."""

    nights: int
    truth: pd.DataFrame
    """A column for each shop, up to a horizon past the last night, with NaN where nothing is recorded."""
    promotions: pd.DataFrame
    """Likewise, 1 on the days on which a shop sells a tenth more."""
    faults: dict[int, str]
    """What goes wrong for one night."""
    silence: range
    shift: int
    closure: int
    opening: int
    hold: range
    """A rollback comes before the first of these nights, and the release after the last."""
    events: Events | None
    models: tuple[str, ...] = tuple(_MODELS)

    @classmethod
    def drawn(cls, nights: int, seed: int, kinds: Collection[str] = tuple(TOLD_BY)) -> "Story":
        random = np.random.default_rng(seed)
        days = np.arange(HISTORY + nights + HORIZON)[:, None]
        times = pd.date_range("2023-01-02", periods=len(days), name="day")
        shape = _WEEK[days % 7] * (1 + 0.15 * np.sin(2 * np.pi * days / 365.25)) * (1 + 0.0002 * days)
        noise = random.normal(1, 0.06, (len(days), len(LEVELS)))
        truth = pd.DataFrame(shape * noise * list(LEVELS.values()), times, list(LEVELS))
        promotions = pd.DataFrame((random.random(truth.shape) < 0.1).astype(int), times, list(LEVELS))
        truth = (truth * (1 + 0.1 * promotions)).round(1)
        closure, opening = nights * 3 // 5, nights * 2 // 5 + 1
        silence = range(nights // 4, nights // 4 + max(5, nights // 18))
        shift, hold = nights * 7 // 10, range(nights // 2, nights // 2 + max(2, nights // 36))

        def day(night: int) -> pd.Timestamp:
            return times[HISTORY + night - 1]

        truth.loc[day(silence[0]) : day(silence[-1]), "sensor"] = np.nan
        truth.loc[day(shift) :, "shifting"] *= 2
        truth.loc[day(closure) :, "ending"] = np.nan
        truth.loc[: day(opening - 1), "new"] = np.nan
        events = Events() if nights >= LEAST_NIGHTS else None
        if events:
            promoted = slice(day(events.promotion[0]), day(events.promotion[-1]))
            truth.loc[promoted] *= 20
            promotions.loc[promoted] = 1
        faults = [
            kind
            for kind in kinds
            for _ in range(max(1, (_KILLS if kind == "killed run" else 1) * nights // _NIGHTS_BETWEEN))
        ]
        chosen = random.permutation(
            np.setdiff1d(np.arange(3, nights), list(events.nights() if events else ())).astype(int)
        )[: len(faults)].tolist()
        by_night = dict(zip(chosen, faults, strict=True))
        return cls(nights, truth, promotions, by_night, silence, shift, closure, opening, hold, events)

    @property
    def days(self) -> pd.Index:
        """By night, from night 0 on."""
        return self.truth.index[HISTORY - 1 :]

    def is_missed(self, night: int) -> bool:
        return bool(self.events and night in self.events.missed)

    def is_accepted(self, night: int) -> bool:
        return bool(self.events and night == self.events.glitch_then_accept + 2)

    def in_first_terms(self, forecast: pd.DataFrame, night: int) -> pd.DataFrame:
        """Published rows in the names and the currency of the first night. Two nights refuse another currency."""
        if not self.events:
            return forecast
        old_names = {new: old for old, new in self.events.names(night).items()}
        ids = forecast["unique_id"].replace(old_names)
        return forecast.assign(unique_id=ids, forecast=forecast["forecast"] / self.events.rate(night - 2))

    def today(self, night: int) -> pd.Timestamp:
        return self.truth.index[HISTORY + night - 1]

    def is_clean(self, night: int) -> bool:
        """Whether nothing has happened that an owner would want to hear of. The night after a fault is clean."""
        is_settling = any(0 <= night - change < _SETTLING for change in (self.shift, self.closure))
        if self.events and night in self.events.with_alerts():
            return False
        return not (is_settling or night in self.faults or night in self.silence or night in self.hold)

    def unforeseeable(self, night: int) -> list[str]:
        """The shops whose next week no forecast can know: before a shift or the promotion, and new ones."""
        if self.events and self.events.promotion[0] - HORIZON <= night < self.events.promotion[-1]:
            return list(LEVELS)
        shops = {"shifting": 0 < self.shift - night <= HORIZON, "new": night - self.opening < 6}
        return [shop for shop, is_unforeseeable in shops.items() if is_unforeseeable]

    def sales(self, night: int) -> pd.DataFrame:
        """`day`, `shop`, `units` and `promo`, in order of time."""
        columns = {"units": self.truth.stack(), "promo": self.promotions.stack()}
        rows = pd.DataFrame(columns).dropna().rename_axis(["day", "shop"]).reset_index()
        rows = rows[rows["day"] <= self.today(night)]
        return self.events.in_source(rows, night, self.days) if self.events else rows

    def plan(self, night: int) -> pd.DataFrame:
        """The next week's promotions, in the shops that are open."""
        is_open = {"ending": night < self.closure, "new": night >= self.opening}
        shops = [shop for shop in LEVELS if is_open.get(shop, True)]
        week = self.promotions.iloc[HISTORY + night :][:HORIZON][shops]
        week = week.rename(columns=self.events.names(night) if self.events else {})
        return week.stack().rename_axis(["day", "shop"]).reset_index(name="promo")

    def params(self, night: int, template: dict[str, Any], tracked: bool) -> dict[str, Any]:
        """A new project's settings, with small models."""
        dataset: dict[str, Any] = {
            "source": {"path": "sales.csv", "time": "day", "id": "shop"},
            "future": {"path": "plan.csv"},
            "known": ["promo"],
            "horizons": [HORIZON],
            "models": list(self.models),
            "outputs": [{"path": "sqlite:///shop.db", "table": "forecasts"}],
            "tracking": {"mode": "offline" if tracked else "disabled"},
        }
        if self.events:
            dataset["exclude"] = self.events.exclusions(night, self.days)
        if self.faults.get(night) == "promotion left off":
            dataset["promotion"] = {"mode": "never"}
        if self.faults.get(night) == "bad challenger":
            dataset["models"] = ["naive"]
        return template | {"models": _MODELS, "datasets": {"sales": dataset}}
