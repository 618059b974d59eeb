"""The controller's decision code, with no broker and no database. Time is passed in."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future
from datetime import UTC, datetime
from typing import TypeVar

from wattflock_controller.dispatch.dispatcher import Dispatcher
from wattflock_controller.dispatch.settings import Dispatch
from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.dispatch.target import IDLE
from wattflock_controller.feeds.catalog import SeriesCatalog
from wattflock_controller.foundation.worker_pool import WorkerPool
from wattflock_controller.grid.recovery import Recovery
from wattflock_controller.grid.state import GridState
from wattflock_controller.grid.topology import load_topology
from wattflock_controller.services.checks import InputCheck, NotGrantedError
from wattflock_controller.services.owners_costs import OwnersCosts
from wattflock_controller.services.programs import Program
from wattflock_controller.services.runner import Runner, SignalSettings
from wattflock_controller.services.sites import Sites
from wattflock_controller.telemetry.inbox import Inbox
from wattflock_protocols import InputError, Setpoint
from wattflock_protocols.topics import Address

from .scenario import PRICES, SIGNAL, Scenario

_T = TypeVar("_T")


class InThisProcess(WorkerPool):
    """Solves each plan in this process, since the virtual clock would not wait for another."""

    def __init__(self) -> None:
        pass

    def submit(self, job: Callable[[], _T]) -> Future[_T]:
        done = Future[_T]()
        done.set_result(job())
        return done


class OfflineController:
    def __init__(self, scenario: Scenario) -> None:
        file = scenario.file
        self.inbox = Inbox()
        self.table = FleetTable()
        self.target = IDLE
        self.problems: set[str] = set()  # each would have raised an alarm
        self.grid = GridState(load_topology(file.grid), file.reserve, file.grid.margin, Recovery(file.recovery))
        catalog = SeriesCatalog({SIGNAL: scenario.signal}, {PRICES: scenario.prices})
        self._runner = Runner(
            SignalSettings(), catalog, InThisProcess(), Sites(), self.grid, OwnersCosts(scenario.agreements)
        )
        self._dispatcher = Dispatcher(Dispatch(cycle_s=file.step_s))
        self._outages = [cut.outage for cut in scenario.power_cuts if cut.announced]
        self._programs = [
            Program(**dict(plan), id=number, created_by="scenario") for number, plan in enumerate(scenario.plans, 1)
        ]
        self._seq = 0
        for program in self._programs:
            try:
                program.service.check_inputs(InputCheck(catalog, program.start, program.end))
            except NotGrantedError as error:
                advice = f"A scenario's prices and signal are both called {PRICES}"
                raise InputError(f"the program “{program.name}”: {error.field}: {error}. {advice}") from None

    def cycle(self, now: float, wall_s: float) -> Iterator[tuple[Address, Setpoint]]:
        table, runner = self.table, self._runner
        self.inbox.flush(table)
        table.note_unconfirmed(now)
        runner.place(table, [unit.address for unit in self.inbox.units[self.grid.placed :]])
        loading = self.grid.update(table, {}, self._outages, now, wall_s)
        wall = datetime.fromtimestamp(wall_s, UTC)
        program = next((program for program in self._programs if program.start <= wall < program.end), None)
        self.target = runner.target(program if len(table) else None, table, now, wall_s)
        problems = runner.failure, runner.status.planner_problem, runner.status.meter_problem
        self.problems.update(filter(None, problems))
        constraints = self.grid.constraints(table, loading, now, program_runs=self.target.power_w is not None)
        setpoints = self._dispatcher.setpoints(table, self.target, now, constraints)
        self._dispatcher.commit(table, setpoints, now)
        self._seq += 1
        return ((unit.address, setpoint) for unit, setpoint in self.inbox.setpoints(setpoints, 1, self._seq))
