"""What one check finds, and what it must remember for the next delivery."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import Any

from pipeline.config.rules import Action
from pipeline.data.panel import Panel
from pipeline.notices import Notice
from pipeline.validation.newest_rows import labels_of, names_of
from pipeline.validation.verdict import DELIVERY, broken_rule

FORMAT = 3
DELIVERIES_TO_CONFIRM = 3
"""A change is taken as real in the third delivery in a row that shows it, each with newer rows than the last."""
ACCEPT = "`nightcast run --accept-data`"


@dataclass(frozen=True)
class Stray:
    """A value on a stray date, which is left out until that date has come."""

    name: str
    tick: int
    value: float


@dataclass(frozen=True)
class Accepted:
    """A value that the user has said is right."""

    series: str
    column: str
    tick: int
    value: float


@dataclass
class Memory:
    """It is stored with the result of the validation."""

    end: int | None = None
    """The last tick of the latest delivery."""
    doubts: dict[str, int] = field(default_factory=dict)
    """For each change that is not confirmed yet, how many deliveries in a row have shown it."""
    strays: list[Stray] = field(default_factory=list)
    accepted: list[Accepted] = field(default_factory=list)
    judged: list[int] = field(default_factory=list)
    """The last ticks of the two latest deliveries whose values were judged, so that each fault is told once."""

    def to_json(self) -> dict[str, Any]:
        return {"format": FORMAT} | asdict(self)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Memory":
        """Takes what `migrations.deliveries.upgraded_memory` gives."""
        strays = [Stray(**entry) for entry in stored["strays"]]
        accepted = [Accepted(**entry) for entry in stored["accepted"]]
        return cls(stored["end"], stored["doubts"], strays, accepted, stored["judged"])


@dataclass
class Record:
    """The comparisons write to this as they go."""

    earlier: Memory
    accepts: bool = False
    """Whether the user overrules all that tonight's check objects to, and nothing else."""
    memory: Memory = field(default_factory=Memory)
    notices: list[Notice] = field(default_factory=list)
    measures: dict[str, tuple[dict[str, float], float]] = field(default_factory=dict)
    """By rule: a number for each series, and the most that it may be. Great Expectations shows these."""

    def is_confirmed(self, change: str) -> bool:
        """Count tonight's delivery as showing this change. A rerun on the same rows counts once."""
        end = self.memory.end
        last_end = self.earlier.end
        is_newer = end is not None and (last_end is None or end > last_end)
        deliveries = max(self.earlier.doubts.get(change, 0) + is_newer, 1)
        self.memory.doubts[change] = deliveries
        return deliveries >= DELIVERIES_TO_CONFIRM

    def notice(
        self,
        rule: str,
        action: Action,
        text: str,
        panel: Panel,
        variables: Iterable[int] = (),
        ticks: Iterable[int] = (),
    ) -> None:
        """`stop` refuses the delivery, `mask` sets a part aside, and `warn` lets a change through."""
        names = names_of(panel, variables)
        self.notices.append(broken_rule(DELIVERY + rule, action, text, names, labels_of(panel, ticks)))

    def measure(
        self, rule: str, panel: Panel, variables: Iterable[int], numbers: Iterable[float], most: float = 0
    ) -> None:
        by_name = {
            panel.names[variable]: float(number) for variable, number in zip(variables, numbers, strict=True)
        }
        self.measures[DELIVERY + rule] = by_name, most

    def measure_table(self, rule: str, faults: int) -> None:
        self.measures[DELIVERY + rule] = {"the table": float(faults)}, 0
