"""The names of the features that the step models of bundle formats 2 and 3 read, in the order of their columns.

Those formats stored only the settings that the features were made from. This list must never change.
"""

from typing import Any


def name_features(layout: dict[str, Any]) -> None:
    """Give a stored feature set its `numbers` and `categories`."""
    columns = _Columns()
    _own_past(columns, layout)
    _calendar(columns, layout["calendar"])
    # Feature sets of version 1, which do not say their version, have the analogues.
    _known_inputs(columns, layout, has_analogues=layout.pop("version", 1) == 1)
    _other_inputs(columns, layout)
    layout["numbers"] = columns.numbers
    layout["categories"] = columns.categories


class _Columns:
    def __init__(self) -> None:
        self.numbers: list[str] = []
        self.categories: list[str] = []

    def add(self, group: str, names: str) -> None:
        self.numbers += [f"{group}: {name}" for name in names.split()]

    def add_input(self, group: str, coding: dict[str, Any]) -> None:
        if coding["labels"] is None:
            self.add(group, "value")
        else:
            self.categories.append(group)


def _own_past(columns: _Columns, layout: dict[str, Any]) -> None:
    season = layout["season"]
    columns.add("ahead", "log share")
    columns.add("window", "lag_4 lag_3 lag_2 lag_1")
    if season == 1:
        columns.add("mean", "half_span span two_spans four_spans window")
    else:
        columns.add("mean", "quarter_season two_seasons four_seasons window")
    columns.add("window", "min q25 median q75 max")
    columns.add("recent", "min median max")
    columns.add("long run", "q10 median q90")
    columns.add("zeros", "share recent_share run")
    columns.add("window", "level observed unit")
    for lag in {1, season}:  # The columns do stand in this set's order, in which 24 comes before 1.
        columns.add(f"change over {lag}", "recent window")
    columns.add("long run", "spread")
    columns.add("trend", "recent window")
    if season > 1:
        columns.add("season", "lag_1 lag_2 lag_3" if layout["lookback"] >= 3 * season else "lag_1 lag_2")
        columns.add(
            "season", "mean recent_mean min median max spread additive recent_additive multiplicative"
        )
        if season > 7:
            columns.add("season", "phase_before phase_after")
        columns.add("anomaly", "last recent carried_on")
    for name, (_, cycles) in layout["long_seasons"].items():
        columns.add(f"last {name}", "value moved nearby_moved level departure")
        if cycles > 1:
            columns.add(f"last {name}", "median median_moved")
    if layout["monthly"]:
        columns.add("last months", "departure")


def _calendar(columns: _Columns, cycles: list[str]) -> None:
    if "day" in cycles:
        columns.add("time of day", "share sin cos origin_sin origin_cos")
        columns.categories.append("hour")
    if "week" in cycles:
        columns.categories.append("weekday")
        if "day" in cycles:
            columns.categories.append("weekday of origin")
    if "month" in cycles:
        columns.add("month", "day is_first days_left")
    if "working days" in cycles:
        columns.add("working day", "is_first is_last")
    if "year" in cycles:
        columns.add("time of year", "share sin cos")
        columns.categories.append("month")


def _known_inputs(columns: _Columns, layout: dict[str, Any], has_analogues: bool) -> None:
    known = layout["inputs"]["known"]
    for coding in known:
        if coding["name"] in layout["minor"]:
            continue
        group = f"known {coding['name']}"
        columns.add_input(group, coding)
        if coding["labels"] is not None:
            columns.add(group, "target_mean recent_share same_before same_after")
            continue
        columns.add(group, "over_recent over_window before after")
        if layout["season"] == 1:
            columns.add(group, "over_last")
        else:
            columns.add(group, "over_last_season over_phase last_over_recent trailing_over_recent")
        if "week" in layout["long_seasons"]:
            columns.add(group, "over_last_week")
    if any(coding["labels"] is None for coding in known):
        columns.add("local regression", "effect fitted corrected recent_residual last_residual explained")
    if known and has_analogues:
        columns.add("analogues", "mean spread support")
        if layout["season"] > 1:
            columns.add("analogues at phase", "mean spread support")
    if layout["effects"]:
        columns.add("pooled regression", "share fitted effect")


def _other_inputs(columns: _Columns, layout: dict[str, Any]) -> None:
    inputs = layout["inputs"]
    for coding in inputs["static"]:
        columns.add_input(f"static {coding['name']}", coding)
    for position, coding in enumerate(inputs["holidays"]):
        columns.add_input(f"calendar {coding['name']}", coding)
        if position == 0:
            columns.add("holidays", "recent")
            for name in ("season", *layout["long_seasons"]):
                columns.add(f"last {name}", "holidays")
    if layout["variables"]:
        columns.categories.append("variable")
    if layout["columns"]:
        columns.categories.append("column")
    for coding in inputs["past"]:
        columns.add(f"past {coding['name']}", "last recent over_last_season")
    if layout["leaders"]:
        columns.add("leader 1", "from_last from_level beyond_lag")
        columns.add("leader 2", "from_last from_level beyond_lag")
