"""A costly model's forecasts of backtest windows, kept so that the next night forecasts only the new ones."""

from dataclasses import dataclass, field

import numpy as np


@dataclass
class Memo:
    """Forecasts by a hash of all that they were made from."""

    earlier: dict[str, np.ndarray] = field(default_factory=dict)
    used: dict[str, np.ndarray] | None = None
    """What this run has asked for. None keeps nothing, so that a model which is being served does not grow."""

    def get(self, key: str) -> np.ndarray | None:
        return self.keep(key, self.earlier[key]) if key in self.earlier else None

    def keep(self, key: str, cells: np.ndarray) -> np.ndarray:
        if self.used is not None:
            self.used[key] = cells
        return cells

    def close(self) -> dict[str, np.ndarray]:
        """Give what the next run may reuse, and keep nothing more."""
        used, self.used, self.earlier = self.used or {}, None, {}
        return used
