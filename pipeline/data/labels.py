"""What a panel's variables and rows are called in the tables that users get."""

import numpy as np
import pandas as pd

from pipeline.data.panel import Panel
from pipeline.data.roles import Roles


def names_of(panel: Panel, roles: Roles) -> np.ndarray:
    """(N,): each variable's `unique_id`, as text."""
    return np.array(panel.ids, object)[panel.series] if roles.bare_ids else np.array(panel.names, object)


def unique_ids(panel: Panel, roles: Roles, variables: np.ndarray) -> pd.Index:
    """The `unique_id` of these variables, as whole numbers if the user's ids are."""
    ids = pd.Index(names_of(panel, roles)[variables].tolist())
    try:
        return ids.astype("int64") if roles.bare_ids and panel.integer_ids else ids
    except (ValueError, OverflowError):  # a wide frame may name a new series in words
        return ids.astype(str)


def places_of(panel: Panel, rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """For each row of a forecast, its variable and its row among the panel's T. Either is -1 where there is none."""
    by_name = panel.by_unique_id()
    id_of_row, ids = pd.factorize(rows["unique_id"])
    variables = np.array([by_name.get(str(unique_id), -1) for unique_id in ids], int)[id_of_row]
    timelines = np.where(variables < 0, -1, panel.timeline_of[panel.series[variables]])
    places = np.full(len(rows), -1)
    for timeline, members in pd.Series(timelines).groupby(timelines).indices.items():
        # A series that is shorter than the longest repeats its first date on the rows before it.
        by_date = pd.Series(np.arange(panel.rows), panel.timelines[timeline][: panel.rows])
        by_date = by_date[~by_date.index.duplicated(keep="last")]
        places[members] = by_date.reindex(pd.Index(rows["ds"].iloc[members]), fill_value=-1).to_numpy()
    return variables, np.where(variables < 0, -1, places)


def times_at(panel: Panel, variables: np.ndarray, rows: np.ndarray) -> pd.Index:
    """The `ds` of these rows, each by its variable's own clock. The two arrays broadcast, and the result is flat."""
    places = panel.timeline_of[panel.series[variables]] * len(panel.timelines[0]) + rows
    return panel.timelines[0].append(panel.timelines[1:])[places.ravel()]
