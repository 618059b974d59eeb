"""What is planned, and what a plan is. Arrays have a row for each step."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from wattflock_controller.foundation.arrays import Flags, Floats

from .dc_network import DcNetwork

# In grid_only, no battery charges in a step in which another discharges.
Case: TypeAlias = Literal["none", "grid_only", "transfers"]
CASES: tuple[Case, ...] = ("none", "grid_only", "transfers")


@dataclass(frozen=True)
class Generator:
    id: str
    bus: str
    max_mw: float
    cost_per_mwh: float
    cost_per_mw2h: float = 0.0
    cost_per_h: float = 0.0
    min_mw: float = 0.0
    min_up_h: float = 0.0
    min_down_h: float = 0.0
    ramp_up_mw_per_h: float = math.inf
    ramp_down_mw_per_h: float = math.inf
    start_cost: float = 0.0
    stop_cost: float = 0.0
    initial_mw: float | None = None  # 0 is off. If None, it is on, at whatever output suits the plan
    initial_h: float = math.inf  # how long it has been on, or off

    @property
    def initially_on(self) -> bool:
        return self.initial_mw != 0

    @property
    def is_condenser(self) -> bool:
        """A synchronous condenser gives no real power. It runs to hold its bus's voltage."""
        return self.max_mw == 0

    @property
    def stays_on(self) -> bool:
        """Whether it runs even with no output. If that is free, nothing is saved by losing its hold on the voltage."""
        idles_free = self.min_mw == 0 and self.cost_per_h <= 0
        starts_free = self.initially_on or self.start_cost == 0
        return self.is_condenser or (idles_free and starts_free)


@dataclass(frozen=True)
class BusBattery:
    """A battery, or a group of them, at one bus."""

    id: str
    bus: str
    capacity_mwh: float
    charge_mw: float
    discharge_mw: float
    soc: float = 0.5
    soc_min: float = 0.0
    soc_max: float = 1.0
    end_soc: float | None = None  # the least. If None, what it began with
    charge_efficiency: float = 1.0
    discharge_efficiency: float = 1.0
    wear_cost_per_mwh: float = 0.0  # each way
    group: str = ""
    celsius: float = 25.0  # only its ageing depends on this

    @property
    def least_end_soc(self) -> float:
        return self.soc if self.end_soc is None else self.end_soc


def column(units: Sequence[Generator | BusBattery], name: str) -> Floats:
    return np.array([getattr(unit, name) for unit in units], np.float64)


@dataclass(frozen=True)
class NetworkProblem:
    grid: DcNetwork
    generators: Sequence[Generator]
    batteries: Sequence[BusBattery]
    load_mw: Floats  # in all. Each bus keeps the share that it has in the network's file
    loss_price_per_mwh: float
    step_h: float = 1.0

    def when(self, step: int | np.integer[Any]) -> str:
        return f"hour {step + 1}" if self.step_h == 1 else f"step {step + 1} (after {step * self.step_h:g} h)"

    def drawn_mw(self) -> Floats:
        """At each bus, by all that is not planned."""
        return np.outer(self.load_mw, self.grid.load_mw / self.grid.load_mw.sum()) + self.grid.fixed_mw

    def at_buses(self, units: Sequence[Generator | BusBattery]) -> Floats:
        """A row for each unit, with a 1 at its bus."""
        places = np.zeros((len(units), len(self.grid.load_mw)))
        places[range(len(units)), [self.grid.nodes[unit.bus] for unit in units]] = 1
        return places


class NetworkSchedule(NamedTuple):
    on: Flags
    output_mw: Floats
    battery_mw: Floats  # positive charges
