"""What operators have decided. It is held in memory, so it works with the database down, and stored behind."""

import logging
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import asdict
from datetime import datetime
from pathlib import Path
from types import MappingProxyType

from wattflock_controller.feeds.catalog import SeriesCatalog
from wattflock_controller.foundation.clock import utc_now
from wattflock_controller.grid.reserve import Outage
from wattflock_controller.services.checks import FleetCheck, GroupRating, InputCheck, NotGrantedError
from wattflock_controller.services.programs import Plan, Program
from wattflock_controller.store import schema
from wattflock_controller.store.queries import Stored
from wattflock_controller.store.writer import Writer
from wattflock_protocols.topics import Address

from .alarms import Alarm, AlarmList
from .conditions import Conditions
from .emergency_stop import EmergencyStop, read_latch, write_latch
from .snapshot import FleetSnapshot

_log = logging.getLogger(__name__)

_MOST_PROGRAMS_AHEAD = 1000


class OperatorState:
    """Shared by the cycle and the web server. Nothing done under its lock waits for anything."""

    def __init__(self, stored: Stored, writer: Writer, folder: Path, catalog: SeriesCatalog) -> None:
        self.on_stop: Callable[[], None] = lambda: None
        self._catalog = catalog
        self.out_of_service = frozenset[str](stored.state.get("out_of_service", ()))  # groups, and group/id
        self._latch = folder / "emergency-stop"
        self.stop = read_latch(
            self._latch, EmergencyStop(stored.state.get("stop_serial", 0), stored.state.get("stopped_by") or "")
        )
        self._outages = {int(number): Outage(**outage) for number, outage in stored.state.get("outages", {}).items()}
        self.outages = tuple(self._outages.values())
        self._last_outage: int = max([stored.state.get("last_outage", 0), *self._outages])
        self._writer = writer
        self._lock = threading.Lock()
        self._programs = {program.id: program for program in stored.programs}
        alarms = [Alarm(**row) for row in stored.open_alarms]
        self._alarms = AlarmList(alarms, stored.last_alarm_id, lambda alarm: writer.put(schema.alarms, asdict(alarm)))

    def audit(self, actor: str, action: str, detail: str = "") -> None:
        _log.info("%s %s%s", actor, action, detail and f": {detail!r}")
        self._writer.put(schema.audit, {"time_ms": _now_ms(), "actor": actor, "action": action, "detail": detail})

    # Programs.

    def programs(self) -> list[Program]:
        with self._lock:
            return sorted(self._programs.values(), key=lambda program: (program.start, program.id))

    def running(self, wall: datetime) -> Program | None:
        return next((program for program in self.programs() if program.state(wall) == "running"), None)

    def add_program(
        self,
        plan: Plan,
        actor: str,
        snapshot: FleetSnapshot | None,
        groups: Mapping[str, GroupRating] = MappingProxyType({}),
    ) -> Program:
        """With no snapshot, the fleet's ability is taken on trust."""
        wall = utc_now()
        if plan.end <= wall:
            raise NotGrantedError("end", "It would already be over")
        plan.service.check_inputs(InputCheck(self._catalog, plan.start, plan.end))
        if snapshot:
            basis, recordings = plan.service.target_basis, self._catalog.recordings
            fleet = FleetCheck(plan.start, plan.end, snapshot.whole, snapshot.now, wall, groups, basis, recordings)
            plan.service.check_fleet(fleet)
        with self._lock:
            ahead = [other for other in self._programs.values() if other.state(wall) in ("scheduled", "running")]
            if len(ahead) >= _MOST_PROGRAMS_AHEAD:
                raise NotGrantedError("start", f"There are already {_MOST_PROGRAMS_AHEAD} programs ahead")
            for other in ahead:
                if other.start < plan.end and plan.start < other.end:
                    raise NotGrantedError(
                        "start", f"It overlaps program {other.id}, “{other.name}”. Stop that one first"
                    )
            program = Program(**dict(plan), id=max(self._programs, default=0) + 1, created_by=actor)
            self._store(program)
        self.audit(actor, f"added program {program.id}", program.name)
        return program

    def stop_program(self, program_id: int, actor: str) -> Program:
        with self._lock:
            program, wall = self._programs[program_id], utc_now()
            if program.state(wall) not in ("scheduled", "running"):
                return program
            self._store(program := program.stopped(wall))
        self.audit(actor, f"stopped program {program.id}", program.name)
        return program

    def _store(self, program: Program) -> None:
        self._programs[program.id] = program
        over_ms = schema.to_ms(program.over_at.timestamp())
        self._writer.put(
            schema.programs, {"id": program.id, "over_ms": over_ms, "program": program.model_dump(mode="json")}
        )

    # Outages to prepare for.

    def outages_ahead(self) -> dict[int, Outage]:
        return {number: outage for number, outage in self._outages.items() if outage.end > utc_now()}

    def add_outage(self, outage: Outage, actor: str) -> int:
        if outage.end <= utc_now():
            raise NotGrantedError("end", "It would already be over")
        with self._lock:
            if len(ahead := self.outages_ahead()) >= _MOST_PROGRAMS_AHEAD:
                raise NotGrantedError("start", f"There are already {_MOST_PROGRAMS_AHEAD} outages ahead")
            self._last_outage = number = self._last_outage + 1  # never used again, or a retry could cancel another
            self._writer.put(schema.state, {"key": "last_outage", "value": number})
            self._store_outages(ahead | {number: outage})
        self.audit(actor, f"added outage {number}", outage.name)
        return number

    def cancel_outage(self, number: int, actor: str) -> bool:
        with self._lock:
            if (outage := (ahead := self.outages_ahead()).pop(number, None)) is None:
                return False
            self._store_outages(ahead)
        self.audit(actor, f"cancelled outage {number}", outage.name)
        return True

    def _store_outages(self, outages: dict[int, Outage]) -> None:
        self._outages, self.outages = outages, tuple(outages.values())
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

    def mirror(self, out_of_service: frozenset[str], outages: tuple[Outage, ...]) -> None:
        """The coordinator's decisions."""
        self.out_of_service, self.outages = out_of_service, outages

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
            self._alarms.update(conditions, _now_ms())

    def acknowledge(self, alarm_id: int, actor: str) -> Alarm:
        with self._lock:
            alarm = self._alarms.acknowledge(alarm_id, actor, _now_ms())
        self.audit(actor, f"acknowledged alarm {alarm.id}", alarm.message)
        return alarm


def _now_ms() -> int:
    return schema.to_ms(time.time())
