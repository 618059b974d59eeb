"""What operators have decided. It is held in memory, so it works with the database down, and stored behind."""

import logging
import threading
import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import asdict
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.feeds.catalog import SeriesCatalog
from wattflock_controller.foundation.clock import utc_now
from wattflock_controller.foundation.text import storable
from wattflock_controller.grid.node_limits import NodeLimit
from wattflock_controller.grid.outlook import OutageOutlook
from wattflock_controller.grid.reserve import Outage
from wattflock_controller.grid.state import GridState
from wattflock_controller.services.checks import FleetCheck, GroupRating, InputCheck, NotGrantedError
from wattflock_controller.services.programs import Plan, Program
from wattflock_controller.store import schema
from wattflock_controller.store.queries import Stored
from wattflock_controller.store.writer import Writer
from wattflock_protocols.topics import Address

from .alarms import Alarm, AlarmList
from .conditions import Conditions
from .emergency_stop import EmergencyStop, read_latch, write_latch
from .load_shedding import LoadShedding
from .program_list import MOST_AHEAD, ProgramList
from .snapshot import FleetSnapshot

_log = logging.getLogger(__name__)


class FleetFacts(NamedTuple):
    """What a program is checked against, beyond the snapshot. In a cluster it comes from every seat."""

    groups: Mapping[str, GroupRating] = MappingProxyType({})
    table: FleetTable | None = None  # of the program's own groups


_NO_FACTS = FleetFacts()


