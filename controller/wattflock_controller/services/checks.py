"""The checks that a program passes before it is added. Each kind of program calls those that apply to it."""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.dispatch.target import Basis
from wattflock_controller.feeds.catalog import SeriesCatalog
from wattflock_controller.feeds.signals import Recording
from wattflock_controller.feeds.summary import utc_text
from wattflock_controller.foundation.arrays import Flags, Floats
from wattflock_controller.grid.outlook import NO_OUTAGES, OutageOutlook
from wattflock_controller.grid.reserve import FULL_BEFORE_H
from wattflock_controller.planning.stepped_offer import (
    REGD_MILEAGE_PER_H,
    SteppedOffer,
    SteppedUnits,
    mileage_per_h,
    stepped_offer,
)

_JUST_BEGUN_S = 5.0
_SOON = timedelta(minutes=15)


class NotGrantedError(Exception):
    """An operator's request that is well formed, and cannot be granted."""

    def __init__(self, field: str, reason: str, **numbers: float) -> None:
        super().__init__(reason)
        self.field = field
        self.numbers = numbers


@dataclass(frozen=True)
class InputCheck:
    """Checks that the signals and uploads which a program names exist."""

    catalog: SeriesCatalog
    start: datetime
    end: datetime

    def require_signal(self, field: str, name: str) -> None:
        if name not in self.catalog.signals:
            raise NotGrantedError(field, f"There is no such signal. There are: {', '.join(self.catalog.signals)}")

    def require_prices(self, field: str, name: str) -> None:
        prices = self.catalog.prices.get(name)
        from_feed = name in self.catalog.from_feeds
        if prices is None and from_feed:
            raise NotGrantedError(field, "That feed has given no energy prices yet. The Overview shows its state")
        if prices is None:
            raise NotGrantedError(field, "No prices have been uploaded under that name")
        during = (prices.end_s > self.start.timestamp()) & (prices.start_s < self.end.timestamp())
        still_to_come = from_feed and self.end.timestamp() > prices.end_s[-1]
        if not (during.any() or still_to_come):
            covers = f"{utc_text(prices.start_s[0])} to {utc_text(prices.end_s[-1])}"
            raise NotGrantedError(field, f"They are for another time: {covers}")


class GroupRating(NamedTuple):
    """The ratings of a group's continuous units that can be used now."""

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


