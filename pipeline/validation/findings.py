"""What a validation found."""

from dataclasses import asdict, dataclass
from typing import Any

from pipeline.config.rules import Action
from pipeline.data.table import Table

DELIVERY = "delivery."
"""How the rules of the nightly check begin. Their messages are whole sentences."""


@dataclass(frozen=True)
class Finding:
    """A rule that failed."""

    rule: str
    action: Action
    variables: list[str]
    message: str

    @property
    def alert(self) -> dict[str, str] | None:
        """What changes a forecast is an alert. A rule that stops fails the run instead."""
        if self.action != "stop" and self.rule.startswith(DELIVERY):
            return {"kind": "set aside" if self.action == "mask" else "changed", "text": self.message}
        return None


@dataclass(frozen=True)
class Validation:
    """The table after masking, what was found, and Great Expectations' own results."""

    table: Table
    findings: list[Finding]
    results: list[dict[str, Any]]

    @property
    def stops(self) -> list[Finding]:
        return [finding for finding in self.findings if finding.action == "stop"]

    def to_json(self) -> dict[str, Any]:
        findings = [asdict(finding) for finding in self.findings]
        return {"success": not self.stops, "findings": findings, "results": self.results}
