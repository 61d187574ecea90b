# BRIDGE: the whole file, until the Forecast carries its own notices.
from collections.abc import Hashable, Mapping
from typing import Any

from pipeline.notices import Notice

_REMEDIES = {"plan": "Add the values to the plan.", "unseen": "Check these values in the plan."}


def alerts_in(attrs: Mapping[Hashable, Any]) -> list[Notice]:
    found = []
    for text in attrs.get("alerts", ()):
        kind = attrs.get("alert_kinds", {}).get(text, "forecast")
        found.append(Notice.alert(kind, f"{text} {_REMEDIES.get(kind, '')}".strip()))
    return found
