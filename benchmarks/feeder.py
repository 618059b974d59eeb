"""The time to fit a feeder's losses, and to plan one unit's month with them, afresh every hour.

Usage: python benchmarks/feeder.py LONG_ISLAND_PRICES LOAD
"""

import json
import statistics
import sys
import time
from dataclasses import replace
from pathlib import Path

from wattflock_controller.feeds.series import price_per_mwh
from wattflock_controller.planning.feeder.power_flow import Network
from wattflock_controller.planning.feeder.schedule import plan_unit
from wattflock_controller.planning.pandapower_io import BUILT_IN_FEEDER
from wattflock_simulator.studies.feeder import July


def main(prices: Path, load: Path) -> None:
    july, began = July.read(prices, load), time.perf_counter()
    network, loaded = Network(BUILT_IN_FEEDER), time.perf_counter()
    unit, fitted = replace(july.unit(), feeder=july.fit(network)), time.perf_counter()
    price, times_s = price_per_mwh(july.prices), []
    for _ in range(5):
        start = time.perf_counter()
        power_w = plan_unit(unit, price)
        times_s.append(time.perf_counter() - start)
    figures = {
        "plans": len(price),
        "profit": unit.profit(power_w, price),
        "load_network_s": loaded - began,
        "fit_s": fitted - loaded,
        "plan_s": statistics.median(times_s),
        "slowest_plan_s": max(times_s),
    }
    print(json.dumps({name: round(value, 2) for name, value in figures.items()}))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:3]))
