"""Turns the running program into a target each cycle."""

from typing import Annotated

import numpy as np
from pydantic import Field

from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.dispatch.target import IDLE, Parts, Shares, Target
from wattflock_controller.feeds.catalog import SeriesCatalog
from wattflock_controller.feeds.signals import STALE_AFTER_S, LiveSignal, SignalSource
from wattflock_controller.foundation.worker_pool import WorkerPool
from wattflock_controller.grid.state import GridState
from wattflock_protocols.config import Section

from .kinds.arbitrage import Arbitrage
from .kinds.feeder import Feeder
from .kinds.peak import REGULATING_SOC, PeakShaving
from .kinds.regulation import RAMP_S, Regulation
from .priority import Claims, FleetOffer, stack, with_shares
from .programs import (
    LIVE,
    ArbitrageService,
    FeederService,
    FixedService,
    GroupsService,
    PeakService,
    Program,
    RegulationService,
)
from .sites import Sites


class SignalSettings(Section):
    stale_after_s: Annotated[float, Field(gt=0)] = STALE_AFTER_S
    ramp_s: Annotated[float, Field(ge=0)] = RAMP_S


class Runner:
    def __init__(
        self,
        settings: SignalSettings,
        catalog: SeriesCatalog,
        workers: WorkerPool,
        sites: Sites,
        grid: GridState | None = None,
    ) -> None:
        self.live = LiveSignal(settings.stale_after_s)
        self.catalog = catalog
        self.workers = workers
        self.sites = sites
        self.grid = grid or GridState()
        self.regulation: Regulation | None = None
        self.peak: PeakShaving | None = None
        self._arbitrage: Arbitrage | None = None
        self._feeder: Feeder | None = None
        self._ramp_s = settings.ramp_s
        self._program_id: int | None = None

    @property
    def planner_problem(self) -> str | None:
        planning = self._arbitrage or self._feeder or self.peak
        return planning.planner.problem if planning else None

    def target(self, program: Program | None, table: FleetTable, now: float, wall_s: float) -> Target:
        """Programs run by the wall clock, so one that is resumed picks up where it would have been."""
        if program is None or program.id != self._program_id:
            self.regulation = self._arbitrage = self._feeder = self.peak = None
            self._program_id = program.id if program else None
        if program is None:
            return IDLE
        elapsed_s = wall_s - program.start.timestamp()

        def regulate(signal: str, up_w: float, down_w: float, **options: float) -> Regulation:
            source = self._source(signal, now - elapsed_s)
            return Regulation(source, up_w, down_w, ramp_s=self._ramp_s, phase_s=wall_s - now, **options)

        match program.service:
            case PeakService(signal=signal, capacity_w=capacity_w) as service:
                if self.peak is None:
                    self.regulation = (
                        regulate(signal, capacity_w, capacity_w, resting_soc=REGULATING_SOC) if capacity_w else None
                    )
                    self.peak = PeakShaving(service, self.regulation, self.sites, self.catalog, self.workers)
                return self.peak.target(table, now, wall_s)
            case RegulationService(signal=signal, up_w=up_w, down_w=down_w):
                self.regulation = self.regulation or regulate(signal, up_w, down_w)
                target = self.regulation.target(table, now)
            case ArbitrageService() as service:
                self._arbitrage = self._arbitrage or Arbitrage(service, program.end.timestamp(), self.workers)
                power_w = self._arbitrage.power_w(self.catalog.prices.get(service.prices), table, now, wall_s)
                target = Target(power_w, sustained_w=power_w or 0.0)
            case FeederService() as service:
                self._feeder = self._feeder or Feeder(service, program.end.timestamp(), self.grid, self.workers)
                parts = self._feeder.parts(self.catalog.prices.get(service.prices), table, now, wall_s)
                return _in_parts(parts, "earnings_w") if parts else IDLE
            case GroupsService() as service:
                by_group = service.power_at_w(elapsed_s)
                return _in_parts(
                    Parts(table.group.copy(), np.array([by_group.get(g, np.nan) for g in self.grid.groups])),
                    "commitment_w",
                )
            case FixedService(power_w=power_w):
                target = Target(power_w, sustained_w=power_w)
            case schedule:
                target = Target(power_w := schedule.power_at_w(elapsed_s), sustained_w=power_w)
        if target.power_w is None:
            return IDLE
        claims = Claims(earning_w=target.power_w) if self._arbitrage else Claims(committed_w=target.power_w)
        return with_shares(target, stack(FleetOffer.of(table, now), claims))

    def _source(self, name: str, start: float) -> SignalSource:
        if name == LIVE:
            return self.live
        # One that has left the config since is a signal that never comes, and raises that alarm.
        recording = self.catalog.recordings.get(name)
        return recording.starting_at(start) if recording else LiveSignal()


def _in_parts(parts: Parts, rank: str) -> Target:
    total_w = float(np.nansum(parts.power_w))
    return Target(total_w, shares=Shares(**{rank: total_w}), parts=parts)
