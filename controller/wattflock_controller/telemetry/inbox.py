"""Messages from units, checked one by one and folded into the fleet table once a cycle."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from wattflock_controller.dispatch.table import OVER_RATING, SILENT_AFTER_POLLS, FleetTable, Reports, Setpoints
from wattflock_controller.identity.members import Ratings
from wattflock_protocols import BadMessageError, Info, Setpoint, Telemetry
from wattflock_protocols.topics import Address

from .link_timing import LinkTiming

_STATE = ("load_w", "power_cut", "not_following", "faulty", "lease_epoch", "writes_left", "opted_out")
_TIMING = ("report_delay_s", "link_late_s", "report_s", "confirmed_until", "unreleased_w", "unreleased_until")
# A poll that failed says nothing of these, so the last values stand until the unit counts as silent or unreachable.
_HOME = ("net_load_w", "baseline_w", "baseline_soc", "baseline_error_w", "released_w", "change_w", "solar_w")


@dataclass(slots=True)
class Unit:
    """What is needed to check a unit's next report, and to answer its last."""

    address: Address
    row: int
    info: Info
    ratings: Ratings | None = None  # from the registry, if there is one
    enrolled: bool = True
    absurd_w: float = math.inf
    stepped: bool = False
    heard_at: float = -math.inf
    boot_id: str = ""
    previous_boot_id: str = ""
    seq: int = -1
    notice_id: str | None = None
    link: LinkTiming = field(default_factory=LinkTiming)
    payload: bytes | None = None  # a parsed report for each unit would not fit the processor's cache

    @property
    def report(self) -> Telemetry | None:
        """Its last, as it sent it."""
        return Telemetry.decode(self.payload) if self.payload else None


class Inbox:
    def __init__(self) -> None:
        self.units: list[Unit] = []  # by row
        self.by_address: dict[Address, Unit] = {}
        self._infos: dict[int, Info] = {}
        self._reports: dict[int, tuple[float, ...]] = {}
        self._levels: dict[int, tuple[tuple[float, ...], float, tuple[float, ...]]] = {}

    def take_info(self, address: Address, info: Info, ratings: Ratings | None = None) -> None:
        if address not in self.by_address:
            self.by_address[address] = Unit(address, len(self.units), info)
            self.units.append(self.by_address[address])
        unit = self.by_address[address]
        if unit.info.device_class != info.device_class:  # what it said as one class means nothing for another
            self._reports.pop(unit.row, None)
        unit.info = self._infos[unit.row] = info
        unit.ratings, unit.stepped = ratings, info.device_class == "stepped"
        unit.absurd_w = 2 * max(info.max_charge_w, info.max_discharge_w) + 1000

    def take_telemetry(self, address: Address, payload: bytes, now: float) -> None:
        report, unit = Telemetry.decode(payload), self.by_address.get(address)
        if unit is None:
            raise BadMessageError("unexpected", "telemetry from a unit that has sent no info")
        _check_order(unit, report, now)
        _check_power(unit, report)
        if unit.ratings:
            report = _capped(report, unit.ratings)
        if unit.boot_id != report.boot_id:
            unit.previous_boot_id, unit.boot_id = unit.boot_id, report.boot_id
            unit.link.restart()
        delay_s = unit.link.hear(report, now, unit.info.poll_s)
        unit.seq, unit.payload, unit.heard_at = report.seq, payload, now
        unit.notice_id = report.notice
        in_force, not_following = report.setpoint, "not_following" in report.faults
        self._reports[unit.row] = (
            now,
            math.nan if report.soc is None else report.soc,
            math.nan if report.power_w is None else report.power_w,
            report.available_charge_w,
            report.available_discharge_w,
            report.unavailable is None and report.soc is not None,
            math.nan if in_force is None else in_force.power_w,
            math.nan if report.load_w is None else report.load_w,
            report.grid_present is False,
            not_following,
            len(report.faults) > not_following or report.unavailable == "device unreachable",
            math.nan if in_force is None else in_force.epoch,
            math.nan if report.writes_left is None else report.writes_left,
            report.unavailable == "opted out",
            delay_s,
            unit.link.late_s,
            min(report.report_s or 0.0, unit.info.max_report_s or 0.0),
            -math.inf if in_force is None else now - delay_s + in_force.remaining_s,
            *_unreleased(report, now),
            *_home(report),
        )
        if unit.stepped:
            self._levels[unit.row] = report.levels_w, now + report.hold_s, report.charge_steps_w

    def flush(self, table: FleetTable) -> None:
        if self._infos:
            table.describe(self._infos)
        if self._reports:
            rows, values = np.fromiter(self._reports, np.intp), np.array(list(self._reports.values()), float)
            columns = dict(zip((*Reports._fields, *_STATE, *_TIMING, *_HOME), values.T, strict=True))
            for name in (*_STATE, *_TIMING):
                getattr(table, name)[rows] = columns.pop(name)
            poll_failed = np.isnan(columns["power_w"]) & (columns["offered"] > 0)
            for name in _HOME:
                column = getattr(table, name)
                column[rows] = np.where(poll_failed, column[rows], columns.pop(name))
            known = rows[~np.isnan(table.baseline_w[rows])]
            table.last_baseline_w[known] = table.baseline_w[known]
            elapsed_s = columns["heard_at"] - table.heard_at[rows]
            table.record(rows, Reports(**columns | {"offered": columns["offered"].astype(bool)}))
            if self._levels:
                for row, levels in self._levels.items():
                    table.record_levels(row, *levels)
                stepped = table.stepped[rows]
                table.average_levels(rows[stepped], np.nan_to_num(elapsed_s[stepped], posinf=0.0))
        self._infos, self._reports, self._levels = {}, {}, {}

    def setpoints(self, setpoints: Setpoints, epoch: int, seq: int) -> Iterator[tuple[Unit, Setpoint]]:
        """Each order as an answer to its unit's last report."""
        tenths_w = np.trunc(np.round(10 * setpoints.power_w, 3)) / 10 + 0.0
        report_s = np.full(len(tenths_w), np.nan) if setpoints.report_s is None else setpoints.report_s
        columns = setpoints.rows, tenths_w, setpoints.ttl_s.round(2), report_s
        for row, power_w, ttl_s, every_s in zip(*(column.tolist() for column in columns), strict=True):
            unit = self.units[row]
            setpoint = Setpoint(
                power_w=None if math.isnan(power_w) else power_w,
                ttl_s=max(ttl_s, 0.01),
                epoch=epoch,
                seq=seq,
                boot_id=unit.boot_id,
                answers=unit.seq,
                report_s=None if math.isnan(every_s) else every_s,
            )
            yield unit, setpoint


