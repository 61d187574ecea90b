"""BRIDGE"""

from pipeline.clock.periods import Moment

__all__ = ["Moment"]
