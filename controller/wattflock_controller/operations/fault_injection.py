"""Faults that the control room can inject, when the fleet is a simulated one."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

Fault: TypeAlias = Literal["power_cut", "dropped_agents", "stalled_devices"]


@dataclass
class FaultInjection:
    groups: list[str]
    inject: Callable[[Fault, str, bool], None] = lambda *_: None
    active: set[tuple[str, Fault]] = field(default_factory=set)
