"""The check of one delivery, from its dates to its newest values."""

from dataclasses import replace

import numpy as np

from pipeline.data.table import Table
from pipeline.validation.delivery import dates, history, values
from pipeline.validation.delivery.expected import Expected
from pipeline.validation.delivery.record import Memory, Record
from pipeline.validation.delivery.series import SeriesView

# A history that was cut gets through by itself only if it still has this many horizons, and two seasons.
_LEAST_HORIZONS = 8


class DeliveryCheck:
    """Call `check_dates`, `check_history` and `check_values` in turn, and then read `record`.

    The user's own rules come after the first, so that no stray date misleads them, and before the last, so that a
    value which they mask raises no alert.
    """

    def __init__(self, last_good: Table | None, expected: Expected, memory: Memory) -> None:
        self.expected, self.record = expected, Record(memory)
        self.before = None
        if last_good is not None:
            # A table that an earlier release passed may hold a stray date, whose mending is no loss of rows.
            self.before = dates.without_stray_dates(self._view(last_good), None, Record(Memory()))

    @property
    def refuses(self) -> bool:
        return any(finding.action == "stop" for finding in self.record.findings)

    def check_dates(self, table: Table) -> Table:
        """The table without its stray dates."""
        now, before, record = self._view(table), self.before, self.record
        if not len(now.targets):
            return table
        if before is not None:
            cause = history.mismatch(now, before)
            record.measure("other_layout", ["the table"], [cause is not None], most=0)
            if cause:
                history.refuse(record, "other_layout", [], cause)
                return table
        now = dates.without_stray_dates(now, before.end if before else None, record)
        record.memory.end = now.end
        return now.table

    def check_history(self, table: Table) -> Table:
        """The table with the last good rows of any damaged series."""
        now, before, record = self._view(table), self.before, self.record
        if before is None or self.refuses or not len(now.targets):
            return table
        least_rows = max(_LEAST_HORIZONS * self.expected.horizon, 2 * self.expected.season)
        return history.with_whole_history(
            now, before, least_rows, self.expected.columns_are_ruled, record
        ).table

    def check_values(self, table: Table) -> Table:
        """The table without the rows and values that are set aside."""
        now, before, record = self._view(table), self.before, self.record
        if before is None or not len(now.targets) or not _shares_rows(now, before):
            return table
        if before.ends_together:
            now = dates.without_incomplete_rows(now, before, self.expected.lag(now), record)
            now = values.without_unexpected_rows(now, before, self.expected, record)
        return values.without_unexpected_values(now, before, self.expected, record).table

    def replanned(self, table: Table) -> list[str]:
        """The ids whose known inputs have changed over the last forecast's horizon; "" stands for a wide table."""
        now, before = self._view(table), self.before
        changed: set[str] = set()
        if before is not None and self.expected.known:
            ticks = before.clock[before.newest + 1 :][: self.expected.horizon]
            keys = [key for key in before.keys if key[1] in self.expected.known]
            same = np.isclose(now.matrix(keys, ticks), before.matrix(keys, ticks), equal_nan=True).all(1)
            changed = {series for (series, _), is_same in zip(keys, same, strict=True) if not is_same}
        return sorted(changed)

    def vanished(self, table: Table) -> list[str]:
        """The ids of the last good table that this one lacks. Where that is a fault, `check_history` has said so."""
        earlier = {series for series, _ in self.before.keys} if self.before else set()
        return sorted(earlier - {"", *(series for series, _ in self._view(table).keys)})

    def memory_after_refusal(self) -> Memory:
        """The last good table stays, and with it all that was set aside from it."""
        return replace(self.record.memory, set_aside=self.record.earlier.set_aside)

    def _view(self, table: Table) -> SeriesView:
        return SeriesView(table, self.expected.inputs, self.expected.targets)


def _shares_rows(now: SeriesView, before: SeriesView) -> bool:
    """Rows with neither dates nor numbers are known by their position, which a rolling window shifts."""
    if now.table.times is not None or now.table.steps is not None:
        return True
    keys, first_rows = [before.keys[position] for position in before.targets[:10]], before.clock[:10]
    new, old = now.matrix(keys, first_rows), before.matrix(keys, first_rows)
    return not (np.isfinite(new + old) & (new != old)).any()
