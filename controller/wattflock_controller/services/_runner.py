"""Turns the running program into a target each cycle."""

from collections.abc import Mapping
from typing import Annotated

from pydantic import Field

from wattflock_controller.dispatch._table import FleetTable
from wattflock_controller.dispatch._target import IDLE, Target
from wattflock_controller.feeds._signals import STALE_AFTER_S, LiveSignal, Recording, SignalSource
from wattflock_protocols._config import Section

from ._programs import LIVE, FixedService, Program, RegulationService
from ._regulation import RAMP_S, Regulation


class SignalSettings(Section):
    stale_after_s: Annotated[float, Field(gt=0)] = STALE_AFTER_S
    ramp_s: Annotated[float, Field(ge=0)] = RAMP_S


class Runner:
    def __init__(self, settings: SignalSettings, recordings: Mapping[str, Recording]) -> None:
        self.live = LiveSignal(settings.stale_after_s)
        self.recordings = recordings
        self.regulation: Regulation | None = None
        self._ramp_s = settings.ramp_s
        self._program_id: int | None = None

    def target(self, program: Program | None, table: FleetTable, now: float, wall_s: float) -> Target:
        """Programs run by the wall clock, so one that is resumed picks up where it would have been."""
        if program is None or program.id != self._program_id:
            self.regulation, self._program_id = None, program.id if program else None
        if program is None:
            return IDLE
        service, elapsed_s = program.service, wall_s - program.start.timestamp()
        if not isinstance(service, RegulationService):
            power_w = service.power_w if isinstance(service, FixedService) else service.power_at_w(elapsed_s)
            return Target(power_w, sustained_w=power_w)
        if self.regulation is None:
            source = self._source(service.signal, now - elapsed_s)
            self.regulation = Regulation(
                source, service.up_w, service.down_w, ramp_s=self._ramp_s, phase_s=wall_s - now
            )
        return self.regulation.target(table, now)

    def _source(self, name: str, start: float) -> SignalSource:
        if name == LIVE:
            return self.live
        # One that has left the config since is a signal that never comes, and raises that alarm.
        return self.recordings[name].starting_at(start) if name in self.recordings else LiveSignal()
