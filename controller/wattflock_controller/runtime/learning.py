"""The work beside the cycle that keeps the coming outages current, and stores what has been learnt."""

import logging
import threading
import time
from collections import defaultdict
from collections.abc import Callable

from sqlalchemy import Engine
from sqlalchemy.exc import SQLAlchemyError

from wattflock_controller.cluster.seats import COORDINATOR
from wattflock_controller.grid.usual_outages import QUARTER_S, PowerCutRecord, groups_cut
from wattflock_controller.store import learnt, schema

from .controller import Controller

_log = logging.getLogger(__name__)

_LOOK_EVERY_S = 10.0


class Learning:
    """For one controller. Each seat watches its own groups, and the coordinator reads the others' from the database."""

    def __init__(self, controller: Controller, engine: Engine) -> None:
        self.controller = controller
        self._engine = engine
        self._records = dict(controller.assignment.stored.learnt.power_cuts)
        self._watched: set[str] = set()
        self._quarter: float | None = None

    def look(self, wall_s: float, span_s: float) -> None:
        """Notes which groups have no grid. Once in each quarter of an hour, it also stores and learns."""
        controller = self.controller
        snapshot = controller.snapshot
        if controller.cycling:
            for group, cut in groups_cut(snapshot.table, snapshot.now, controller.runner.grid.groups.copy()).items():
                self._records.setdefault(group, PowerCutRecord()).note(wall_s, span_s, cut=cut)
                self._watched.add(group)
        before, self._quarter = self._quarter, wall_s // QUARTER_S
        new_quarter = before not in (None, self._quarter)
        if new_quarter:
            self.store(wall_s)
        if controller.assignment.seat != COORDINATOR:
            return
        if new_quarter:
            self._read_other_seats(wall_s)
            controller.operator_state.shedding.learn(self._records, wall_s)
        else:
            controller.operator_state.shedding.refresh(wall_s)

    def store(self, wall_s: float) -> None:
        """Not while the database is down, or copies would pile up in memory."""
        controller = self.controller
        grid, writer, cluster = controller.runner.grid, controller.writer, controller.cluster
        if writer.problem or (cluster and cluster.seats.assignment is not controller.assignment):
            return
        loads, rows_by_group = grid.profiles.learnt(), defaultdict(list)
        addresses = grid.addresses[: len(loads)]
        for row, address in enumerate(addresses):
            rows_by_group[address.group].append(row)
        for group, rows in rows_by_group.items():
            units = [str(addresses[row]) for row in rows]
            writer.put(schema.learnt, learnt.loads_row(group, units, loads[rows], wall_s))
        for group in self._watched:
            writer.put(schema.learnt, learnt.power_cuts_row(group, self._records[group], wall_s))
        if controller.assignment.seat == COORDINATOR:
            writer.put(schema.learnt, learnt.baselines_row(grid.baselines, wall_s))

    def _read_other_seats(self, wall_s: float) -> None:
        if self.controller.cluster is None or self.controller.writer.problem:
            return
        try:
            with self._engine.connect() as connection:
                stored = learnt.load_power_cuts(connection, wall_s)
        except SQLAlchemyError:  # which has an alarm of its own
            return
        self._records |= {group: record for group, record in stored.items() if group not in self._watched}


def keep_learning(current: Callable[[], Controller], engine: Engine) -> Callable[[threading.Event], None]:
    """The work of a thread. `current` gives the controller, which is a new one after each change of seat."""

    def learn(stopping: threading.Event) -> None:
        learning = Learning(current(), engine)
        while not stopping.wait(_LOOK_EVERY_S):
            if learning.controller is not current():
                learning = Learning(current(), engine)
            try:
                learning.look(time.time(), _LOOK_EVERY_S)
            except Exception:  # the timetables must go on being worked out, whatever has failed once
                _log.exception("cannot bring the coming outages up to date")
        learning.store(time.time())

    return learn
