"""What a validation found."""

from dataclasses import asdict, dataclass
from typing import Any

from pipeline.config.rules import Action
from pipeline.data.table import Table


@dataclass(frozen=True)
class Finding:
    """A rule that failed."""

    rule: str
    action: Action
    variables: list[str]
    message: str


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
