"""Business events that last for more than a night, and what each does to the source and the settings."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

LEAST_NIGHTS = 300
"""A shorter story has no room for them."""
_RATE = 7.46


@dataclass(frozen=True)
class Events:
    """Each is the night on which it happens, or the nights that it lasts."""

    glitch_then_exclude: int = 16
    """All shops are 1,000 times too high, and stay so in the source. Two nights later the newest day is excluded."""
    glitch_then_accept: int = 30
    """The same, and two nights later `--accept-data` is given."""
    promotion: range = range(46, 49)
    """It is planned, and sells 20 times the usual."""
    stock_out: range = range(70, 80)
    excluded_stock_out: range = range(124, 134)
    missed: range = range(160, 167)
    renaming: int = 205
    currency: int = 290

    def nights(self) -> set[int]:
        """Those that get no other fault, so that each alert has one cause."""
        singles = (self.glitch_then_exclude, self.glitch_then_accept, self.renaming, self.currency)
        return {*self.promotion, *self.missed, *(night + later for night in singles for later in range(3))}

    def with_alerts(self) -> set[int]:
        """The nights on which an owner wants to hear of them."""
        singles = (self.glitch_then_exclude, self.glitch_then_accept, self.renaming)
        return {*singles, *self.stock_out, *range(self.currency, self.currency + 3)}

    def rate(self, night: int) -> float:
        return _RATE if night >= self.currency else 1.0

    def names(self, night: int) -> dict[str, str]:
        return {"steady": "renamed"} if night >= self.renaming else {}

    def in_source(self, rows: pd.DataFrame, night: int, days: pd.Index) -> pd.DataFrame:
        """`days` has each night's day, from night 0 on."""
        units = rows["units"] * self.rate(night)
        units = units.mask(
            rows["day"].isin(days[[self.glitch_then_exclude, self.glitch_then_accept]]), units * 1000
        )
        is_out = rows["day"].isin(days[[*self.stock_out, *self.excluded_stock_out]]) & (
            rows["shop"] == "steady"
        )
        return rows.assign(units=units.mask(is_out, 0), shop=rows["shop"].replace(self.names(night)))

    def exclusions(self, night: int, days: pd.Index) -> list[dict[str, Any]]:
        def period(first: int, last: int) -> dict[str, Any]:
            return {"from": f"{days[first]:%F}", "to": f"{days[last]:%F}"}

        closure = self.glitch_then_exclude + 2
        out = self.excluded_stock_out
        exclusions = [period(closure, closure)] if night >= closure else []
        if night >= out.start:
            exclusions.append(period(out[0], out[-1]) | {"ids": [self.names(night).get("steady", "steady")]})
        return exclusions
