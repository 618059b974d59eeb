"""Frequency regulation: follow a signal about a declared base point."""

import math
from collections import deque
from dataclasses import dataclass, replace
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field

from wattflock_controller.dispatch.prediction import SignalPredictor
from wattflock_controller.dispatch.resting import resting_soc
from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.dispatch.target import IDLE, Basis, Regulating, Resting, Target
from wattflock_controller.feeds.catalog import LIVE
from wattflock_controller.feeds.signals import RAMP_S, SignalSource
from wattflock_controller.foundation.arrays import Floats
from wattflock_controller.planning.base_point import (
    INTERVAL_S,
    NOTICE_S,
    Declaration,
    base_point_w,
    stepped_base_point_w,
)
from wattflock_controller.services.base import (
    PreviewContext,
    RunningService,
    ServiceContext,
    ServiceKind,
    ServiceStatus,
)
from wattflock_controller.services.checks import FleetCheck, InputCheck, NotGrantedError
from wattflock_controller.services.fields import (
    KILO,
    PERCENT,
    BasisField,
    Capacity,
    InForm,
    power_text,
)
from wattflock_controller.services.priority import as_commitment
from wattflock_protocols.messages import Fraction, Label

_TURNS_LAST_INTERVALS = 12  # since each release and each new start of the stepped units wears their flash
_HALF_WAY = Resting()
_SIGNAL_ROOM_H = 0.5  # the units keep room for a full signal of this length
_SPARE_SHARED = 0.9  # of the power that is not on offer. The rest makes up for units that fail


class RegulationService(ServiceKind):
    """Follow a signal about a base point that the controller declares."""

    title = "Regulation"
    leaves_room = True

    kind: Literal["regulation"]
    up_w: Annotated[Capacity, InForm("Up (kW)", scale=KILO)] = Field(description="The discharge at a signal of +1")
    down_w: Annotated[Capacity, InForm("Down (kW)", scale=KILO)] = Field(description="The charge at a signal of -1")
    signal: Annotated[Label, InForm("Signal", "signal")] = Field(
        default=LIVE, description="`live`, a recording named in the config, or an upload"
    )
    basis: BasisField = "battery"
    resting_soc: Annotated[Fraction | None, InForm("Resting SOC (%, empty for half-way)", scale=PERCENT)] = Field(
        default=None,
        description="The SOC that the base point keeps. Homes in backup mode rest higher, as the signal allows",
    )

    @property
    def regulates(self) -> bool:
        return True

    @property
    def regulation_w(self) -> float:
        return (self.up_w + self.down_w) / 2

    def preview(self, context: PreviewContext) -> Floats:
        """The signal cannot be known, and its mean is taken to be 0."""
        return np.zeros(len(context.start_s))

    def describe(self) -> str:
        return f"Regulation, {power_text(self.up_w)} up and {power_text(self.down_w)} down, on the {self.signal} signal"

    def check_inputs(self, inputs: InputCheck) -> None:
        inputs.require_signal("service.signal", self.signal)

    def check_fleet(self, fleet: FleetCheck) -> None:
        if self.up_w == self.down_w == 0:
            raise NotGrantedError("service.up_w", "Regulation needs some capacity, up or down")
        fleet.require_regulation("service.up_w", self.up_w, "service.down_w", self.down_w, turns_for=self.signal)

    def start(self, context: ServiceContext) -> RunningService:
        resting = Resting(self.resting_soc)
        return _RegulationAlone(Regulation.started(context, self.signal, self.up_w, self.down_w, resting))


