"""Messages from units, checked one by one and folded into the fleet table once a cycle."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from wattflock_protocols import BadMessageError, Info, Setpoint, Telemetry
from wattflock_protocols._topics import Address

from ._arrays import Flags
from .dispatch._table import SILENT_AFTER_POLLS, FleetTable, Orders, Reports
from .identity._roster import OVER_RATING, Ratings


@dataclass(slots=True)
class Unit:
    """What is needed to check a unit's next report, and to answer its last."""

    address: Address
    row: int
    info: Info
    report: Telemetry | None = None
    heard_at: float = -math.inf
    previous_boot_id: str | None = None
    ratings: Ratings | None = None  # from the registry, if there is one
    enrolled: bool = True


class Inbox:
    def __init__(self) -> None:
        self.units: list[Unit] = []  # by row
        self.by_address: dict[Address, Unit] = {}
        self._infos: dict[int, Info] = {}
        self._reports: dict[int, tuple[float | None, ...]] = {}

    def take_info(self, address: Address, info: Info, ratings: Ratings | None = None) -> None:
        if address not in self.by_address:
            self.by_address[address] = Unit(address, len(self.units), info)
            self.units.append(self.by_address[address])
        unit = self.by_address[address]
        unit.info = self._infos[unit.row] = info
        unit.ratings = ratings

    def take_telemetry(self, address: Address, report: Telemetry, now: float) -> None:
        unit = self.by_address.get(address)
        if unit is None:
            raise BadMessageError("unexpected", "telemetry from a unit that has sent no info")
        _check_order(unit, report, now)
        _check_power(unit.info, report)
        if unit.ratings:
            report = _capped(report, unit.ratings)
        if unit.report and unit.report.boot_id != report.boot_id:
            unit.previous_boot_id = unit.report.boot_id
        unit.report, unit.heard_at = report, now
        self._reports[unit.row] = (
            now,
            report.soc,
            report.power_w,
            report.available_charge_w,
            report.available_discharge_w,
            report.unavailable is None and report.soc is not None,
            report.setpoint.power_w if report.setpoint else None,
        )

    def flush(self, table: FleetTable) -> None:
        if self._infos:
            table.describe(self._infos)
        if self._reports:
            columns = dict(zip(Reports._fields, np.array(list(self._reports.values()), float).T, strict=True))
            columns["offered"] = columns["offered"].astype(bool)
            table.record(np.fromiter(self._reports, np.intp), Reports(**columns))
        for row in self._reports:
            unit = self.units[row]
            assert unit.report is not None
            faults = unit.report.faults
            table.load_w[row] = math.nan if unit.report.load_w is None else unit.report.load_w
            table.power_cut[row] = unit.report.grid_present is False
            table.not_following[row] = not_following = "not_following" in faults
            table.faulty[row] = len(faults) > not_following or unit.report.unavailable == "device unreachable"
            if unit.info.device_class == "stepped":
                table.record_levels(row, unit.report.levels_w, unit.heard_at + unit.report.hold_s)
        self._infos, self._reports = {}, {}

    def mostly_leased_above(self, epoch: int, online: Flags) -> bool:
        """Of the units that hold a lease. One alone is not believed, since its owner can make it say anything."""
        reports = (self.units[row].report for row in np.flatnonzero(online).tolist())
        above = [report.setpoint.epoch > epoch for report in reports if report and report.setpoint]
        return sum(above) > max(len(above) / 2, 1)

    def setpoints(self, orders: Orders, epoch: int, seq: int) -> Iterator[tuple[Unit, Setpoint]]:
        """Each order as an answer to its unit's last report."""
        for row, power_w, ttl_s in zip(*(column.tolist() for column in orders[:3]), strict=True):
            unit = self.units[row]
            assert unit.report is not None  # it is online
            tenths_w = None if math.isnan(power_w) else math.trunc(round(power_w * 10, 3)) / 10
            yield (
                unit,
                Setpoint(
                    power_w=tenths_w,
                    ttl_s=ttl_s,
                    epoch=epoch,
                    seq=seq,
                    boot_id=unit.report.boot_id,
                    answers=unit.report.seq,
                ),
            )


def _check_order(unit: Unit, report: Telemetry, now: float) -> None:
    if unit.report is None:
        return
    if report.boot_id == unit.report.boot_id and report.seq <= unit.report.seq:
        raise BadMessageError("out_of_order", f"report {report.seq} came after {unit.report.seq}")
    # Only while the newer boot keeps talking, so that one stray message cannot shut a unit out for good.
    if report.boot_id == unit.previous_boot_id and now - unit.heard_at < SILENT_AFTER_POLLS * unit.info.poll_s:
        raise BadMessageError("out_of_order", "a report from before the agent restarted")


def _capped(report: Telemetry, ratings: Ratings) -> Telemetry:
    """Whatever a unit says, it cannot move the others by more than it is enrolled with."""
    low_w, high_w = -OVER_RATING * ratings.max_discharge_w, OVER_RATING * ratings.max_charge_w
    power_w, load_w, in_force, most_load_w = report.power_w, report.load_w, report.setpoint, ratings.max_load_w
    if not in_force:  # left to its owner, it may carry the house or take its solar
        low_w, high_w = min(low_w, -most_load_w), max(high_w, most_load_w)
    changes: dict[str, object] = {}
    if power_w is not None and not low_w <= power_w <= high_w:
        changes["power_w"] = min(max(power_w, low_w), high_w)
    if load_w is not None and abs(load_w) > most_load_w:
        changes["load_w"] = math.copysign(most_load_w, load_w)
    if in_force and not low_w <= in_force.power_w <= high_w:
        changes["setpoint"] = in_force.model_copy(update={"power_w": min(max(in_force.power_w, low_w), high_w)})
    if report.levels_w:
        levels_w = tuple(w for w in report.levels_w if -ratings.max_discharge_w <= w <= ratings.max_charge_w)
        changes |= {} if levels_w == report.levels_w else {"levels_w": levels_w}
    return report.model_copy(update=changes) if changes else report


def _check_power(info: Info, report: Telemetry) -> None:
    """The fleet makes up for whatever a unit reports, so one absurd figure would move every other unit."""
    # With no lease, power is not counted, and solar or a power cut can take it well beyond what is offered to us.
    counted = (report.power_w or 0.0, report.setpoint.power_w) if report.setpoint else ()
    largest_w = max(map(abs, (*counted, *report.levels_w)), default=0.0)
    if largest_w > 2 * max(info.max_charge_w, info.max_discharge_w) + 1000:
        raise BadMessageError("out_of_range", f"{largest_w:g} W is far beyond the unit's rating")
