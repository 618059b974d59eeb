"""Messages from units, checked one by one and folded into the fleet table once a cycle."""

import math
from dataclasses import dataclass

import numpy as np

from wattflock_protocols import BadMessageError, Info, Telemetry
from wattflock_protocols._topics import Address

from .dispatch._table import SILENT_AFTER_POLLS, FleetTable, Reports


@dataclass(slots=True)
class Unit:
    """What is needed to check a unit's next report, and to answer its last."""

    address: Address
    row: int
    info: Info
    report: Telemetry | None = None
    heard_at: float = -math.inf
    previous_boot_id: str | None = None


class Inbox:
    def __init__(self) -> None:
        self.units: list[Unit] = []  # by row
        self._by_address: dict[Address, Unit] = {}
        self._infos: dict[int, Info] = {}
        self._reports: dict[int, tuple[float | None, ...]] = {}

    def take_info(self, address: Address, info: Info) -> None:
        if address not in self._by_address:
            self._by_address[address] = Unit(address, len(self.units), info)
            self.units.append(self._by_address[address])
        unit = self._by_address[address]
        unit.info = self._infos[unit.row] = info

    def take_telemetry(self, address: Address, report: Telemetry, now: float) -> None:
        unit = self._by_address.get(address)
        if unit is None:
            raise BadMessageError("unexpected", "telemetry from a unit that has sent no info")
        _check_order(unit, report, now)
        _check_power(unit.info, report)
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
        self._infos, self._reports = {}, {}


def _check_order(unit: Unit, report: Telemetry, now: float) -> None:
    if unit.report is None:
        return
    if report.boot_id == unit.report.boot_id and report.seq <= unit.report.seq:
        raise BadMessageError("out_of_order", f"report {report.seq} came after {unit.report.seq}")
    # Only while the newer boot keeps talking, so that one stray message cannot shut a unit out for good.
    if report.boot_id == unit.previous_boot_id and now - unit.heard_at < SILENT_AFTER_POLLS * unit.info.poll_s:
        raise BadMessageError("out_of_order", "a report from before the agent restarted")


def _check_power(info: Info, report: Telemetry) -> None:
    """The fleet makes up for whatever a unit reports, so one absurd figure would move every other unit."""
    if report.setpoint is None:
        return  # uncounted, and solar or a power cut can move a battery well beyond what it offers us
    largest_w = max(abs(report.power_w or 0.0), abs(report.setpoint.power_w))
    if largest_w > 2 * max(info.max_charge_w, info.max_discharge_w) + 1000:
        raise BadMessageError("out_of_range", f"{largest_w:g} W is far beyond the unit's rating")
