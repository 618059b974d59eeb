"""Runs the program in force, and turns it into a target each cycle."""

import logging
import math
from collections.abc import Sequence
from typing import Annotated

import numpy as np
from pydantic import Field

from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.dispatch.target import IDLE, Target
from wattflock_controller.feeds.catalog import SeriesCatalog
from wattflock_controller.feeds.signals import RAMP_S, STALE_AFTER_S, LiveSignal
from wattflock_controller.foundation.worker_pool import WorkerPool
from wattflock_controller.grid.state import GridState
from wattflock_protocols.config import Section
from wattflock_protocols.topics import Address

from .base import RunningService, ServiceContext, ServiceStatus
from .owners_costs import OwnersCosts
from .programs import Program
from .sites import Sites

_log = logging.getLogger(__name__)

# A service that failed is started again, ever more rarely, because each take and release can wear a unit's flash.
_FIRST_RETRY_S = 60.0
_LONGEST_RETRY_S = 3600.0


class SignalSettings(Section):
    stale_after_s: Annotated[float, Field(gt=0)] = STALE_AFTER_S
    ramp_s: Annotated[float, Field(ge=0)] = RAMP_S


class Runner:
    """A service's exception never leaves the runner: the fleet is released, and `failure` says why."""

    def __init__(
        self,
        settings: SignalSettings,
        catalog: SeriesCatalog,
        workers: WorkerPool,
        sites: Sites,
        grid: GridState | None = None,
        owners: OwnersCosts | None = None,
    ) -> None:
        self.live = LiveSignal(settings.stale_after_s)
        self.catalog = catalog
        self.workers = workers
        self.sites = sites
        self.grid = grid or GridState()
        self._owners = owners or OwnersCosts()
        self._ramp_s = settings.ramp_s
        self._change_program(None)

    def place(self, table: FleetTable, addresses: Sequence[Address]) -> None:
        """Takes in the units that are new, in the order of their rows."""
        self.grid.place(table, addresses)
        self._owners.add_units(addresses)

    def _change_program(self, program_id: int | None) -> None:
        self.status = ServiceStatus()
        self.failure: str | None = None
        self._program_id = program_id
        self._running: RunningService | None = None
        self._retry_at = -math.inf
        self._retry_s = _FIRST_RETRY_S

    def target(self, program: Program | None, table: FleetTable, now: float, wall_s: float) -> Target:
        """Programs run by the wall clock, so one that is resumed picks up where it would have been."""
        program_id = program.id if program else None
        if program_id != self._program_id:
            self._change_program(program_id)
        if program is None or now < self._retry_at:
            return IDLE
        try:
            if self._running is None:
                self._running = program.service.start(self._context(program, wall_s - now))
            basis = program.service.target_basis
            target = self._running.target(table.on_basis(basis), now, wall_s)._replace(basis=basis)
            _check_target(target, table)
            self.status = self._running.status()
        except Exception as error:
            self._fail(program, error, now)
            return IDLE
        self.failure = None
        return target

    def _context(self, program: Program, clock_offset_s: float) -> ServiceContext:
        return ServiceContext(
            start_s=program.start.timestamp(),
            end_s=program.end.timestamp(),
            basis=program.service.target_basis,
            clock_offset_s=clock_offset_s,
            catalog=self.catalog,
            live_signal=self.live,
            signal_ramp_s=self._ramp_s,
            workers=self.workers,
            sites=self.sites,
            grid=self.grid,
            owners=self._owners,
        )

    def _fail(self, program: Program, error: Exception, now: float) -> None:
        _log.error("program %d failed, and is tried again in %.0f s", program.id, self._retry_s, exc_info=error)
        cause = f"{type(error).__name__}: {error}"[:200]
        self.failure = f"Program {program.id}, “{program.name}”, failed, so its units are released. {cause}"
        self.status = ServiceStatus()
        self._running = None
        self._retry_at = now + self._retry_s
        self._retry_s = min(2 * self._retry_s, _LONGEST_RETRY_S)


def _check_target(target: Target, table: FleetTable) -> None:
    """Raises here, where it is caught, for a target that would otherwise fail inside dispatch."""
    powers_w: tuple[float, ...] = (
        target.power_w or 0.0,
        target.base_w,
        target.assigned_w,
        target.sustained_w,
        *target.shares,
    )
    powers_w += target.regulating.outlook_w if target.regulating else ()
    if not all(map(math.isfinite, powers_w)):
        raise ValueError("its target is not a finite number")
    if target.parts is None:
        return
    of_unit, power_w = target.parts
    if len(of_unit) != len(table) or np.any(of_unit >= len(power_w)):
        raise ValueError("its target does not give each unit a part")
