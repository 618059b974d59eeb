"""How long `level` takes, beside one numpy.argsort of as many floats. The target is 4 times."""

import json
import sys
import timeit
from collections.abc import Callable

import numpy as np

from wattflock_controller.dispatch import Fleet, allocate

HOURS = 2 / 3600


def best_ms(work: Callable[[], object]) -> float:
    return 1000 * min(timeit.repeat(work, number=1, repeat=15))


def measure(units: int, case: str) -> dict[str, float]:
    """SOC is scattered. Read in whole percent and levelled over one step, it is a staircase: the hardest case."""
    rng = np.random.default_rng(units)
    capacity_wh = rng.uniform(2000, 10_000, units)
    soc = rng.uniform(0.05, 0.95, units)
    fleet = Fleet(
        capacity_wh=capacity_wh,
        charge_w=capacity_wh * rng.uniform(0.3, 0.7, units),
        discharge_w=capacity_wh * rng.uniform(0.3, 0.7, units),
        soc=soc.round(2) if case == "staircase" else soc,
        soc_min=0.1,
        soc_max=0.9,
        charge_efficiency=rng.uniform(0.9, 0.98, units),
        discharge_efficiency=rng.uniform(0.9, 0.98, units),
    )
    energy_wh = -0.4 * fleet.discharge_w.sum() * HOURS
    level_ms = best_ms(lambda: allocate(fleet, energy_wh, HOURS, horizon_hours=0.25 if case == "live" else None))
    argsort_ms = best_ms(soc.argsort)
    return {"level_ms": level_ms, "argsort_ms": argsort_ms, "ratio": level_ms / argsort_ms}


if __name__ == "__main__":
    worst = 0.0
    for case in ("live", "one step", "staircase"):
        for units in (10_000, 100_000, 1_000_000):
            result = measure(units, case)
            worst = max(worst, result["ratio"])
            print(json.dumps({"case": case, "units": units} | {key: round(value, 2) for key, value in result.items()}))
    sys.exit(worst > 4)
