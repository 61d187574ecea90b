"""What a panel's variables and rows are called in the tables that users get."""

import numpy as np
import pandas as pd

from pipeline.data.panel import Panel
from pipeline.data.roles import Roles


def names_of(panel: Panel, roles: Roles) -> np.ndarray:
    """(N,): each variable's `unique_id`, as text."""
    return np.array(panel.ids, object)[panel.series] if roles.bare_ids else np.array(panel.names, object)


def unique_ids(panel: Panel, roles: Roles, variables: np.ndarray, as_integers: bool) -> pd.Index:
    """`as_integers` says whether the user's ids are whole numbers."""
    ids = pd.Index(names_of(panel, roles)[variables].tolist())
    try:
        return ids.astype("int64") if roles.bare_ids and as_integers else ids
    except (ValueError, OverflowError):  # a wide frame may name a new series in words
        return ids.astype(str)


def times_at(panel: Panel, variables: np.ndarray, rows: np.ndarray) -> pd.Index:
    """The `ds` of these rows, each by its variable's own clock. The two arrays broadcast, and the result is flat."""
    places = panel.clock_of[panel.series[variables]] * len(panel.clocks[0]) + rows
    return panel.clocks[0].append(panel.clocks[1:])[places.ravel()]