class FleetCheck:
    """Checks that the units which can be used now could give what a program promises.

    For a program that starts later than a quarter of an hour from now, each SOC is taken to be as good as it could be.
    Units give nothing during an expected outage, and keep their reserve for it.
    """

    def __init__(
        self,
        start: datetime,
        end: datetime,
        table: FleetTable,
        now: float,
        wall: datetime,
        groups: Mapping[str, GroupRating] = MappingProxyType({}),
        basis: Basis = "battery",
        recordings: Mapping[str, Recording] = MappingProxyType({}),
        outlook: OutageOutlook = NO_OUTAGES,
    ) -> None:
        self._outlook = outlook
        self._start_s = start.timestamp()
        self._recordings = recordings
        controllable = table.usable(now) & (table.continuous | table.stepped)
        table = table.on_basis(basis)
        left_out = table.units.sum(where=controllable & ~table.offered)
        self._in_service = f"in service with a baseline ({left_out} have none)" if left_out else "in service"
        self._duration_s = (end - start).total_seconds()
        self._elapsed_s = max((wall - start).total_seconds(), 0.0)
        self._soon = start < wall + _SOON
        self._table = table
        self._groups = groups
        self._continuous = table.usable(now) & table.continuous
        self._stepped = table.usable(now) & table.stepped
        discharge_w = table.max_discharge_w
        charge_w = table.max_charge_w
        if self._soon:
            discharge_w = np.minimum(table.available_discharge_w, discharge_w) * (table.soc > table.reserve_soc)
            charge_w = np.minimum(table.available_charge_w, charge_w)
        self._continuous_discharge_w = discharge_w.sum(where=self._continuous)
        self._continuous_charge_w = charge_w.sum(where=self._continuous)

    def require_regulation(
        self, up_field: str, up_w: float, down_field: str, down_w: float, turns_for: str | None = None
    ) -> None:
        """With `turns_for`, which names the signal, the stepped units count too. They follow it by taking turns."""
        units = f"the {self._table.units.sum(where=self._continuous)} continuous units {self._in_service}"
        stepped_w = 0.0
        if turns_for and (taking_turns := self._stepped & ~np.isnan(self._table.writes_left)).any():
            offer = self._stepped_offer(taking_turns, turns_for)
            stepped_w = offer.capacity_w
            count = self._table.units.sum(where=taking_turns)
            units += f", with {count} stepped units that their {offer.limit} hold to {stepped_w / 1000:,.1f} kW,"
            smooth_w = min(self._continuous_discharge_w, self._continuous_charge_w)
            if smooth_w < max(up_w, down_w) < offer.least_w and smooth_w < offer.least_w / 2:
                reason = (
                    f"Stepped units move in steps, and cannot follow less than {offer.least_w / 1000:,.1f} kW. "
                    f"These {count} can offer {stepped_w / 1000:,.1f} kW"
                )
                raise NotGrantedError(up_field, reason, asked_w=max(up_w, down_w), available_w=float(smooth_w))
        _require_power(up_field, "discharge", up_w, self._continuous_discharge_w + stepped_w, units)
        _require_power(down_field, "charge", down_w, self._continuous_charge_w + stepped_w, units)
        if self._outlook.outages:  # a unit that is held at its reserve for an outage cannot regulate either
            steps = self._steps(self._outlook, [0.0], [1.0])
            free = self._outlook.connected(steps.middle_s, FULL_BEFORE_H)
            discharge_w, charge_w = self._continuous_discharge_w + stepped_w, self._continuous_charge_w + stepped_w
            _require_grid(up_field, steps._replace(power_w=-up_w * steps.power_w), free, discharge_w, charge_w)
            _require_grid(down_field, steps._replace(power_w=down_w * steps.power_w), free, discharge_w, charge_w)

    def _stepped_offer(self, rows: Flags, signal: str) -> SteppedOffer:
        table, recording = self._table, self._recordings.get(signal)
        count = table.units[rows].astype(np.float64)
        carry_w = table.usual_carry_w[rows] / count
        charge_w = table.usual_charge_w[rows] / count
        writes = table.writes_left if self._soon else table.writes_per_day - 1
        units = SteppedUnits(count, carry_w, charge_w, writes[rows], table.command_spacing_s[rows])
        signal_mileage_per_h = mileage_per_h(recording) if recording else REGD_MILEAGE_PER_H
        return stepped_offer(units, signal_mileage_per_h, self._duration_s / 3600)

    def require_group_power(
        self, field: str, group: str, powers_w: Sequence[float], after_s: Sequence[float] = ()
    ) -> None:
        """With `after_s`, the time of each power as in `require_schedule`, the group's outages count too."""
        rating = self._groups.get(group, GroupRating())
        units = f"the {rating.units} continuous units of {group}"
        _require_power(field, "discharge", -min(powers_w), rating.discharge_w, units)
        _require_power(field, "charge", max(powers_w), rating.charge_w, units)
        if after_s and self._outlook.outages:
            outlook = self._outlook._replace(capacity_wh={group: 1.0})
            steps = self._steps(outlook, after_s, powers_w)
            _require_grid(field, steps, outlook.connected(steps.middle_s), rating.discharge_w, rating.charge_w)

    def require_schedule(self, field: str, after_s: Sequence[float], powers_w: Sequence[float]) -> None:
        """Each power is held from its time, in seconds after the start, until the next one or the program's end."""
        if after_s[-1] >= self._duration_s:
            raise NotGrantedError(field, "The last step would begin after the program has ended")
        if self._elapsed_s > _JUST_BEGUN_S:  # only what is left of it counts
            first = max(bisect_right(after_s, self._elapsed_s) - 1, 0)
            after_s, powers_w = [max(at_s, self._elapsed_s) for at_s in after_s[first:]], powers_w[first:]
        table = self._table
        taking_part = self._continuous | self._stepped
        units = f"the {table.units.sum(where=taking_part)} units {self._in_service}"
        discharge_w = self._continuous_discharge_w - table.lowest_w.sum(where=self._stepped)
        charge_w = self._continuous_charge_w + table.highest_w.sum(where=self._stepped)
        _require_power(field, "discharge", -min(powers_w), discharge_w, units)
        _require_power(field, "charge", max(powers_w), charge_w, units)
        if taking_part.any():
            hours = np.diff([*after_s, self._duration_s]) / 3600
            self._require_storage(field, hours, np.array(powers_w), units)
        if taking_part.any() and self._outlook.outages:
            steps = self._steps(self._outlook, after_s, powers_w)
            _require_grid(field, steps, self._outlook.connected(steps.middle_s), discharge_w, charge_w)
            self._require_outage_reserve(field, steps, units)

    def _steps(self, outlook: OutageOutlook, after_s: Sequence[float], powers_w: Sequence[float]) -> "_Steps":
        """What is left of a schedule, with a new step wherever an outage begins or ends."""
        first_s, last_s = self._start_s + self._elapsed_s, self._start_s + self._duration_s
        changes_s = self._start_s + np.array(after_s)
        edges_s = np.unique(np.clip([first_s, *changes_s, *outlook.edges_s(first_s, last_s), last_s], first_s, last_s))
        power_w = np.append(0.0, powers_w)[changes_s.searchsorted(edges_s[:-1], "right")]
        return _Steps(edges_s[:-1], edges_s[1:], power_w)

    def _require_outage_reserve(self, field: str, steps: "_Steps", units: str) -> None:
        table, taking_part = self._table, self._continuous | self._stepped
        capacity_wh = table.capacity_wh[taking_part].sum()

        def mean(column: Floats) -> float:
            return float(np.average(column[taking_part], weights=table.capacity_wh[taking_part]))

        soc_max, full_charge_per_h = mean(table.soc_max), mean(table.max_charge_w / table.capacity_wh)
        limits = self._outlook.limits(steps.start_s, steps.end_s, mean(table.soc_min), soc_max, full_charge_per_h)
        if limits is None:
            return
        efficiency = np.where(steps.power_w > 0, mean(table.charge_efficiency), 1 / mean(table.discharge_efficiency))
        changes = steps.power_w * efficiency * (steps.end_s - steps.start_s) / 3600 / capacity_wh
        soc = mean(table.soc) if self._soon else soc_max
        for end_s, change, floor_soc in np.column_stack((steps.end_s, changes, limits.floor_soc)).tolist():
            if change < 0:
                where = f"above the reserve for an expected outage, in the step that ends at {utc_text(end_s)}"
                spare_wh = max(soc - floor_soc, 0.0) * capacity_wh
                _require_energy(field, -change * capacity_wh, spare_wh + 1e-6, f"{units} hold", where)
            soc = min(max(soc + change, floor_soc), soc_max)

    def _require_storage(self, field: str, hours: Floats, powers_w: Floats, units: str) -> None:
        """Follows the fleet, as one battery, through the steps."""
        table = self._table
        taking_part = self._continuous | self._stepped
        capacity_wh = table.capacity_wh * taking_part
        charge_efficiency = np.average(table.charge_efficiency, weights=capacity_wh)
        discharge_efficiency = np.average(table.discharge_efficiency, weights=capacity_wh)
        stored_w = np.where(powers_w > 0, powers_w * charge_efficiency, powers_w / discharge_efficiency)
        stored_wh = np.append(0.0, np.cumsum(hours * stored_w))
        if self._soon:
            spare_wh = (capacity_wh * np.maximum(table.soc - table.floor_soc, 0)).sum(where=taking_part)
            room_wh = (capacity_wh * np.maximum(table.soc_max - table.soc, 0)).sum(where=taking_part)
            _require_energy(field, -stored_wh.min(), spare_wh, f"{units} hold", "above their reserves")
            _require_energy(field, stored_wh.max(), room_wh, f"{units} have", "of room")
        else:
            range_wh = (capacity_wh * (table.soc_max - table.soc_min)).sum()
            _require_energy(field, np.ptp(stored_wh), range_wh, f"{units} have", "between their limits")


