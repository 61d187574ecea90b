"""What a validation gives: the panel that may be used, a notice for each rule that failed, and the proof."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from pipeline.config.rules import Action
from pipeline.data.panel import Panel
from pipeline.notices import Notice, Severity

DELIVERY = "delivery."
"""How the rules of the nightly check begin. Their texts are whole sentences."""
_SEVERITIES = {"mask": Severity.NOTE, "warn": Severity.WARNING, "stop": Severity.FAILURE}
_ACTIONS = {severity: action for action, severity in _SEVERITIES.items()}


def broken_rule(
    rule: str, action: Action, text: str, series: Iterable[str] = (), times: Iterable[str] = ()
) -> Notice:
    """The notice's kind is the rule, and its severity tells what was done."""
    return Notice(rule, _SEVERITIES[action], text, tuple(series), tuple(times))


def action_of(notice: Notice) -> str:
    return _ACTIONS[notice.severity]


@dataclass(frozen=True)
class Validation:
    panel: Panel
    """With the cells hidden that were masked or set aside."""
    notices: list[Notice] = field(default_factory=list)
    results: list[dict[str, Any]] = field(default_factory=list)
    """Great Expectations' own."""

    @property
    def stops(self) -> list[Notice]:
        return [notice for notice in self.notices if notice.severity == Severity.FAILURE]

    @property
    def alerts(self) -> list[Notice]:
        """What the nightly check set aside or let through, since that changes a forecast."""
        kinds = {Severity.NOTE: "set aside", Severity.WARNING: "changed"}
        return [
            Notice.alert(kinds[notice.severity], notice.text, notice.series, notice.times)
            for notice in self.notices
            if notice.kind.startswith(DELIVERY) and notice.severity in kinds
        ]

    @property
    def remarks(self) -> list[Notice]:
        """The notices of the user's rules, as sentences."""
        return [
            replace(notice, text=notice.text + ("; masked." if action_of(notice) == "mask" else "."))
            for notice in self.notices
            if not notice.kind.startswith(DELIVERY)
        ]

    def followed_by(self, later: "Validation") -> "Validation":
        return Validation(later.panel, self.notices + later.notices, self.results + later.results)

    def to_json(self) -> dict[str, Any]:
        findings = [
            {
                "rule": notice.kind,
                "action": action_of(notice),
                "variables": list(notice.series),
                "message": notice.text,
            }
            for notice in self.notices
        ]
        return {"success": not self.stops, "findings": findings, "results": self.results}
