"""What one check finds, and what it must remember for the next delivery."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import Any

from pipeline.config.rules import Action
from pipeline.data.panel import Panel
from pipeline.notices import Notice
from pipeline.validation.newest_rows import labels_of
from pipeline.validation.verdict import DELIVERY, broken_rule

DELIVERIES_TO_CONFIRM = 3
"""A change is taken as real in the third delivery in a row that shows it, each with newer rows than the last."""
ACCEPT = "`nightcast run --accept-data`"


@dataclass(frozen=True)
class SetAside:
    """A value that is left out for as long as the source keeps it."""

    rule: str
    name: str | None
    """The series, or None for the whole row."""
    tick: int
    value: float
    """For a whole row, the sum of its targets."""
    direction: int
    """1 if it was too high, -1 if too low, and 0 if its date was at fault."""
    delivery: int
    """The last tick of the delivery that brought it."""


@dataclass
class Memory:
    """It is stored with the result of the validation."""

    end: int | None = None
    """The last tick of the latest delivery."""
    doubts: dict[str, int] = field(default_factory=dict)
    """For each change that is not confirmed yet, how many deliveries in a row have shown it."""
    set_aside: list[SetAside] = field(default_factory=list)

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Memory":
        return cls(stored["end"], stored["doubts"], [SetAside(**entry) for entry in stored["set_aside"]])


@dataclass
class Record:
    """The comparisons write to this as they go."""

    earlier: Memory
    memory: Memory = field(default_factory=Memory)
    notices: list[Notice] = field(default_factory=list)
    measures: dict[str, tuple[dict[str, float], float]] = field(default_factory=dict)
    """By rule: a number for each series, and the most that it may be. Great Expectations shows these."""
    new_level: set[int] = field(default_factory=set)
    """The ticks of the rows that tonight has borne out, whose values are not judged again one by one."""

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
        names = [panel.names[variable] for variable in variables]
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
