"""What a service asks of dispatch."""

from typing import Literal, NamedTuple, TypeAlias

from wattflock_controller.foundation.arrays import Floats, Rows

# What a target is a power of. `battery`: the batteries that hold a lease. `grid`: the change in what the homes draw,
# against what they would have drawn without the fleet.
Basis: TypeAlias = Literal["battery", "grid"]


class Shares(NamedTuple):
    """What each rank of service adds to the fleet's power, highest first."""

    safety_w: float = 0.0
    grid_limit_w: float = 0.0
    commitment_w: float = 0.0
    earnings_w: float = 0.0


class Parts(NamedTuple):
    """A target for each of several sets of continuous units."""

    of_unit: Rows
    power_w: Floats  # NaN leaves a set with its owners


class Target(NamedTuple):
    power_w: float | None  # None gives every unit back to its owner
    base_w: float = 0.0
    assigned_w: float = 0.0
    sustained_w: float = 0.0  # the part that will last, which stepped units may take
    shares: Shares = Shares()
    parts: Parts | None = None  # which `power_w` is then the sum of
    basis: Basis = "battery"


IDLE = Target(None)
