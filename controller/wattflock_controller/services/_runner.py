"""Turns the running program into a target each cycle."""

from typing import Annotated

from pydantic import Field

from wattflock_controller._workshop import Workshop
from wattflock_controller.dispatch._table import FleetTable
from wattflock_controller.dispatch._target import IDLE, Target
from wattflock_controller.feeds._library import Library
from wattflock_controller.feeds._signals import STALE_AFTER_S, LiveSignal, SignalSource
from wattflock_protocols._config import Section

from ._arbitrage import Arbitrage
from ._programs import LIVE, ArbitrageService, FixedService, Program, RegulationService
from ._regulation import RAMP_S, Regulation


class SignalSettings(Section):
    stale_after_s: Annotated[float, Field(gt=0)] = STALE_AFTER_S
    ramp_s: Annotated[float, Field(ge=0)] = RAMP_S


class Runner:
    def __init__(self, settings: SignalSettings, library: Library, workshop: Workshop) -> None:
        self.live = LiveSignal(settings.stale_after_s)
        self.library = library
        self.workshop = workshop
        self.regulation: Regulation | None = None
        self.arbitrage: Arbitrage | None = None
        self._ramp_s = settings.ramp_s
        self._program_id: int | None = None

    def target(self, program: Program | None, table: FleetTable, now: float, wall_s: float) -> Target:
        """Programs run by the wall clock, so one that is resumed picks up where it would have been."""
        if program is None or program.id != self._program_id:
            self.regulation = self.arbitrage = None
            self._program_id = program.id if program else None
        if program is None:
            return IDLE
        elapsed_s = wall_s - program.start.timestamp()
        match program.service:
            case RegulationService(signal=signal, up_w=up_w, down_w=down_w):
                if self.regulation is None:
                    source = self._source(signal, now - elapsed_s)
                    self.regulation = Regulation(source, up_w, down_w, ramp_s=self._ramp_s, phase_s=wall_s - now)
                return self.regulation.target(table, now)
            case ArbitrageService() as service:
                self.arbitrage = self.arbitrage or Arbitrage(service, program.end.timestamp(), self.workshop)
                return self.arbitrage.target(self.library.prices.get(service.prices), table, now, wall_s)
            case FixedService(power_w=power_w):
                return Target(power_w, sustained_w=power_w)
            case schedule:
                return Target(power_w := schedule.power_at_w(elapsed_s), sustained_w=power_w)

    def _source(self, name: str, start: float) -> SignalSource:
        if name == LIVE:
            return self.live
        # One that has left the config since is a signal that never comes, and raises that alarm.
        recording = self.library.recordings.get(name)
        return recording.starting_at(start) if recording else LiveSignal()
