"""The interface that every kind of program implements. docs/extending.md walks through adding a kind."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, get_args

import numpy as np

from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.dispatch.target import Basis, Target
from wattflock_controller.feeds.catalog import LIVE, SeriesCatalog
from wattflock_controller.feeds.signals import LiveSignal, SignalSource
from wattflock_controller.foundation.arrays import Floats
from wattflock_controller.foundation.models import Strict
from wattflock_controller.foundation.worker_pool import WorkerPool
from wattflock_controller.grid.outlook import StepLimits
from wattflock_controller.grid.state import GridState
from wattflock_controller.planning import Battery
from wattflock_controller.planning.base_point import Declaration

from .checks import FleetCheck, InputCheck
from .owners_costs import OwnersCosts
from .sites import Sites, SiteState


@dataclass(frozen=True)
class ServiceContext:
    """What a service is given when its program starts, or starts again after a restart."""

    start_s: float  # of the program, in seconds since 1970
    end_s: float
    basis: Basis
    clock_offset_s: float  # the wall clock minus the monotonic clock
    catalog: SeriesCatalog
    live_signal: LiveSignal
    signal_ramp_s: float
    workers: WorkerPool
    sites: Sites
    grid: GridState
    owners: OwnersCosts
    groups: tuple[str, ...] | None = None  # of the program. None is the whole fleet

    def signal(self, name: str) -> SignalSource:
        """The regulation signal of that name. A recording plays from the program's start."""
        if name == LIVE:
            return self.live_signal
        recording = self.catalog.recordings.get(name)
        if recording is None:  # it has left the config since, so the signal never comes and raises that alarm
            return LiveSignal()
        return recording.starting_at(self.start_s - self.clock_offset_s)


class PreviewContext(NamedTuple):
    """The first occurrence of a program that has not been added yet. Times are seconds since 1970."""

    battery: Battery  # the units that it would have, as they are now
    program_start_s: float
    start_s: Floats  # of each step
    step_s: float
    price_per_mwh: Floats  # NaN where there is none
    limits: StepLimits | None = None  # of the outages that it meets

    def mean_of_steps(self, after_s: Sequence[float], powers_w: Sequence[float]) -> Floats:
        """The mean in each step of a schedule, which holds 0 before its first power."""
        edges_s = np.append(self.start_s, self.start_s[-1] + self.step_s) - self.program_start_s
        changes_s = np.append(after_s, max(edges_s[-1], after_s[-1]))
        energy_ws = np.append(0.0, np.cumsum(np.diff(changes_s) * powers_w))
        means_w: Floats = np.diff(np.interp(edges_s, changes_s, energy_ws)) / self.step_s
        return means_w


class ServiceStatus(NamedTuple):
    """What a running service tells the operator and the market. Each problem raises an alarm."""

    signal_stale: bool = False
    planner_problem: str | None = None
    meter_problem: str | None = None
    declared: Declaration | None = None  # the newest base point
    site: SiteState | None = None


class RunningService(ABC):
    """A program while it runs. Its methods are called in the cycle, so slow work goes to `context.workers`."""

    @abstractmethod
    def target(self, table: FleetTable, now: float, wall_s: float) -> Target:
        """The fleet's target for this cycle. `now` is on the monotonic clock, and `wall_s` is seconds since 1970."""

    def status(self) -> ServiceStatus:
        return ServiceStatus()

    def room(self, table: FleetTable, now: float) -> FleetTable:
        """For a kind that `leaves_room`: the fleet with only the power and energy that it does not need."""
        raise NotImplementedError

    def share(self, power_w: float | None) -> None:
        """For a kind that `leaves_room`: the power at which another program wants that room, if any does."""
        raise NotImplementedError


class ServiceKind(Strict):
    """A service as an operator asks for it. Its fields are the API's, and are stored with the program."""

    title: ClassVar[str]  # in the control room's form
    # It gives a target for each group or transformer, so each seat of a cluster runs it for its own units.
    runs_in_parts: ClassVar[bool] = False
    checks_groups: ClassVar[bool] = False  # its `check_fleet` calls `require_group_power`

    whole_fleet_only: ClassVar[bool] = False  # a program of this kind cannot name groups
    # A program that `uses_room` runs within one of a higher priority that `leaves_room`, and is not displaced by it.
    leaves_room: ClassVar[bool] = False
    uses_room: ClassVar[bool] = False

    kind: str

    @classmethod
    def kind_name(cls) -> str:
        """The value of `kind`."""
        return str(get_args(cls.model_fields["kind"].annotation)[0])

    @abstractmethod
    def describe(self) -> str:
        """One line for the operator."""

    @abstractmethod
    def start(self, context: ServiceContext) -> RunningService: ...

    def check_inputs(self, inputs: InputCheck) -> None:
        """Raise NotGrantedError if a signal or an upload that the service names is missing."""

    def check_fleet(self, fleet: FleetCheck) -> None:
        """Raise NotGrantedError if the fleet cannot give what the service promises."""

    def preview(self, context: PreviewContext) -> Floats | None:
        """The power that the fleet would give in each of the context's steps, or None if that cannot be known.

        It runs in a worker process, so it may be slow.
        """
        return None

    @property
    def regulation_w(self) -> float:
        """The capacity for which it is paid."""
        return 0.0

    @property
    def energy_prices(self) -> str | None:
        """The name of the prices that it trades on."""
        return None

    @property
    def target_basis(self) -> Basis:
        """A kind lets the operator choose by having a field `basis: BasisField`."""
        basis: Basis = getattr(self, "basis", "battery")
        return basis

    @property
    def regulates(self) -> bool:
        """Whether it follows a regulation signal, and so has a base point and a score."""
        return False

    @property
    def prices_for_seats(self) -> str | None:
        """The name of the prices that each seat needs, if the service runs in parts."""
        return None
