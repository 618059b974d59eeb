"""One side of a comparison: `sides.py NAME` reads a problem as JSON, and prints its powers and times as JSON.

Each side imports its own packages, since no environment has them all. Power is AC, and positive charges.
"""

import asyncio
import json
import logging
import statistics
import sys
import timeit
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

Json = dict[str, Any]


def timed(call: Callable[[], object], repeat: int = 50) -> Json:
    call()  # to warm up
    seconds = timeit.repeat(call, number=1, repeat=repeat)
    return {"best_ms": 1000 * min(seconds), "median_ms": 1000 * statistics.median(seconds)}


def our_split(problem: Json) -> Json:
    from wattflock_controller.dispatch import Allocation, Fleet, allocate

    fleet, hours = Fleet(**problem["fleet"]), problem["hours"]

    def call() -> Allocation:
        return allocate(fleet, problem["target_w"] * hours, hours, horizon_hours=0.25)

    return timed(call) | {"power_w": (call().energy_wh / hours).tolist()}


def frequenz_split(problem: Json) -> Json:
    from frequenz.client.common.microgrid.components import ComponentId  # type: ignore[import-not-found]
    from frequenz.quantities import Power  # type: ignore[import-not-found]
    from frequenz.sdk.microgrid import _old_component_data as data  # type: ignore[import-not-found]
    from frequenz.sdk.microgrid._power_distributing import (  # type: ignore[import-not-found]
        _distribution_algorithm as distribution,
    )

    fleet, now, pairs = problem["fleet"], datetime.now(UTC), []
    for row, soc in enumerate(fleet["soc"]):
        lower_w, upper_w = -fleet["discharge_w"][row], fleet["charge_w"][row]
        battery = data.BatteryData(
            component_id=ComponentId(2 * row + 1),
            timestamp=now,
            capacity=fleet["capacity_wh"][row],
            soc=100 * soc,
            soc_lower_bound=100 * fleet["soc_min"],
            soc_upper_bound=100 * fleet["soc_max"],
            power_inclusion_lower_bound=lower_w,
            power_inclusion_upper_bound=upper_w,
        )
        inverter = data.InverterData(
            component_id=ComponentId(2 * row + 2),
            timestamp=now,
            active_power_inclusion_lower_bound=lower_w,
            active_power_inclusion_upper_bound=upper_w,
        )
        pairs.append(distribution.InvBatPair(distribution.AggregatedBatteryData([battery]), [inverter]))
    algorithm, target = distribution.BatteryDistributionAlgorithm(), Power.from_watts(problem["target_w"])

    def call() -> Any:
        return algorithm.distribute_power(target, pairs)

    times, shares = timed(call), call().distribution
    return times | {"power_w": [shares[pair.inverter[0].component_id].as_watts() for pair in pairs]}


def our_arbitrage(problem: Json) -> Json:
    from wattflock_controller.planning import ArbitragePlan, Battery, plan_arbitrage

    battery = Battery(**problem["battery"])

    def call() -> ArbitragePlan:
        return plan_arbitrage(battery, problem["price_per_mwh"], problem["hours"], end_soc=battery.soc)

    return timed(call) | {"power_w": call().power_w.tolist()}


def emhass_arbitrage(problem: Json) -> Json:
    """Timed at its fastest: re-solving a model it has already built, to its default gap of 1%."""
    import pandas as pd
    from emhass import optimization, utils  # type: ignore[import-not-found]

    battery, prices, log = problem["battery"], problem["price_per_mwh"], logging.getLogger("emhass")
    folder = Path(utils.__file__).parent / "data"
    paths = {"associations_path": folder / "associations.csv"}
    config = json.loads((folder / "config_defaults.json").read_text()) | {
        "optimization_time_step": round(60 * problem["hours"]),
        "number_of_deferrable_loads": 0,
        "set_use_battery": True,
        "set_nodischarge_to_grid": False,
        "battery_nominal_energy_capacity": battery["capacity_wh"],
        "battery_minimum_state_of_charge": battery["soc_min"],
        "battery_maximum_state_of_charge": battery["soc_max"],
        "battery_charge_efficiency": battery["charge_efficiency"],
        "battery_discharge_efficiency": battery["discharge_efficiency"],
        # EMHASS scales a battery's limits by its efficiencies. These leave the AC limits to the grid connection.
        "battery_charge_power_max": battery["charge_w"],
        "battery_discharge_power_max": battery["discharge_w"] / battery["discharge_efficiency"],
        "maximum_power_from_grid": battery["charge_w"],
        "maximum_power_to_grid": battery["discharge_w"],
    }
    index = pd.date_range("2020-01-01", periods=len(prices), freq=pd.Timedelta(hours=problem["hours"]), tz="UTC")
    per_kwh, nothing = pd.Series(prices, index) / 1000, pd.Series(0.0, index)
    tariff = pd.DataFrame({"buy": per_kwh, "sell": per_kwh})

    def planner(**changes: float) -> Callable[[], Any]:
        params = asyncio.run(utils.build_params(paths, {"time_zone": "UTC"}, config | changes, log))
        model = optimization.Optimization(
            *utils.get_yaml_parse(params, log), "buy", "sell", "profit", paths, log, num_timesteps=len(prices)
        )
        return lambda: model.perform_dayahead_forecast_optim(tariff, nothing, nothing, battery["soc"], battery["soc"])

    # Profit is judged at its best too, with no gap allowed.
    return timed(planner()) | {"power_w": (-planner(lp_solver_mip_rel_gap=0)()["P_batt"]).tolist()}


if __name__ == "__main__":
    sides = {side.__name__: side for side in (our_split, frequenz_split, our_arbitrage, emhass_arbitrage)}
    print(json.dumps(sides[sys.argv[1]](json.load(sys.stdin))))
