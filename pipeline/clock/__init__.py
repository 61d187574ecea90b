"""Time: steps, zones, fiscal periods, opening hours and holidays."""

from pipeline.clock.clock import DAY, WEEK, Clock
from pipeline.clock.places import Places

__all__ = ["DAY", "WEEK", "Clock", "Places"]