class _Interval(NamedTuple):
    declaration: Declaration
    stepped_base_w: float  # the part of the base point that restores the stepped units' SOC
    resting: Resting
    turns_w: float | None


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
        resting: Resting = _HALF_WAY,
        basis: Basis = "battery",
        may_take_turns: bool = True,
    ) -> None:
        """Up is discharge. Intervals begin where `now + phase_s` is a multiple of their length.

        Without `may_take_turns`, the stepped units are left to the caller.
        """
        self._source = source
        self._up_w, self._down_w = up_w, down_w
        self._ramp_s = ramp_s
        self._phase_s = phase_s
        self._resting = resting
        self._may_take_turns = may_take_turns
        self._basis = basis
        self.stale = False
        self.earning_w: float | None = None  # another program's wish for the base point, from the next interval on
        self._predictor = SignalPredictor()
        self._lacking_w = deque[float](maxlen=_TURNS_LAST_INTERVALS)
        self._current: _Interval | None = None
        self._newest: _Interval | None = None  # which may not have begun

    @classmethod
    def started(
        cls,
        context: ServiceContext,
        signal: str,
        up_w: float,
        down_w: float,
        resting: Resting,
        *,
        may_take_turns: bool = True,
    ) -> Self:
        return cls(
            context.signal(signal),
            up_w,
            down_w,
            ramp_s=context.signal_ramp_s,
            phase_s=context.clock_offset_s,
            resting=resting,
            may_take_turns=may_take_turns,
            basis=context.basis,
        )

    @property
    def declared(self) -> Declaration | None:
        return self._newest and self._newest.declaration

    def status(self) -> ServiceStatus:
        return ServiceStatus(signal_stale=self.stale, declared=self.declared)

    def room(self, table: FleetTable, now: float) -> FleetTable:
        """The continuous units, less the power on offer and the energy that the signal may need."""
        units = table.usable(now) & table.continuous
        spare_charge = _SPARE_SHARED * max(1 - self._down_w / max(table.max_charge_w.sum(where=units), 1.0), 0.0)
        spare_discharge = _SPARE_SHARED * max(1 - self._up_w / max(table.max_discharge_w.sum(where=units), 1.0), 0.0)
        capacity_wh = max(table.capacity_wh.sum(where=units), 1.0)
        middle_soc = (table.floor_soc + table.soc_max) / 2
        return replace(
            table,
            offered=units,
            max_charge_w=spare_charge * table.max_charge_w,
            max_discharge_w=spare_discharge * table.max_discharge_w,
            soc_min=np.minimum(table.floor_soc + _SIGNAL_ROOM_H * self._up_w / capacity_wh, middle_soc),
            soc_max=np.maximum(table.soc_max - _SIGNAL_ROOM_H * self._down_w / capacity_wh, middle_soc),
        )

    def offer(self, capacity_w: float) -> None:
        """From the next interval that is declared."""
        self._up_w = self._down_w = capacity_w

    def target(self, table: FleetTable, now: float, most_base_w: float = math.inf) -> Target:
        """`most_base_w` is a lasting limit on the fleet's power. In the base point, it costs no score."""
        interval = self._in_force(table, now, most_base_w)
        _, _, base_w, up_w, down_w = interval.declaration
        sample = self._source.latest(now)
        self.stale = bool(up_w or down_w) and (sample is None or now > sample.stale_at)
        if sample is None or now >= sample.stale_at + self._ramp_s:
            return IDLE
        strength = 1.0 if now <= sample.stale_at else 1 - (now - sample.stale_at) / self._ramp_s
        value = min(max(sample.value, -1.0), 1.0)
        signal_w = -value * (up_w if value > 0 else down_w)
        expected = self._predictor.predict(value, now)
        outlook_w = strength * (-expected * np.where(expected > 0, up_w, down_w) - signal_w)
        regulating = Regulating(self._predictor.step_s, tuple(outlook_w.tolist()), interval.resting, interval.turns_w)
        return Target(
            power_w=strength * (base_w + signal_w),
            base_w=strength * base_w,
            assigned_w=(up_w + down_w) / 2,
            sustained_w=strength * interval.stepped_base_w,
            regulating=regulating,
        )

    def _in_force(self, table: FleetTable, now: float, most_base_w: float) -> _Interval:
        now += 1e-6  # a cycle that falls on a boundary belongs to the interval that it opens
        if self._newest is None or now >= self._newest.declaration.end:
            end = now + INTERVAL_S - (now + self._phase_s) % INTERVAL_S
            self._newest = self._declare(table, now, now, end, most_base_w)
        start, end = self._newest.declaration[:2]
        if self._current is None or now >= start:
            self._current = self._newest
        if now >= end - NOTICE_S and self._current is self._newest:
            self._newest = self._declare(table, now, end, end + INTERVAL_S, most_base_w)
        return self._current

    def _declare(self, table: FleetTable, now: float, start: float, end: float, most_base_w: float) -> _Interval:
        continuous = table.usable(now) & table.continuous
        stepped = table.usable(now) & table.stepped & ~np.isnan(table.writes_left)
        spare_charge_w = table.max_charge_w.sum(where=continuous) - self._down_w
        spare_discharge_w = table.max_discharge_w.sum(where=continuous) - self._up_w
        down_w = self._down_w + min(spare_charge_w, 0.0)  # of the continuous units
        backup_room = _SIGNAL_ROOM_H * down_w / max(table.capacity_wh.sum(where=continuous), 1.0)
        resting = self._resting._replace(backup_room=float(backup_room))
        deficit_wh = table.capacity_wh * (resting_soc(table, resting, self._basis) - table.soc)
        base_w = float(base_point_w(deficit_wh.sum(where=continuous), spare_charge_w, spare_discharge_w))
        if self.earning_w is not None:
            base_w = self._shared_base_w(table, now, self.earning_w)
        base_w = min(base_w, max(most_base_w, -max(spare_discharge_w, 0.0)))  # never the power that is on offer

        # Stepped units wear their flash, so they take part only where the continuous units cannot give the capacity.
        turns_w = self._turns_w(table, now) if self._may_take_turns else None
        stepped_base_w = 0.0
        if stepped.any():
            stepped_base_w = stepped_base_point_w(
                deficit_wh=float(deficit_wh.sum(where=stepped)),
                charge_levels_w=float(table.turn_charge_w.sum(where=stepped)),
                capacity_w=turns_w or 0.0,
                before_w=self._newest.stepped_base_w if self._newest else 0.0,
            )
        declaration = Declaration(start, end, round(base_w + stepped_base_w), self._up_w, self._down_w)
        return _Interval(declaration, stepped_base_w, resting, turns_w)

    def _shared_base_w(self, table: FleetTable, now: float, earning_w: float) -> float:
        """The other program's power, and a correction if the SOC has left the range that the signal can spare."""
        room = self.room(table, now)
        lacking_wh, excess_wh = (
            (room.capacity_wh * soc).sum(where=room.offered)
            for soc in (room.soc_min - room.soc, room.soc - room.soc_max)
        )
        base_w = earning_w + (max(lacking_wh, 0.0) - max(excess_wh, 0.0)) / _SIGNAL_ROOM_H
        most_w, least_w = room.max_charge_w.sum(where=room.offered), -room.max_discharge_w.sum(where=room.offered)
        return float(min(max(base_w, least_w), most_w))

    def _turns_w(self, table: FleetTable, now: float) -> float:
        """The most capacity that the continuous units have lately lacked. An awaited unit counts in full."""
        offers = table.fleet(table.usable(now) & table.continuous)
        awaited_w = table.rating_w.sum(where=table.awaited & table.continuous)
        lacking_w = max(self._up_w - offers.discharge_w.sum(), self._down_w - offers.charge_w.sum()) - awaited_w
        self._lacking_w.append(float(max(lacking_w, 0.0)))
        return max(self._lacking_w)


@dataclass
class _RegulationAlone(RunningService):
    regulation: Regulation

    def target(self, table: FleetTable, now: float, wall_s: float) -> Target:
        return as_commitment(self.regulation.target(table, now), table, now)

    def status(self) -> ServiceStatus:
        return self.regulation.status()

    def room(self, table: FleetTable, now: float) -> FleetTable:
        return self.regulation.room(table, now)

    def share(self, power_w: float | None) -> None:
        self.regulation.earning_w = power_w
