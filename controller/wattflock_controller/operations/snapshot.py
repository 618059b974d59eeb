"""A frozen picture of one cycle, which other threads may read at leisure."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np
from numpy.typing import NDArray

from wattflock_controller.accounts.fairness import Use
from wattflock_controller.dispatch.scope import ScopedTarget
from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.dispatch.target import IDLE, Target
from wattflock_controller.foundation.arrays import Flags, Rows
from wattflock_controller.grid.recovery import RecoveryStatus
from wattflock_controller.grid.state import Loading
from wattflock_controller.services.precedence import InForce
from wattflock_controller.services.programs import Program
from wattflock_controller.services.sites import SiteState
from wattflock_controller.telemetry.inbox import Unit

# A unit is in the first of these that fits it.
UnitState: TypeAlias = Literal[
    "out_of_service", "offline", "power_cut", "fault", "not_following", "monitor", "active", "opted_out", "with_owner"
]
UNIT_STATES: tuple[UnitState, ...] = get_args(UnitState)


class Totals(NamedTuple):
    """The fleet in one cycle. Delivered power is the sum of the units' last reports."""

    time_s: float
    target_w: float | None
    delivered_w: float
    base_w: float
    assigned_w: float
    grid_limit_w: float  # how far a limit moved the target from what a market asked
    up_w: float
    down_w: float
    stored_wh: float
    units_online: int
    grid_change_w: float | None = None
    unconfirmed_units: int = 0


class ProgramCycle(NamedTuple):
    """One program in one cycle."""

    held: InForce
    target: Target
    table: FleetTable  # of its own units, with those of the other controllers in pools
    delivered_w: float


class UnitPowers(NamedTuple):
    time_s: float
    setpoint_w: NDArray[np.float32]
    power_w: NDArray[np.float32]


@dataclass(frozen=True)
class FleetSnapshot:
    now: float
    table: FleetTable
    whole: FleetTable  # with the other controllers' units too, in pools
    units: list[Unit]
    program: Program | None
    target: Target
    score: float | None
    use: Use
    recent: tuple[Totals, ...]  # ending with this cycle's
    recent_units: tuple[UnitPowers, ...]
    recent_site: tuple[SiteState | None, ...]  # beside `recent`
    loading: Loading | None
    recovery: RecoveryStatus | None = None
    programs: Sequence[ProgramCycle] = ()  # only the coordinator has them
    targets: Sequence[ScopedTarget] = ()  # of this controller's own units, if several programs run

    def target_for(self, row: int) -> Target:
        """Of the program that has this unit."""
        if not self.targets:
            return self.target
        return next((target or IDLE for units, target in self.targets if units[row]), IDLE)

    @property
    def totals(self) -> Totals:
        return self.recent[-1]

    @cached_property
    def online(self) -> Flags:
        return self.table.online(self.now)

    @cached_property
    def states(self) -> Rows:
        return unit_states(self.table, self.now)

    def count_states(self) -> dict[UnitState, int]:
        counts = np.bincount(unit_states(self.whole, self.now), self.whole.units, len(UNIT_STATES))
        return dict(zip(UNIT_STATES, map(round, counts.tolist()), strict=True))


def unit_states(table: FleetTable, now: float) -> Rows:
    """Each unit's place in UNIT_STATES."""
    tests = [
        ~table.in_service,
        ~table.online(now),
        table.power_cut,
        table.faulty,
        table.not_following,
        ~(table.continuous | table.stepped),
        ~np.isnan(table.in_force_w),
        table.opted_out,
    ]
    return np.select(tests, list(range(len(tests))), len(tests))


def add_up(table: FleetTable, target: Target, now: float, wall_s: float) -> Totals:
    table = table.on_basis(target.basis)
    online, usable = table.online(now), table.usable(now)
    continuous, stepped = table.fleet(usable & table.continuous), usable & table.stepped
    return Totals(
        time_s=wall_s,
        target_w=target.power_w,
        delivered_w=table.delivered_w(now, target.basis),
        base_w=target.base_w,
        assigned_w=target.assigned_w,
        grid_limit_w=target.shares.grid_limit_w,
        up_w=float(continuous.discharge_w.sum() - table.lowest_w.sum(where=stepped)),
        down_w=float(continuous.charge_w.sum() + table.highest_w.sum(where=stepped)),
        stored_wh=float(np.nansum((table.capacity_wh * table.soc)[online])),
        units_online=int(table.units.sum(where=online)),
        grid_change_w=table.grid_change_w(now),
        unconfirmed_units=int(table.units.sum(where=~np.isnan(table.unconfirmed_for_s))),
    )
