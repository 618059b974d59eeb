"""Peak shaving for a utility, which starts its plants in order of cost."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from wattflock_controller.foundation.arrays import Floats
from wattflock_controller.planning.battery import Battery
from wattflock_controller.planning.solver import LinearProgram, add_storage, schedule, unit_w
from wattflock_protocols import InputError

# "started" bills a running plant for its whole capacity, as Eq. 47 of Mehmood and Arshad, IEEE Access, 2020.
Costing: TypeAlias = Literal["marginal", "started"]

_TIME_LIMIT_S = 20.0
_ROUNDING = 1e-7  # of all plants' capacity. So much demand over a plant's capacity does not start the next


@dataclass(frozen=True)
class MeritOrder:
    """Cheapest first."""

    capacity_w: Floats
    cost_per_mwh: Floats

    def cost(self, demand_w: Floats, hours: Floats, costing: Costing) -> float:
        total_w = self.capacity_w.sum()
        if demand_w.max() > total_w * (1 + _ROUNDING):
            raise InputError(
                f"demand reaches {demand_w.max() / 1e6:,.1f} MW, and the plants give {total_w / 1e6:,.1f} MW"
            )
        edges_w = np.append(0.0, self.capacity_w.cumsum())
        hourly_at_edges = np.append(0.0, (self.capacity_w * self.cost_per_mwh).cumsum()) / 1e6
        if costing == "started":
            demand_w = edges_w[edges_w.searchsorted(demand_w - _ROUNDING * total_w)]
        return float((np.interp(demand_w, edges_w, hourly_at_edges) * hours).sum())


class GenerationPlan(NamedTuple):
    power_w: Floats
    soc: Floats
    gap: float  # the most that a better plan could save, as far as the solver proved


def plan_generation(
    battery: Battery, plants: MeritOrder, hours: Floats, demand_w: Floats, costing: Costing, wear_cost_per_mwh: float
) -> GenerationPlan:
    """The schedule with the lowest cost of generation and wear. The battery ends as it began."""
    program, unit, wear = LinearProgram(_TIME_LIMIT_S), unit_w(battery), wear_cost_per_mwh + 1e-3
    storage = add_storage(program, battery, hours, wear, wear)
    # Only the plants that the battery could start or stop in a step need a variable.
    top_w = plants.capacity_w.cumsum()
    always = top_w <= (demand_w - battery.discharge_w)[:, None]
    step, plant = np.nonzero(~always & (top_w - plants.capacity_w < (demand_w + battery.charge_w)[:, None]))
    output = plants.capacity_w[plant] * hours[step] / unit
    running = program.variables(len(step), output * plants.cost_per_mwh[plant], high=1, whole=costing == "started")
    rest = (demand_w - always @ plants.capacity_w) * hours / unit
    program.require(len(hours), (running, output, step), (storage.charge, -1), (storage.discharge, 1), low=rest)
    dearer = np.flatnonzero(np.diff(step) == 0) + 1
    program.require(len(dearer), (running[dearer], 1), (running[dearer - 1], -1), high=0)
    return GenerationPlan(*schedule(battery, storage, program.solve(), hours), program.gap * unit / 1e6)
