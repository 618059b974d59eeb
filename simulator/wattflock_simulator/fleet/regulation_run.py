"""The run that `demo` and `simulate` make without a scenario: a fleet that follows a signal. Here, with no sockets."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from wattflock_controller.accounts import entropy_index, jain_index
from wattflock_controller.accounts.trace import Trace
from wattflock_controller.dispatch.settings import Dispatch
from wattflock_controller.feeds.signals import Recording
from wattflock_controller.services.kinds.regulation import Regulation
from wattflock_simulator.physics.homes import Home

from .offline import OfflineFleet


@dataclass(frozen=True)
class RegulationRun:
    homes: list[Home]
    signal: Recording
    duration_s: float
    assigned_w: float
    settings: Dispatch
    seed: int

    @property
    def cycles(self) -> int:
        return math.ceil(self.duration_s / self.settings.cycle_s - 1e-9)


class Simulated(NamedTuple):
    score: float | None
    jain: float | None
    entropy: float | None
    limit_violations: int
    cycles: int


def simulate(scenario: RegulationRun, trace: Trace, progress: Callable[[], None] = lambda: None) -> Simulated:
    fleet = OfflineFleet(scenario.homes, scenario.settings, scenario.seed)
    regulation = Regulation(scenario.signal, scenario.assigned_w, scenario.assigned_w)
    physics = fleet.physics
    for _ in range(scenario.cycles):
        target = regulation.target(fleet.table, physics.now)
        trace.add(physics.now, target, physics.delivered_w())
        fleet.cycle(target)
        progress()
    use = physics.throughput_wh / physics.fleet.capacity_wh
    return Simulated(trace.score(), jain_index(use), entropy_index(use), physics.limit_violations, scenario.cycles)
