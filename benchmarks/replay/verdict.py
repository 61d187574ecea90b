"""What a replay has to show, and its figures."""

from collections.abc import Iterator
from itertools import pairwise

from benchmarks.pages import table
from benchmarks.replay.faults import FAILS, IN_THE_RUN, TOLD_BY
from benchmarks.replay.nights import Night
from benchmarks.replay.story import HORIZON, Story

EARLY = 60
"""The night with whose size the last night's is compared."""
_BAD = 3
_MOST_FALSE_ALARMS = 0.02


def bad_promotions(nights: list[Night], story: Story) -> list[int]:
    """The nights on which a new version came in that is the last value, or forecast far worse than last week's.

    While a stock-out lasts, no row tells it from a closure. Its forecasts are far off, but its versions not bad.
    """
    stock_out = story.events.stock_out if story.events else ()
    new = (night for before, night in pairwise(nights) if night.version > before.version)
    new = (night for night in new if night.number not in stock_out)
    return [one.number for one in new if one.model == "naive" or one.mse > _BAD * one.naive_mse]


def error_ratio(nights: list[Night]) -> float:
    return sum(night.mse for night in nights) / sum(night.naive_mse for night in nights)


def untold_faults(nights: list[Night]) -> list[int]:
    def is_told(night: Night, signs: tuple[str, ...]) -> bool:
        return not signs or bool(night.error if FAILS in signs else set(signs) & set(night.alerts))

    return [night.number for night in nights if night.fault and not is_told(night, TOLD_BY[night.fault])]


def false_alarms(nights: list[Night], story: Story) -> tuple[int, int]:
    """How many clean nights raised an alert, and how many there were."""
    clean = [night for night in nights if story.is_clean(night.number)]
    return sum(night.is_told for night in clean), len(clean)


def broken_promises(nights: list[Night], story: Story) -> list[str]:
    def raised(kind: str, during: range) -> bool:
        return any(kind in night.alerts for night in nights if night.number in during)

    def is_refused(night: Night) -> bool:
        return bool(story.events and 0 <= night.number - story.events.currency < 2)

    def may_fail(night: Night) -> bool:
        return (
            is_refused(night) or night.fault == "file cut late" or FAILS in TOLD_BY.get(night.fault or "", ())
        )

    alarms, clean = false_alarms(nights, story)
    held = [night for night in nights if night.number in story.hold]
    promises = {
        "every night ends with a whole forecast": all(night.whole for night in nights),
        "with no fault in the newest rows, it starts tomorrow": all(
            night.lag == 0
            for night in nights
            if not (night.fault or night.error or "set aside" in night.alerts)
        ),
        "no wrong forecast is published without an alert": all(one.is_told for one in nights if one.is_wrong),
        "at most 2% of the clean nights raise an alert": alarms <= _MOST_FALSE_ALARMS * clean,
        "each fault is told as what it is": not untold_faults(nights),
        "no other night fails": all(may_fail(night) for night in nights if night.error),
        "no bad model is promoted": not bad_promotions(nights, story),
        "the served error is below that of repeating the last week": error_ratio(nights) < 1,
        "the rollback holds, with a reminder": len({night.version for night in held}) == 1
        and all("hold" in night.alerts for night in held),
        "promotions go on after the release": nights[-1].version > max(one.version for one in nights[:-1]),
        "the dead sensor raises an alert": raised("silent", story.silence),
        "the shift raises an alert within a week": any(
            raised(kind, range(story.shift, story.shift + HORIZON)) for kind in ("drift", "changed")
        ),
    }
    # Only the runner cleans up.
    if len(nights) > EARLY and set(IN_THE_RUN) & set(story.faults.values()):
        promises["the size at most doubles"] = nights[-1].size <= 2 * nights[EARLY - 1].size
    return [promise for promise, kept in promises.items() if not kept]


def figures(nights: list[Night], story: Story) -> Iterator[str]:
    rows = {
        "nights": len(nights),
        "with a fault of one night": sum(night.fault is not None for night in nights),
        "ended with a whole forecast": sum(night.whole for night in nights),
        "of those, starting tomorrow": sum(night.whole and not night.lag for night in nights),
        "outdated, partial or far off": sum(night.is_wrong for night in nights),
        "of those, with no alert": sum(night.is_wrong and not night.is_told for night in nights),
        "faults that were not told as what they are": len(untold_faults(nights)),
        "clean nights with an alert": "{} of {}".format(*false_alarms(nights, story)),
        "new versions in production": sum(b.version > a.version for a, b in pairwise(nights)),
        "of those, bad": len(bad_promotions(nights, story)),
        "served MSE over that of repeating the last week": f"{error_ratio(nights):.2f}",
    }
    for night in [*nights[EARLY - 1 : EARLY], nights[-1]]:
        rows[f"size on night {night.number}"] = f"{night.size / 1e6:.1f} MB"
    return table(["figure", "value"], ([name, str(value)] for name, value in rows.items()))
