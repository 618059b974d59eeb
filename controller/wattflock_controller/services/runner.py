"""Runs the programs in force, and turns each into a target each cycle."""

import logging
import math
from collections.abc import Callable, Sequence
from typing import Annotated

import numpy as np
from pydantic import Field

from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.dispatch.target import IDLE, Target
from wattflock_controller.feeds.catalog import SeriesCatalog
from wattflock_controller.feeds.signals import RAMP_S, STALE_AFTER_S, LiveSignal
from wattflock_controller.foundation.worker_pool import WorkerPool
from wattflock_controller.grid.state import GridState
from wattflock_controller.planning.base_point import NOTICE_S, Declaration
from wattflock_protocols.config import Section
from wattflock_protocols.topics import Address

from .base import RunningService, ServiceContext, ServiceStatus
from .owners_costs import OwnersCosts
from .precedence import InForce
from .programs import Program
from .sites import Sites

_log = logging.getLogger(__name__)

# A service that failed is started again, ever more rarely, because each take and release can wear a unit's flash.
_FIRST_RETRY_S = 60.0
_LONGEST_RETRY_S = 3600.0
_LONGEST_BRIDGE_S = 10.0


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
        self._runs: dict[int, _Run] = {}

    def place(self, table: FleetTable, addresses: Sequence[Address]) -> None:
        """Takes in the units that are new, in the order of their rows."""
        self.grid.place(table, addresses)
        self._owners.add_units(addresses)

    @property
    def status(self) -> ServiceStatus:
        """Of all the programs together. In each field, the highest priority that has something to say is heard."""
        statuses = [ServiceStatus(), *(run.status for run in self._runs.values())]
        return ServiceStatus._make(next(filter(None, values), values[0]) for values in zip(*statuses, strict=True))

    @property
    def declarations(self) -> list[Declaration]:
        return [run.status.declared for run in self._runs.values() if run.status.declared]

    @property
    def failure(self) -> str | None:
        return ". ".join(run.failure for run in self._runs.values() if run.failure) or None

    def keep(self, running: Sequence[InForce]) -> None:
        """Ends every other service. One whose program has been edited, or has come round again, starts anew."""
        programs = [program for held in running for program in (held.program, held.earning) if program]
        runs = {}
        for program in programs:
            run = self._runs.get(program.id)
            runs[program.id] = run if run and run.is_for(program) else _Run(program, run.last_target if run else IDLE)
        self._runs = runs

    def target(self, program: Program | None, table: FleetTable, now: float, wall_s: float) -> Target:
        """For a program that runs alone."""
        self.keep([InForce(program)] if program else [])
        return self.target_of(InForce(program), table, now, wall_s) if program else IDLE

    def target_of(self, held: InForce, table: FleetTable, now: float, wall_s: float) -> Target:
        """Call `keep` first. Programs run by the wall clock, so a resumed one picks up where it would have been."""
        basis = held.program.service.target_basis
        table = table.on_basis(basis)

        def own_target(service: RunningService) -> Target:
            if held.program.service.leaves_room:
                service.share(
                    self._earning_w(held.earning, service.room(table, now), now, wall_s) if held.earning else None
                )
            return service.target(table, now, wall_s)._replace(basis=basis)

        return self._guarded(held.program, own_target, table, now, wall_s)

    def _earning_w(self, program: Program, room: FleetTable, now: float, wall_s: float) -> float | None:
        """Its power goes into the next base point, so it is asked for the time at which that begins."""
        ahead_s = min(wall_s + NOTICE_S, program.end.timestamp() - 1)
        return self._guarded(program, lambda service: service.target(room, now, ahead_s), room, now, wall_s).power_w

    def _guarded(
        self, program: Program, ask: Callable[[RunningService], Target], table: FleetTable, now: float, wall_s: float
    ) -> Target:
        run = self._runs[program.id]
        if now < run.retry_at:
            return IDLE
        try:
            if run.service is None:
                run.service = program.service.start(self._context(program, wall_s - now))
            target = ask(run.service)
            _check_target(target, table)
            run.status = run.service.status()
        except Exception as error:
            run.fail(error, now)
            return IDLE
        run.failure = None
        return run.bridged(target, table, now)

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
            groups=program.groups,
        )


class _Run:
    """One program's service, from its start."""

    def __init__(self, program: Program, before: Target = IDLE) -> None:
        """`before` is the last target of the program before it was edited."""
        self.last_target = before
        self._bridge_until: float | None = None
        self.service: RunningService | None = None
        self.status = ServiceStatus()
        self.failure: str | None = None
        self.retry_at = -math.inf
        self._program = program
        self._retry_s = _FIRST_RETRY_S

    def is_for(self, program: Program) -> bool:
        """A service that plans ahead must know of a new end. Any other goes on undisturbed when it is extended."""
        before = self._program
        same_service = program.service is before.service or program.service == before.service
        same_end = program.end == before.end or program.service.energy_prices is None
        return same_service and program.start == before.start and same_end

    def bridged(self, target: Target, table: FleetTable, now: float) -> Target:
        """After an edit, the last target stands while the first new plan is made, since a release wears flash."""
        if self._bridge_until is None:
            self._bridge_until = now + _LONGEST_BRIDGE_S
        parts = self.last_target.parts
        still_fits = parts is None or len(parts.of_unit) == len(table)
        if target.power_w is not None or now >= self._bridge_until or not still_fits:
            self.last_target, self._bridge_until = target, -math.inf
        return self.last_target

    def fail(self, error: Exception, now: float) -> None:
        program = self._program
        _log.error("program %d failed, and is tried again in %.0f s", program.id, self._retry_s, exc_info=error)
        cause = f"{type(error).__name__}: {error}"[:200]
        self.failure = f"Program {program.id}, “{program.name}”, failed, so its units are released. {cause}"
        self.status = ServiceStatus()
        self.service = None
        self.last_target = IDLE
        self.retry_at = now + self._retry_s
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
