"""What a service asks of dispatch."""

from typing import NamedTuple


class Target(NamedTuple):
    power_w: float | None  # None gives every unit back to its owner
    base_w: float = 0.0
    assigned_w: float = 0.0
    sustained_w: float = 0.0  # the part that will last, which stepped units may take


IDLE = Target(None)
