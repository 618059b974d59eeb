"""Whether the fleet can give what a program would promise."""

from collections.abc import Mapping
from datetime import datetime, timedelta
from itertools import pairwise
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from wattflock_controller.dispatch.table import FleetTable

from .programs import (
    ArbitrageService,
    FeederService,
    FixedService,
    GroupsService,
    PeakService,
    Plan,
    RegulationService,
    ScheduleStep,
)

_SOON = timedelta(minutes=15)


class NotGrantedError(Exception):
    """An operator's request that is well formed, and cannot be granted."""

    def __init__(self, field: str, reason: str, **numbers: float) -> None:
        super().__init__(reason)
        self.field = field
        self.numbers = numbers


class GroupRating(NamedTuple):
    """Of its continuous units that can be used now."""

    units: int = 0
    charge_w: float = 0.0
    discharge_w: float = 0.0


def rate_groups(table: FleetTable, now: float, numbers: Mapping[str, int]) -> dict[str, GroupRating]:
    usable = table.usable(now) & table.continuous
    units, charge_w, discharge_w = (
        np.bincount(table.group[usable], column[usable], len(numbers)).tolist()
        for column in (table.units, table.max_charge_w, table.max_discharge_w)
    )
    return {name: GroupRating(round(units[at]), charge_w[at], discharge_w[at]) for name, at in numbers.items()}


def check_commitment(
    plan: Plan, table: FleetTable, now: float, wall: datetime, groups: Mapping[str, GroupRating] = MappingProxyType({})
) -> None:
    """By the units that can be used now. For a later start, their SOC is taken to be as good as it could be."""
    soon, service = plan.start < wall + _SOON, plan.service
    if isinstance(service, ArbitrageService | FeederService):
        return  # it promises nothing to anybody
    usable = table.usable(now)
    continuous, stepped = usable & table.continuous, usable & table.stepped
    discharge_w = np.minimum(table.available_discharge_w, table.max_discharge_w) if soon else table.max_discharge_w
    charge_w = np.minimum(table.available_charge_w, table.max_charge_w) if soon else table.max_charge_w
    discharge_w = discharge_w * (table.soc > table.reserve_soc) if soon else discharge_w
    if isinstance(service, GroupsService):
        for group in sorted({group for step in service.steps for group in step.power_w}):
            asked_w, rating = [step.power_w.get(group, 0) for step in service.steps], groups.get(group, GroupRating())
            units = f"the {rating.units} continuous units of {group}"
            _require_power("service.steps", "discharge", -min(asked_w), rating.discharge_w, units)
            _require_power("service.steps", "charge", max(asked_w), rating.charge_w, units)
        return
    up_w, down_w = discharge_w.sum(where=continuous), charge_w.sum(where=continuous)
    units = f"the {table.units.sum(where=continuous)} continuous units in service"
    if isinstance(service, PeakService):
        _require_power("service.capacity_w", "discharge", service.capacity_w, up_w, units)
        _require_power("service.capacity_w", "charge", service.capacity_w, down_w, units)
        return
    if isinstance(service, RegulationService):
        if service.up_w == service.down_w == 0:
            raise NotGrantedError("service.up_w", "Regulation needs some capacity, up or down")
        _require_power("service.up_w", "discharge", service.up_w, up_w, units)
        _require_power("service.down_w", "charge", service.down_w, down_w, units)
        return

    duration_s, fixed = (plan.end - plan.start).total_seconds(), isinstance(service, FixedService)
    field = "service.power_w" if fixed else "service.steps"
    steps = (ScheduleStep(after_s=0, power_w=service.power_w),) if isinstance(service, FixedService) else service.steps
    if steps[-1].after_s >= duration_s:
        raise NotGrantedError(field, "The last step would begin after the program has ended")
    taking_part, powers_w = continuous | stepped, np.array([step.power_w for step in steps])
    units = f"the {table.units.sum(where=taking_part)} units in service"
    _require_power(field, "discharge", -powers_w.min(), up_w - table.lowest_w.sum(where=stepped), units)
    _require_power(field, "charge", powers_w.max(), down_w + table.highest_w.sum(where=stepped), units)
    if not taking_part.any():
        return

    # The fleet as one battery, followed through the steps from what it holds.
    capacity_wh = table.capacity_wh * taking_part
    hours = np.array([(end - start) / 3600 for start, end in pairwise([*(step.after_s for step in steps), duration_s])])
    charging, discharging = (
        np.average(e, weights=capacity_wh) for e in (table.charge_efficiency, table.discharge_efficiency)
    )
    stored_wh = np.append(0.0, np.cumsum(hours * np.where(powers_w > 0, powers_w * charging, powers_w / discharging)))
    if soon:
        spare_wh = (capacity_wh * np.maximum(table.soc - table.floor_soc, 0)).sum(where=taking_part)
        room_wh = (capacity_wh * np.maximum(table.soc_max - table.soc, 0)).sum(where=taking_part)
        _require_energy(field, -stored_wh.min(), spare_wh, f"{units} hold", "above their reserves")
        _require_energy(field, stored_wh.max(), room_wh, f"{units} have", "of room")
    else:
        range_wh = (capacity_wh * (table.soc_max - table.soc_min)).sum()
        _require_energy(field, np.ptp(stored_wh), range_wh, f"{units} have", "between their limits")


def _require_power(field: str, way: str, asked_w: float, available_w: float, units: str) -> None:
    if asked_w > available_w:
        reason = f"It asks for {asked_w / 1000:,.1f} kW of {way}, and {units} can give {available_w / 1000:,.1f} kW"
        raise NotGrantedError(field, reason, asked_w=float(asked_w), available_w=float(available_w))


def _require_energy(field: str, asked_wh: float, available_wh: float, units_have: str, where: str) -> None:
    if asked_wh > available_wh:
        reason = f"It needs {asked_wh / 1000:,.1f} kWh, and {units_have} {available_wh / 1000:,.1f} kWh {where}"
        raise NotGrantedError(field, reason, asked_wh=float(asked_wh), available_wh=float(available_wh))
