"""How much each home should hold back. Equation 9 is that of Arghandeh and others, Applied Energy, 2014."""

from collections.abc import Iterable, Sequence
from datetime import timedelta
from typing import Annotated

import numpy as np
from pydantic import Field, ValidationInfo, field_validator

from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.foundation.arrays import Flags, Floats
from wattflock_controller.foundation.models import Moment, Strict
from wattflock_protocols.config import Section
from wattflock_protocols.messages import Fraction, Label
from wattflock_protocols.topics import Id

from .outage_index import OutageIndex

_MEMORY_H = 3.0  # of samples in one hour of the day, which is about three days
FILLING_SHARE = 0.25  # of a unit's power, since it tapers and may have to share its transformer
FULL_BEFORE_H = 0.5
# Above an outage's SOC. Devices round their SOC to a percent, and a stepped unit is held only within a band.
_MARGIN = 0.01
_STEPPED_MARGIN = 0.03
# Of a stepped unit's rating.
_UNSEEN_RECHARGE = 0.1
_LEAST_RECHARGE = 0.03
_RECHARGE_RELIED_ON = 0.8  # of the power that was seen
_TAPER_FROM_SOC = 0.85
LONGEST_OUTAGE = timedelta(days=31)


class ReserveSettings(Section):
    soc: Fraction = 0.0
    hours: Annotated[float, Field(ge=0, le=24)] = 0.0  # of forecast load

    def soc_at(self, table: FleetTable, profiles: "Profiles", wall_s: float) -> Floats:
        needed_wh = np.nan_to_num(profiles.energy_wh(table, wall_s, self.hours)) / table.discharge_efficiency
        return np.maximum(needed_wh / table.capacity_wh, self.soc)


class Outage(Strict):
    """A storm, or planned load shedding. Units are full by its start, and stay so while they have the grid."""

    name: Label
    start: Moment
    end: Moment
    group: Id | None = Field(default=None, description="null for the whole fleet")
    soc: Annotated[float, Field(gt=0, le=1, strict=True)] = 1.0

    @field_validator("end")
    @classmethod
    def _after_start(cls, end: Moment, info: ValidationInfo) -> Moment:
        if "start" in info.data and not timedelta(0) < end - info.data["start"] <= LONGEST_OUTAGE:
            raise ValueError(f"should be after the start, by at most {LONGEST_OUTAGE.days} days")
        return end


class Outages(tuple[Outage, ...]):
    """Outages with their index, so that the thread which lists them also does the work of indexing them."""

    def __init__(self, _outages: Iterable[Outage] = ()) -> None:
        self.indexed = OutageIndex(
            (each.group, each.soc, each.start.timestamp(), each.end.timestamp()) for each in self
        )