class OperatorState:
    """Shared by the cycle and the web server. Nothing done under its lock waits for anything."""

    def __init__(
        self,
        stored: Stored,
        writer: Writer,
        folder: Path,
        catalog: SeriesCatalog,
        timezone: str = "UTC",
        grid: GridState | None = None,
    ) -> None:
        self._grid = grid or GridState()
        self.timezone = timezone
        self.on_stop: Callable[[], None] = lambda: None
        self._catalog = catalog
        self.out_of_service = frozenset[str](stored.state.get("out_of_service", ()))  # groups, and group/id
        self._latch = folder / "emergency-stop"
        self.stop = read_latch(
            self._latch, EmergencyStop(stored.state.get("stop_serial", 0), stored.state.get("stopped_by") or "")
        )
        self._outages = {int(number): Outage(**outage) for number, outage in stored.state.get("outages", {}).items()}
        self._from_links: dict[str, tuple[tuple[NodeLimit, ...], tuple[Outage, ...]]] = {}
        self.node_limits: tuple[NodeLimit, ...] = ()
        self.shedding = LoadShedding(stored, writer, timezone, self._entered_outages)
        self._coordinators_outages: tuple[Outage, ...] | None = None
        self._last_outage: int = max([stored.state.get("last_outage", 0), *self._outages])
        self._writer = writer
        self._lock = threading.Lock()
        self.program_list = ProgramList(stored.programs, self._store)
        alarms = [Alarm(**row) for row in stored.open_alarms]
        self._alarms = AlarmList(alarms, stored.last_alarm_id, lambda alarm: writer.put(schema.alarms, asdict(alarm)))

    def audit(self, actor: str, action: str, detail: str = "") -> None:
        _log.info("%s %s%s", actor, action, detail and f": {detail!r}")
        self._writer.put(
            schema.audit, {"time_ms": _now_ms(), "actor": actor, "action": action, "detail": storable(detail)}
        )

    # Programs.

    def programs(self) -> list[Program]:
        return self.program_list.all()

    def check_plan(self, plan: Plan, snapshot: FleetSnapshot | None, fleet: FleetFacts = _NO_FACTS) -> None:
        """Raises NotGrantedError if its next occurrence cannot run. With no snapshot, the fleet is taken on trust."""
        wall = utc_now()
        if (span := next(plan.spans(wall), None)) is None:
            reason = "It would never start on those days" if plan.repeat else "It would already be over"
            raise NotGrantedError("repeat" if plan.repeat else "end", reason)
        plan.service.check_inputs(InputCheck(self._catalog, *span))
        if snapshot is None:
            return
        if unknown := sorted(set(plan.groups or ()) - fleet.groups.keys()):
            raise NotGrantedError("groups", f"There is no group {', '.join(unknown)}")
        table = snapshot.whole if fleet.table is None else fleet.table
        basis, recordings = plan.service.target_basis, self._catalog.recordings
        check = FleetCheck(*span, table, snapshot.now, wall, fleet.groups, basis, recordings, self.outlook(plan.groups))
        try:
            plan.service.check_fleet(check)
        except NotGrantedError as refusal:
            if not (plan.best_effort and refusal.numbers):
                raise

    def add_program(
        self, plan: Plan, actor: str, snapshot: FleetSnapshot | None, fleet: FleetFacts = _NO_FACTS
    ) -> Program:
        plan = self.in_fleet_zone(plan)
        self.check_plan(plan, snapshot, fleet)
        program = self.program_list.add(plan, actor, utc_now())
        self.audit(actor, f"added program {program.id}", program.name)
        return program

    def edit_program(
        self, before: Program, plan: Plan, actor: str, snapshot: FleetSnapshot, fleet: FleetFacts
    ) -> Program:
        """If the edit is refused, the program goes on as it was."""
        if before.next_span(utc_now()) is None:
            raise NotGrantedError("id", "It is over, and cannot be changed. Copy it to run it again")
        plan = self.in_fleet_zone(plan)
        changed = {name for name in Plan.model_fields if getattr(plan, name) != getattr(before, name)}
        only_shortened = changed - {"name", "priority"} <= {"end"} and plan.end <= before.end
        self.check_plan(plan, None if only_shortened else snapshot, fleet)
        program = self.program_list.replace(before, plan, utc_now())
        self.audit(actor, f"edited program {program.id}", f"{program.name}: {', '.join(sorted(changed)) or 'nothing'}")
        return program

    def take_order(self, plan: Plan, before: Program | None, actor: str) -> Program:
        """A grid operator's order is never refused. The fleet gives what it can, and a shortfall raises its alarm."""
        program = self.program_list.impose(plan, before, actor, utc_now())
        self.audit(actor, f"{'edited' if before else 'added'} program {program.id}", program.name)
        return program

    def stop_program(self, program_id: int, actor: str) -> Program:
        if (program := self.program_list.stop(program_id, utc_now())) is None:
            return self.program_list[program_id]
        self.audit(actor, f"stopped program {program.id}", program.name)
        return program

    def in_fleet_zone(self, plan: Plan) -> Plan:
        """The zone is stored with a weekly pattern, so that a change of the config does not move the program."""
        if plan.repeat is None or plan.repeat.timezone:
            return plan
        return plan.model_copy(update={"repeat": plan.repeat.model_copy(update={"timezone": self.timezone})})

    def _store(self, program: Program) -> None:
        over_ms = schema.to_ms(program.over_at.timestamp())
        self._writer.put(schema.programs, {"id": program.id, "over_ms": over_ms, "program": program.as_stored()})

    # Outages to prepare for.

    @property
    def outages(self) -> tuple[Outage, ...]:
        """All the coming outages, soonest first: those entered by hand, and those of timetables and learnt hours.

        It is the same object until something changes, and costs the cycle nothing. The coordinator has a week of
        slots, and each is an `ExpectedOutage` that names its source. Any other seat has two days of plain outages.
        """
        return self.shedding.outages if self._coordinators_outages is None else self._coordinators_outages

    def outlook(self, groups: Collection[str] | None) -> OutageOutlook:
        return self._grid.outlook(groups, self.shedding.outages)

    def outages_ahead(self) -> dict[int, Outage]:
        """Only those that were entered by hand."""
        return {number: outage for number, outage in self._outages.items() if outage.end > utc_now()}

    def add_outage(self, outage: Outage, actor: str) -> int:
        if outage.end <= utc_now():
            raise NotGrantedError("end", "It would already be over")
        with self._lock:
            if len(ahead := self.outages_ahead()) >= MOST_AHEAD:
                raise NotGrantedError("start", f"There are already {MOST_AHEAD} outages ahead")
            self._last_outage = number = self._last_outage + 1  # never used again, or a retry could cancel another
            self._writer.put(schema.state, {"key": "last_outage", "value": number})
            self._store_outages(ahead | {number: outage})
        self.shedding.refresh(time.time())
        self.audit(actor, f"added outage {number}", outage.name)
        return number

    def cancel_outage(self, number: int, actor: str) -> bool:
        with self._lock:
            if (outage := (ahead := self.outages_ahead()).pop(number, None)) is None:
                return False
            self._store_outages(ahead)
        self.shedding.refresh(time.time())
        self.audit(actor, f"cancelled outage {number}", outage.name)
        return True

    def take_from_link(self, link: str, limits: tuple[NodeLimit, ...], outages: tuple[Outage, ...]) -> None:
        """In place of what that link gave before. The link stores them itself."""
        with self._lock:
            if self._from_links.get(link, ((), ())) == (limits, outages):
                return
            self._from_links = self._from_links | {link: (limits, outages)}
            self.node_limits = tuple(limit for limits, _ in self._from_links.values() for limit in limits)
        self.shedding.refresh(time.time())
        self.audit(f"link {link}", "changed its limits and reserves", f"{len(limits)} limits, {len(outages)} reserves")

    def _entered_outages(self) -> list[Outage]:
        return [*self._outages.values(), *(outage for _, outages in self._from_links.values() for outage in outages)]

    def _store_outages(self, outages: dict[int, Outage]) -> None:
        self._outages = outages
        value = {str(number): outage.model_dump(mode="json") for number, outage in outages.items()}
        self._writer.put(schema.state, {"key": "outages", "value": value})

    # The emergency stop, and units out of service.

    @property
    def stopped_by(self) -> str | None:
        return self.stop.by or None

    def emergency_stop(self, actor: str) -> None:
        with self._lock:
            self._store_stop(self.stop.pressed(actor))
        self.on_stop()
        self.audit(actor, "pressed the emergency stop")
        self._latch_stop()

    def resume(self, actor: str) -> None:
        try:
            write_latch(self._latch, EmergencyStop())
        except OSError as error:
            raise NotGrantedError("emergency_stop", f"Its latch file cannot be removed: {error.strerror}") from None
        with self._lock:
            self._store_stop(self.stop.reset())
        self.audit(actor, "reset the emergency stop")

    def hear_stop(self, stop: EmergencyStop) -> None:
        """As another controller of the cluster has it."""
        with self._lock:
            if stop <= self.stop:
                return
            self._store_stop(stop)
        self._latch_stop()

    def mirror(
        self, out_of_service: frozenset[str], outages: tuple[Outage, ...], limits: tuple[NodeLimit, ...]
    ) -> None:
        """The coordinator's decisions."""
        self.out_of_service, self._coordinators_outages = out_of_service, outages
        self.node_limits = limits

    def _store_stop(self, stop: EmergencyStop) -> None:
        self.stop = stop
        self._writer.put(schema.state, {"key": "stopped_by", "value": self.stopped_by})
        self._writer.put(schema.state, {"key": "stop_serial", "value": stop.serial})

    def _latch_stop(self) -> None:
        try:
            write_latch(self._latch, self.stop)
        except OSError as error:
            _log.error("cannot write %s: %s", self._latch, error.strerror)

    def set_in_service(self, name: str, in_service: bool, actor: str) -> None:
        with self._lock:
            self.out_of_service = self.out_of_service - {name} if in_service else self.out_of_service | {name}
            self._writer.put(schema.state, {"key": "out_of_service", "value": sorted(self.out_of_service)})
        self.audit(actor, "put back in service" if in_service else "took out of service", name)

    def in_service(self, address: Address) -> bool:
        return address.group not in self.out_of_service and str(address) not in self.out_of_service

    # Alarms.

    def alarms(self) -> list[Alarm]:
        with self._lock:
            return list(self._alarms.alarms.values())

    def update_alarms(self, conditions: Conditions) -> None:
        with self._lock:
            self._alarms.update(conditions, _now_ms(), time.monotonic())

    def acknowledge(self, alarm_id: int, actor: str) -> Alarm:
        with self._lock:
            alarm = self._alarms.acknowledge(alarm_id, actor, _now_ms())
        self.audit(actor, f"acknowledged alarm {alarm.id}", alarm.message)
        return alarm


def _now_ms() -> int:
    return schema.to_ms(time.time())
