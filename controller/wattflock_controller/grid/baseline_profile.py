"""What the homes do without the fleet, by the time of day. Planners take the last few days as the next one's range."""

from typing import NamedTuple

import numpy as np

from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.foundation.arrays import Flags, Floats

_SLOT_S = 1800
_SLOTS_A_DAY = 48
_DAYS = 7
_SOC_MEMORY_S = 3 * 3600


class Baselines(NamedTuple):
    """Of a fleet. Each power is for one Wh of its capacity, so that it still holds when units come and go."""

    soc: Floats
    battery_w: Floats
    imported_w: Floats
    exported_w: Floats

    @classmethod
    def of(cls, table: FleetTable, units: Flags) -> "Baselines | None":
        """A unit with no baseline counts as idle. A home whose load is unknown adds no import or export to rely on."""
        capacity_wh = table.capacity_wh.sum(where=units)
        if not capacity_wh:
            return None
        battery_w = np.nan_to_num(table.baseline_w)
        flow_w = np.nan_to_num(table.net_load_w + battery_w)
        stored_wh = table.capacity_wh * np.where(np.isnan(table.baseline_soc), table.soc, table.baseline_soc)
        columns = stored_wh, battery_w, np.maximum(flow_w, 0.0), np.maximum(-flow_w, 0.0)
        return cls(*(np.array(column.sum(where=units) / capacity_wh) for column in columns))


class Range(NamedTuple):
    least: Baselines
    most: Baselines
    certainty: Floats  # the chance that a new day reaches at least `least`


class BaselineProfile:
    def __init__(self) -> None:
        slots = _DAYS * _SLOTS_A_DAY
        self._sums = np.zeros((slots, len(Baselines._fields)))
        self._samples = np.zeros(slots)
        self._slot_number = np.full(slots, -1)  # counted from 1970, to tell when a slot is used again

    @classmethod
    def of(cls, learnt: Floats, wall_s: float) -> "BaselineProfile":
        """From what `learnt` gave. The days that have since become too old are left out."""
        profile = cls()
        recent = learnt[:, 0] > wall_s // _SLOT_S - len(learnt)
        profile._slot_number[recent] = learnt[recent, 0]
        profile._samples[recent] = learnt[recent, 1]
        profile._sums[recent] = learnt[recent, 2:]
        return profile

    def learnt(self) -> Floats:
        return np.column_stack((self._slot_number, self._samples, self._sums))

    def learn(self, table: FleetTable, now: float, wall_s: float) -> None:
        # Not only the usable units, or the hours in which the sun needs the batteries would be seen only when cloudy.
        units = table.online(now) & (table.continuous | table.stepped) & ~table.power_cut & ~np.isnan(table.soc)
        if (present := Baselines.of(table, units)) is None:
            return
        number = int(wall_s // _SLOT_S)
        slot = number % len(self._samples)
        if self._slot_number[slot] != number:
            self._slot_number[slot] = number
            self._sums[slot] = 0.0
            self._samples[slot] = 0
        self._sums[slot] += present
        self._samples[slot] += 1

    def range(self, times_s: Floats, present: Baselines) -> Range:
        """The least and the most at each time of day. The first time is now, and has the present values.

        At a time of day that has not been seen, the batteries are taken to rest, and no flow is relied on.
        """
        slots = (times_s // _SLOT_S % _SLOTS_A_DAY).astype(np.intp) + _SLOTS_A_DAY * np.arange(_DAYS)[:, None]
        seen = (self._samples[slots] > 0)[..., None]
        means = self._sums[slots] / np.maximum(self._samples[slots], 1)[..., None]
        unseen = np.array([present.soc, 0.0, 0.0, 0.0])
        least = np.where(seen.any(axis=0), means.min(axis=0, where=seen, initial=np.inf), unseen)
        most = np.where(seen.any(axis=0), means.max(axis=0, where=seen, initial=-np.inf), unseen)
        # The SOC cannot jump, so how far today differs from those days fades only slowly.
        fading = np.exp((times_s[0] - times_s) / _SOC_MEMORY_S)
        for bound in (least, most):
            bound[:, 0] += (present.soc - bound[0, 0]) * fading
            bound[0] = present
        days_seen = seen.sum(axis=0)[:, 0]
        certainty = np.append(1.0, days_seen[1:] / (days_seen[1:] + 1))
        return Range(Baselines(*least.T), Baselines(*most.T), certainty)
