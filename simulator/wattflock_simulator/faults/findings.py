"""What a run found, and how much it tried."""

from collections import Counter
from typing import Literal, NamedTuple, TypeAlias

Check: TypeAlias = Literal[
    "limit",
    "lease",
    "epoch",
    "energy",
    "tracking",
    "crash",
    "rating",
    "export",
    "solar",
    "rows",
    "second_start",
    "alarm",
]


class Violation(NamedTuple):
    check: Check
    subject: str  # a unit or a process
    at_s: float  # from the first fault's earliest time
    detail: str


class Findings:
    def __init__(self) -> None:
        self.violations: list[Violation] = []
        self.counts = Counter[str]()
        self.worst: dict[str, float] = {}
        self.not_injected: dict[str, str] = {}  # by the kind of fault: why
        self.at_s = 0.0

    def violate(self, check: Check, subject: str, detail: str) -> None:
        """Only the first of each check and subject is kept."""
        if not any(found[:2] == (check, subject) for found in self.violations):
            self.violations.append(Violation(check, subject, round(self.at_s, 2), detail))

    def measure(self, name: str, value: float) -> None:
        self.worst[name] = max(self.worst.get(name, 0.0), round(float(value), 3))
