"""One cycle's whole decision for 10,000 units under 1,000 transformers and 50 feeders. The target is 20 ms."""

import json
import statistics
import timeit
from functools import partial

import numpy as np

from wattflock_controller.dispatch.cycle import decide
from wattflock_controller.dispatch.limits import GridConstraints
from wattflock_controller.dispatch.settings import Dispatch
from wattflock_controller.dispatch.table import FleetTable, Reports
from wattflock_controller.dispatch.target import Target
from wattflock_controller.dispatch.tree import Tree
from wattflock_protocols import Info

UNITS, TRANSFORMERS, FEEDERS = 10_000, 1000, 50

if __name__ == "__main__":
    rng, table = np.random.default_rng(1), FleetTable()
    power_w = rng.uniform(1000, 5000, UNITS)
    table.describe(
        {row: Info(capacity_wh=2 * w, max_charge_w=w, max_discharge_w=w) for row, w in enumerate(power_w.tolist())}
    )
    zeros, unleased = np.zeros(UNITS), np.full(UNITS, np.nan)
    table.record(
        slice(None), Reports(zeros, rng.uniform(0.2, 0.9, UNITS), zeros, power_w, power_w, zeros == 0, unleased)
    )
    table.node[:] = 1 + FEEDERS + rng.integers(0, TRANSFORMERS, UNITS)
    parent = np.concatenate((np.zeros(1 + FEEDERS, np.intp), 1 + np.arange(TRANSFORMERS) % FEEDERS))
    # So tight that nearly every transformer and feeder binds, in both directions.
    tree = Tree(parent, np.repeat((np.inf, 150e3, 12e3), (1, FEEDERS, TRANSFORMERS)))
    constraints = GridConstraints(tree, tree.add_up(table.node, rng.uniform(0, 1400, UNITS)))
    for target_w in (-5e6, 2e5):
        cycle = partial(decide, table, Target(target_w), 0, Dispatch(), constraints)
        times_s, placed_w = timeit.repeat(cycle, number=1, repeat=50), cycle().power_w.sum()
        print(
            json.dumps(
                {
                    "target_w": target_w,
                    "placed_w": round(placed_w),
                    "median_ms": round(1000 * statistics.median(times_s), 2),
                }
            )
        )
