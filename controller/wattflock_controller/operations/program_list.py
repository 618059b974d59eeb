"""The programs that are ahead, and the last few that are over. The others are only in the database."""

import threading
from collections.abc import Callable, Iterable
from datetime import datetime

from wattflock_controller.services.checks import NotGrantedError
from wattflock_controller.services.precedence import InForce, in_force, overlap
from wattflock_controller.services.programs import Plan, Program
from wattflock_controller.store.queries import PAST_PROGRAMS_KEPT

MOST_AHEAD = 1000


class ProgramList:
    """Shared with the web server. The cycle never waits: it reads a dict that is replaced, and never changed."""

    def __init__(self, programs: Iterable[Program], changed: Callable[[Program], None]) -> None:
        self._programs = {program.id: program for program in programs}
        self.last_id = max(self._programs, default=0)
        self.known_groups: Callable[[], frozenset[str]] = frozenset
        self._changed = changed
        self._lock = threading.Lock()

    def __getitem__(self, program_id: int) -> Program:
        return self._programs[program_id]

    def get(self, program_id: int) -> Program | None:
        return self._programs.get(program_id)

    def all(self) -> list[Program]:
        return sorted(self._programs.values(), key=lambda program: (program.start, program.id))

    def ahead(self, wall: datetime) -> list[Program]:
        """The running and the scheduled, soonest first."""
        spans = [(program.next_span(wall), program.id, program) for program in self._programs.values()]
        return [program for *_, program in sorted(entry for entry in spans if entry[0])]

    def in_force(self, wall: datetime) -> list[InForce]:
        return in_force(self._programs.values(), wall, self.known_groups())

    def check_room(self, plan: Plan, wall: datetime, replacing: int | None = None) -> None:
        """Raises NotGrantedError if another program of the same priority wants the same units at the same time."""
        others = [other for other in self.ahead(wall) if other.id != replacing]
        if len(others) >= MOST_AHEAD:
            raise NotGrantedError("start", f"There are already {MOST_AHEAD} programs ahead")
        for other in others:
            if other.priority == plan.priority and other.shares_units_with(plan) and overlap(plan, other, wall):
                raise NotGrantedError(
                    "start",
                    f"It overlaps program {other.id}, “{other.name}”. Stop that one first, "
                    f"or give this one another priority than {other.priority}",
                )

    def add(self, plan: Plan, actor: str, wall: datetime) -> Program:
        with self._lock:
            self.check_room(plan, wall)
            self.last_id += 1
            return self._put(Program(**dict(plan), id=self.last_id, created_by=actor), wall)

    def replace(self, before: Program, plan: Plan, wall: datetime) -> Program:
        with self._lock:
            if self._programs.get(before.id) is not before:
                raise NotGrantedError("id", "Somebody else has just changed it. Look at it again")
            self.check_room(plan, wall, before.id)
            return self._put(Program(**dict(plan), id=before.id, created_by=before.created_by), wall)

    def impose(self, plan: Plan, before: Program | None, actor: str, wall: datetime) -> Program:
        """Adds or replaces one, whatever it overlaps. At equal priority, the program that was added first runs."""
        with self._lock:
            self.last_id += before is None
            return self._put(Program(**dict(plan), id=before.id if before else self.last_id, created_by=actor), wall)

    def stop(self, program_id: int, wall: datetime) -> Program | None:
        """None if it was already over."""
        with self._lock:
            program = self._programs[program_id]
            return self._put(program.stopped(wall), wall) if program.next_span(wall) else None

    def _put(self, program: Program, wall: datetime) -> Program:
        programs = self._programs | {program.id: program}
        past = sorted((other.over_at, number) for number, other in programs.items() if other.next_span(wall) is None)
        for _, number in past[:-PAST_PROGRAMS_KEPT]:
            del programs[number]
        self._programs = programs
        self._changed(program)
        return program
