"""What a service asks of dispatch."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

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


class Resting(NamedTuple):
    """Where regulation keeps the units' SOC."""

    soc: float | None = None  # as the operator has set it
    share_of_range: float = 0.5  # between the reserve and the ceiling, if the operator has set none
    backup_room: float = 0.0  # the SOC that a continuous unit in backup mode keeps free for the signal


class Regulating(NamedTuple):
    """What dispatch needs to follow a signal closely."""

    step_s: float
    outlook_w: tuple[float, ...]  # how far the target is expected to have moved after each step
    resting: Resting = Resting()
    # The capacity that the continuous units lack, for which the stepped units take turns. With 0, they stay with their
    # owners. With None, they take the sustained part of the target as usual.
    turns_w: float | None = None

    @property
    def take_turns(self) -> bool:
        return bool(self.turns_w)

    def change_w(self, after_s: Floats | float) -> Floats:
        """How far the target is expected to move in that time."""
        return np.asarray(np.interp(after_s, self.step_s * np.arange(len(self.outlook_w) + 1), (0.0, *self.outlook_w)))


class Target(NamedTuple):
    power_w: float | None  # None gives every unit back to its owner
    base_w: float = 0.0
    assigned_w: float = 0.0
    sustained_w: float = 0.0  # the part that will last, which stepped units may take
    shares: Shares = Shares()
    parts: Parts | None = None  # which `power_w` is then the sum of
    basis: Basis = "battery"
    regulating: Regulating | None = None


IDLE = Target(None)


def added(targets: Sequence[Target]) -> Target:
    """Several programs' targets as one, for the record. While one regulates, the others count in its base point."""
    targets = [target for target in targets if target.power_w is not None]
    if len(targets) <= 1:
        return targets[0] if targets else IDLE
    assigned_w = sum(target.assigned_w for target in targets)
    bases_w = [target.base_w if target.assigned_w else target.power_w or 0.0 for target in targets]
    return Target(
        power_w=sum(target.power_w or 0.0 for target in targets),
        base_w=sum(bases_w) if assigned_w else 0.0,
        assigned_w=assigned_w,
        sustained_w=sum(target.sustained_w for target in targets),
        shares=Shares._make(map(sum, zip(*(target.shares for target in targets), strict=True))),
        basis=targets[0].basis,
    )
