"""Frequency regulation: follow a signal about a declared base point."""

import math
from dataclasses import dataclass
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field

from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.dispatch.target import IDLE, Basis, Target
from wattflock_controller.feeds.catalog import LIVE
from wattflock_controller.feeds.signals import RAMP_S, SignalSource
from wattflock_controller.planning.base_point import INTERVAL_S, Declaration, base_point_w
from wattflock_controller.services.base import RunningService, ServiceContext, ServiceKind, ServiceStatus
from wattflock_controller.services.checks import FleetCheck, InputCheck, NotGrantedError
from wattflock_controller.services.fields import (
    KILO,
    BasisField,
    Capacity,
    InForm,
    power_text,
)
from wattflock_controller.services.priority import as_commitment
from wattflock_protocols.messages import Label

_NOTICE_S = 60.0
_SUSTAINED_S = 900.0
_BASELINE_MARGIN = 0.2  # of the range between the reserve and the ceiling


class RegulationService(ServiceKind):
    """Follow a signal about a base point that the controller declares."""

    title = "Regulation"

    kind: Literal["regulation"]
    up_w: Annotated[Capacity, InForm("Up (kW)", scale=KILO)] = Field(description="The discharge at a signal of +1")
    down_w: Annotated[Capacity, InForm("Down (kW)", scale=KILO)] = Field(description="The charge at a signal of -1")
    signal: Annotated[Label, InForm("Signal", "signal")] = Field(
        default=LIVE, description="`live`, a recording named in the config, or an upload"
    )
    basis: BasisField = "battery"

    @property
    def regulates(self) -> bool:
        return True

    def describe(self) -> str:
        return f"Regulation, {power_text(self.up_w)} up and {power_text(self.down_w)} down, on the {self.signal} signal"

    def check_inputs(self, inputs: InputCheck) -> None:
        inputs.require_signal("service.signal", self.signal)

    def check_fleet(self, fleet: FleetCheck) -> None:
        if self.up_w == self.down_w == 0:
            raise NotGrantedError("service.up_w", "Regulation needs some capacity, up or down")
        fleet.require_regulation("service.up_w", self.up_w, "service.down_w", self.down_w)

    def start(self, context: ServiceContext) -> RunningService:
        return _RegulationAlone(Regulation.started(context, self.signal, self.up_w, self.down_w))


class Regulation:
    """Follows a signal. SOC is recovered only by moving the base point, in the open: a hidden bias would cost score."""

    def __init__(
        self,
        source: SignalSource,
        up_w: float,
        down_w: float,
        *,
        ramp_s: float = RAMP_S,
        phase_s: float = 0.0,
        resting_soc: float = 0.5,
        basis: Basis = "battery",
    ) -> None:
        """Up is discharge. Intervals begin where `now + phase_s` is a multiple of their length.

        `resting_soc` is where in its range the base point keeps the fleet.
        """
        self._source = source
        self._up_w, self._down_w = up_w, down_w
        self._ramp_s = ramp_s
        self._phase_s = phase_s
        self._resting_soc = resting_soc
        self._basis = basis
        self.stale = False
        self._average_w = 0.0
        self._averaged_at: float | None = None
        self._current: Declaration | None = None
        self.declared: Declaration | None = None  # the newest, which may not have begun

    @classmethod
    def started(
        cls, context: ServiceContext, signal: str, up_w: float, down_w: float, resting_soc: float = 0.5
    ) -> Self:
        return cls(
            context.signal(signal),
            up_w,
            down_w,
            ramp_s=context.signal_ramp_s,
            phase_s=context.clock_offset_s,
            resting_soc=resting_soc,
            basis=context.basis,
        )

    def status(self) -> ServiceStatus:
        return ServiceStatus(signal_stale=self.stale, declared=self.declared)

    def offer(self, capacity_w: float) -> None:
        """From the next interval that is declared."""
        self._up_w = self._down_w = capacity_w

    def target(self, table: FleetTable, now: float, most_base_w: float = math.inf) -> Target:
        """`most_base_w` is a lasting limit on the fleet's power. In the base point, it costs no score."""
        _, _, base_w, up_w, down_w = self._in_force(table, now, most_base_w)
        sample = self._source.latest(now)
        self.stale = bool(up_w or down_w) and (sample is None or now > sample.stale_at)
        if sample is None or now >= sample.stale_at + self._ramp_s:
            return IDLE
        strength = 1.0 if now <= sample.stale_at else 1 - (now - sample.stale_at) / self._ramp_s
        signal_w = -min(max(sample.value, -1.0), 1.0) * (up_w if sample.value > 0 else down_w)
        # Stepped units take the signal's slow average. The base point is there for the continuous ones' SOC.
        elapsed_s, self._averaged_at = now - (self._averaged_at if self._averaged_at is not None else now), now
        self._average_w += (signal_w - self._average_w) * min(elapsed_s / _SUSTAINED_S, 0.1)
        assigned_w = (up_w + down_w) / 2
        return Target(strength * (base_w + signal_w), strength * base_w, assigned_w, strength * self._average_w)

    def _in_force(self, table: FleetTable, now: float, most_base_w: float) -> Declaration:
        now += 1e-6  # a cycle that falls on a boundary belongs to the interval that it opens
        if self.declared is None or now >= self.declared.end:
            end = now + INTERVAL_S - (now + self._phase_s) % INTERVAL_S
            self.declared = self._declare(table, now, now, end, most_base_w)
        if self._current is None or now >= self.declared.start:
            self._current = self.declared
        if now >= self.declared.end - _NOTICE_S and self._current is self.declared:
            self.declared = self._declare(table, now, self.declared.end, self.declared.end + INTERVAL_S, most_base_w)
        return self._current

    def _declare(self, table: FleetTable, now: float, start: float, end: float, most_base_w: float) -> Declaration:
        units = table.usable(now) & table.continuous
        resting = table.floor_soc + self._resting_soc * (table.soc_max - table.floor_soc)
        if self._basis == "grid":  # stay near to what the owner's mode would hold, with room to go both ways
            margin = _BASELINE_MARGIN * (table.soc_max - table.floor_soc)
            owners_soc = np.clip(table.baseline_soc, table.floor_soc + margin, table.soc_max - margin)
            resting = np.where(np.isnan(owners_soc), resting, owners_soc)
        deficit_wh = (table.capacity_wh * (resting - table.soc)).sum(where=units)
        spare_charge_w = table.max_charge_w.sum(where=units) - self._down_w
        spare_discharge_w = table.max_discharge_w.sum(where=units) - self._up_w
        base_w = float(base_point_w(deficit_wh, spare_charge_w, spare_discharge_w))
        base_w = min(base_w, max(most_base_w, -max(spare_discharge_w, 0.0)))  # never the power that is on offer
        return Declaration(start, end, round(base_w), self._up_w, self._down_w)


@dataclass
class _RegulationAlone(RunningService):
    regulation: Regulation

    def target(self, table: FleetTable, now: float, wall_s: float) -> Target:
        return as_commitment(self.regulation.target(table, now), table, now)

    def status(self) -> ServiceStatus:
        return self.regulation.status()
