"""The check of one delivery, from its dates to its newest values."""

from dataclasses import replace

import numpy as np

from pipeline.data.panel import Panel
from pipeline.data.timelines import values_at, variables_of
from pipeline.notices import Severity
from pipeline.validation.delivery import dates, history, values
from pipeline.validation.delivery.expected import Expected
from pipeline.validation.delivery.memory import Memory, Record
from pipeline.validation.newest_rows import all_ticks, end_of, ends_together


class DeliveryCheck:
    """Call `check_dates`, `check_history` and `check_values` in turn, and then read `record`.

    The user's own rules come after the first, so that no stray date misleads them, and before the last, so that a
    value which they mask raises no alert.
    """

    def __init__(
        self, last_good: Panel | None, expected: Expected, memory: Memory, accepts: bool = False
    ) -> None:
        self.expected = expected
        self.record = Record(memory, accepts)
        self.before = None
        if last_good is not None and not accepts:
            # A panel that an earlier release passed may hold a stray date, whose mending is no loss of rows.
            self.before = dates.without_stray_dates(
                expected.with_targets(last_good), None, expected, Record(Memory())
            )

    @property
    def refuses(self) -> bool:
        return any(notice.severity == Severity.FAILURE for notice in self.record.notices)

    def check_dates(self, panel: Panel) -> Panel:
        """The panel without its stray dates."""
        now = self.expected.with_targets(panel)
        self.record.memory.end = end_of(now) if self.record.accepts else None
        if not now.is_target.any() or self.record.accepts:
            return now
        if self.before is not None and not history.is_comparable(
            now, self.before, self.expected, self.record
        ):
            return now
        last_good_end = end_of(self.before) if self.before else None
        now = dates.without_stray_dates(now, last_good_end, self.expected, self.record)
        self.record.memory.end = end_of(now)
        return now

    def check_history(self, now: Panel) -> Panel:
        """What `check_dates` gave, with the last good rows of any damaged series."""
        if self.before is None or self.refuses or not now.is_target.any():
            return now
        return history.with_whole_history(now, self.before, self.expected, self.record)

    def check_values(self, panel: Panel) -> Panel:
        """The panel with the judge's verdicts, and without the last rows if they are unfinished."""
        now = self.expected.with_targets(panel)
        if not now.is_target.any():
            return now
        before = self.before
        if before is not None and _shares_rows(now, before) and ends_together(before):
            now = dates.without_incomplete_rows(now, before, self.expected, self.record)
        end = end_of(now)
        earlier_ends = [tick for tick in self.record.earlier.judged if tick < end]
        if not earlier_ends and before is not None and end_of(before) < end:
            earlier_ends = [end_of(before)]
        self.record.memory.judged = [*earlier_ends[-1:], end]
        return values.with_verdicts(now, max(earlier_ends, default=end - 1), self.expected, self.record)

    def replanned(self, now: Panel) -> list[str]:
        """The ids whose known inputs have changed over the last forecast's horizon; "" stands for a wide table."""
        before = self.before
        if before is None or not self.expected.known:
            return []
        ticks = all_ticks(before)
        ticks = ticks[ticks > end_of(before)][: self.expected.horizon]
        known = np.flatnonzero(np.isin(before.columns, self.expected.known))
        new, old = _in_both(now, before, known, ticks)
        is_same = np.isclose(new, old, equal_nan=True).all(1)
        return sorted({before.parts[variable][0] for variable in known[~is_same]})

    def vanished(self, now: Panel) -> list[str]:
        """The ids of the last good panel that this one lacks. Where that is a fault, `check_history` has said so."""
        return sorted(set(self.before.ids) - {"", *now.ids}) if self.before else []

    def memory_after_refusal(self) -> Memory:
        """The last good panel stays, and with it all that is remembered of it. Only the nights are counted on."""
        return replace(self.record.earlier, end=self.record.memory.end, doubts=self.record.memory.doubts)


def _in_both(
    now: Panel, before: Panel, variables: np.ndarray, ticks: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Tonight's values and the earlier ones, for these variables of the last good panel."""
    return values_at(now, variables_of(now, before.parts)[variables], ticks), values_at(
        before, variables, ticks
    )


def _shares_rows(now: Panel, before: Panel) -> bool:
    """Rows with neither dates nor numbers are known by their position, which a rolling window shifts."""
    if now.clock.is_dated or now.numbered:
        return True
    new, old = _in_both(now, before, np.flatnonzero(before.is_target)[:10], all_ticks(before)[:10])
    return not (np.isfinite(new + old) & (new != old)).any()