class _Steps(NamedTuple):
    start_s: Floats
    end_s: Floats
    power_w: Floats

    @property
    def middle_s(self) -> Floats:
        return (self.start_s + self.end_s) / 2


def _require_grid(field: str, steps: _Steps, share: Floats, discharge_w: float, charge_w: float) -> None:
    """`share` is the part of the units that the expected outages leave in each step."""
    available_w = share * np.where(steps.power_w > 0, charge_w, discharge_w)
    for step in np.flatnonzero(np.abs(steps.power_w) > available_w)[:1]:
        way = "charge" if steps.power_w[step] > 0 else "discharge"
        units = f"from {utc_text(steps.start_s[step])} the units that an expected outage leaves"
        _require_power(field, way, abs(steps.power_w[step]), available_w[step], units)


def _require_power(field: str, way: str, asked_w: float, available_w: float, units: str) -> None:
    if asked_w > available_w:
        reason = f"It asks for {asked_w / 1000:,.1f} kW of {way}, and {units} can give {available_w / 1000:,.1f} kW"
        raise NotGrantedError(field, reason, asked_w=float(asked_w), available_w=float(available_w))


def _require_energy(field: str, asked_wh: float, available_wh: float, units_have: str, where: str) -> None:
    if asked_wh > available_wh:
        reason = f"It needs {asked_wh / 1000:,.1f} kWh, and {units_have} {available_wh / 1000:,.1f} kWh {where}"
        raise NotGrantedError(field, reason, asked_wh=float(asked_wh), available_wh=float(available_wh))