class Profiles:
    """Each home's load less its solar, by the hour of the day.

    Until an hour has been seen, the present load stands for it, with no solar.
    """

    def __init__(self) -> None:
        self._load_w = np.zeros((0, 24))
        self._seen_h = np.zeros((0, 24))

    def learn(self, table: FleetTable, now: float, wall_s: float, span_s: float) -> None:
        self._grow(len(table))
        heard, hour = table.online(now) & ~np.isnan(table.net_load_w), int(wall_s // 3600 % 24)
        self._seen_h[heard, hour] = seen_h = np.minimum(self._seen_h[heard, hour] + span_s / 3600, _MEMORY_H)
        self._load_w[heard, hour] += (table.net_load_w[heard] - self._load_w[heard, hour]) * span_s / 3600 / seen_h

    def learnt(self) -> Floats:
        """For each unit, its load in each hour and how long that hour has been seen. Any thread may call it."""
        load_w, seen_h = self._load_w, self._seen_h
        units = min(len(load_w), len(seen_h))
        return np.stack((load_w[:units], seen_h[:units]), axis=1)

    def restore(self, by_row: dict[int, Floats]) -> None:
        """Takes back some units' parts of `learnt`."""
        self._grow(max(by_row, default=-1) + 1)
        for row, (load_w, seen_h) in by_row.items():
            self._load_w[row] = load_w
            self._seen_h[row] = seen_h

    def _grow(self, units: int) -> None:
        if units > len(self._load_w):
            more = (0, units - len(self._load_w)), (0, 0)
            self._load_w, self._seen_h = np.pad(self._load_w, more), np.pad(self._seen_h, more)

    def hourly_w(self, table: FleetTable) -> Floats:
        """A row a unit, and a column for each hour in UTC. NaN for a unit that reports no load."""
        return np.where(self._seen_h > 0, self._load_w, np.fmax(table.load_w, table.net_load_w)[:, None])

    def energy_wh(self, table: FleetTable, wall_s: float, hours: float) -> Floats:
        """Eq. 9."""
        edges_h = np.clip(wall_s // 3600 + np.arange(26), wall_s / 3600, wall_s / 3600 + hours)
        weights_h = np.bincount((int(wall_s // 3600) + np.arange(25)) % 24, np.diff(edges_h), 24)
        energy_wh: Floats = np.maximum(self.hourly_w(table), 0) @ weights_h
        return energy_wh

    def backup_h(self, table: FleetTable, wall_s: float) -> Floats:
        """How long all that each unit holds would carry its house, up to a day."""
        ahead_w = np.maximum(np.roll(self.hourly_w(table), -round(wall_s / 3600), axis=1), 1e-9)
        held_wh = (table.soc * table.capacity_wh * table.discharge_efficiency)[:, None]
        hours: Floats = np.clip((held_wh - ahead_w.cumsum(axis=1)) / ahead_w + 1, 0, 1).sum(axis=1)
        return hours


class FillingRates:
    """How fast each unit's SOC can be relied on to rise.

    A stepped unit below its reserve recharges at its owner's charging current, which is often far below its rating.
    """

    def __init__(self) -> None:
        self._recharge_w = np.zeros(0)  # the last that was seen, or 0

    def learn(self, table: FleetTable, now: float) -> None:
        seen_w = np.pad(self._recharge_w, (0, len(table) - len(self._recharge_w)))
        with_owner = table.online(now) & np.isnan(table.in_force_w) & ~table.power_cut
        from_grid_w = table.power_w - np.nan_to_num(table.solar_w)
        recharging = (from_grid_w > _LEAST_RECHARGE * table.max_charge_w) & (table.soc < _TAPER_FROM_SOC)
        self._recharge_w = np.where(with_owner & recharging, from_grid_w, seen_w)

    def soc_per_h(self, table: FleetTable) -> Floats:
        seen_w = self._recharge_w[: len(table)]
        seen_w = np.pad(seen_w, (0, len(table) - len(seen_w)))
        recharge_w = np.where(seen_w > 0, seen_w, _UNSEEN_RECHARGE * table.max_charge_w)
        stepped_w = np.where(table.stepped, _RECHARGE_RELIED_ON * recharge_w * table.charge_efficiency, np.inf)
        rates: Floats = np.minimum(FILLING_SHARE * table.max_charge_w, stepped_w) / table.capacity_wh
        return rates

    def late(self, table: FleetTable, outages: OutageIndex, groups: Sequence[str], wall_s: float) -> Flags:
        """The stepped units that their owners' current would not fill in time, as when the last outage emptied them."""
        needed_soc = outage_soc(table, outages, groups, self.soc_per_h(table) / _RECHARGE_RELIED_ON, wall_s)
        return table.stepped & (table.soc < needed_soc - _STEPPED_MARGIN)


def outage_soc(
    table: FleetTable, outages: OutageIndex, groups: Sequence[str], soc_per_h: Floats, wall_s: float
) -> Floats:
    """Each unit's reserve for the coming outages. `groups` are in the order of their numbers in the table."""
    reserve, margin = np.zeros(len(table)), np.where(table.stepped, _STEPPED_MARGIN, _MARGIN)
    for soc, starts_s in outages.next_starts(groups, np.array([wall_s])):
        ahead_s = starts_s[table.group, 0] - wall_s
        reserve = np.maximum(reserve, rising_soc(np.minimum(soc + margin, table.soc_max), soc_per_h, ahead_s))
    return reserve


def rising_soc(soc: Floats | float, soc_per_h: Floats | float, ahead_s: Floats) -> Floats:
    """The reserve at that time before an outage. An infinite time is no outage."""
    coming = np.isfinite(ahead_s)
    ahead_h = np.maximum(np.where(coming, ahead_s, 0.0) / 3600 - FULL_BEFORE_H, 0.0)
    return np.where(coming, soc - soc_per_h * ahead_h, 0.0)
