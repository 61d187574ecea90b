"""BRIDGE"""

from pipeline.clock.periods import Moment, RowFinder
from pipeline.data.panel import Panel

__all__ = ["Moment", "RowSpans"]


class RowSpans(RowFinder):  # BRIDGE
    def __init__(self, panel: Panel, key: str) -> None:
        super().__init__(panel.clock, panel.timelines, panel.timeline_of[panel.series], key)
