"""A panel as read, seen as the rows of its source."""

from pipeline.data.timelines import end_to_end, variable_series
from pipeline.notices import Severity


def cells_of(panel):
    """(rows, variables) on a shared clock. Series with periods of their own lie end to end in one column."""
    return panel.values.T if panel.shared_clock else end_to_end(panel).values[:, None]


def times_of(panel):
    """The time of each of those rows, or None with no dates."""
    if not panel.clock.is_dated:
        return None
    return panel.timelines[0] if panel.shared_clock else end_to_end(panel).times


def series_of(panel, variable):
    return variable_series(panel, variable).to_numpy()


def notes_of(panel):
    return [notice.text for notice in panel.notices if notice.severity == Severity.NOTE]


def warnings_of(panel):
    return [notice.text for notice in panel.notices if notice.severity > Severity.NOTE]