def _unreleased(report: Telemetry, now: float) -> tuple[float, float]:
    """The power that a device which its agent has lost may still be giving, and until when."""
    # An older agent does not say so. Its device is then taken to run until its lease ends.
    last = report.unreleased or (report.setpoint if report.unavailable == "device unreachable" else None)
    return (0.0, -math.inf) if last is None else (last.power_w, now + last.remaining_s)


def _home(report: Telemetry) -> tuple[float, ...]:
    """The values of _HOME."""
    nan = math.nan
    power_w = nan if report.power_w is None else report.power_w
    baseline_w = nan if report.baseline_w is None else report.baseline_w
    if report.grid_w is not None and report.power_w is not None and report.grid_present is not False:
        net_load_w = report.grid_w - power_w  # a meter also sees solar that has an inverter of its own
    else:
        net_load_w = nan if report.load_w is None else report.load_w - (report.solar_w or 0.0)
    return (
        net_load_w,
        baseline_w,
        nan if report.baseline_soc is None else report.baseline_soc,
        nan if report.baseline_error_w is None else report.baseline_error_w,
        nan if report.released_w is None else report.released_w,
        power_w - baseline_w,
        nan if report.solar_w is None else report.solar_w,
    )


def _check_order(unit: Unit, report: Telemetry, now: float) -> None:
    if report.boot_id == unit.boot_id:
        if report.seq <= unit.seq:
            raise BadMessageError("out_of_order", f"report {report.seq} came after {unit.seq}")
    # Only while the newer boot keeps talking, so that one stray message cannot shut a unit out for good.
    elif report.boot_id == unit.previous_boot_id and now - unit.heard_at < SILENT_AFTER_POLLS * unit.info.poll_s:
        raise BadMessageError("out_of_order", "a report from before the agent restarted")


def _check_power(unit: Unit, report: Telemetry) -> None:
    """The fleet makes up for whatever a unit reports, so one absurd figure would move every other unit."""
    # With no lease, power is not counted, and solar or a power cut can take it well beyond what is offered to us.
    counted: tuple[float, ...] = (report.power_w or 0.0, report.setpoint.power_w) if report.setpoint else ()
    if report.unreleased:
        counted += (report.unreleased.power_w,)
    if report.baseline_w is not None and report.power_w is not None:  # the difference counts with no lease too
        counted += ((report.power_w - report.baseline_w) / 2,)
    for power_w in counted + report.levels_w:
        if abs(power_w) > unit.absurd_w:
            raise BadMessageError("out_of_range", f"{power_w:g} W is far beyond the unit's rating")


def _capped(report: Telemetry, ratings: Ratings) -> Telemetry:
    """Whatever a unit says, it cannot move the others by more than it is enrolled with."""
    low_w, high_w = -OVER_RATING * ratings.max_discharge_w, OVER_RATING * ratings.max_charge_w
    power_w, in_force, most_load_w = report.power_w, report.setpoint, ratings.max_load_w
    if not in_force:  # left to its owner, it may carry the house or take its solar
        low_w, high_w = min(low_w, -most_load_w), max(high_w, most_load_w)
    changes: dict[str, object] = {}
    if power_w is not None and not low_w <= power_w <= high_w:
        changes["power_w"] = min(max(power_w, low_w), high_w)
    for name in ("load_w", "solar_w", "grid_w", "baseline_error_w", "released_w"):
        if (value_w := getattr(report, name)) is not None and abs(value_w) > most_load_w:
            changes[name] = math.copysign(most_load_w, value_w)
    if power_w is not None and report.baseline_w is not None:
        most_change_w = OVER_RATING * (ratings.max_charge_w + ratings.max_discharge_w)
        change_w = min(max(power_w - report.baseline_w, -most_change_w), most_change_w)
        if "power_w" in changes or abs(change_w) == most_change_w:
            changes["baseline_w"] = min(max(power_w, low_w), high_w) - change_w
    if in_force and not low_w <= in_force.power_w <= high_w:
        changes["setpoint"] = in_force.model_copy(update={"power_w": min(max(in_force.power_w, low_w), high_w)})
    if report.unreleased:
        last_w = min(max(report.unreleased.power_w, -ratings.max_discharge_w), ratings.max_charge_w)
        changes["unreleased"] = report.unreleased.model_copy(update={"power_w": last_w})
    if report.levels_w:
        levels_w = tuple(w for w in report.levels_w if -ratings.max_discharge_w <= w <= ratings.max_charge_w)
        changes |= {} if levels_w == report.levels_w else {"levels_w": levels_w}
    return report.model_copy(update=changes) if changes else report
