"""Whether homes enter each slot of a real timetable with the reserve that was planned for it.

python benchmarks/load_shedding.py week DATA   Cape Town's table from 7 to 14 May 2023 (some minutes)
python benchmarks/load_shedding.py scale DATA  what 200 such timetables cost the controller

DATA is the folder that docs/reference/real-data.md describes.
"""

import argparse
import json
import statistics
import time
import timeit
from concurrent.futures import ProcessPoolExecutor
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from sqlalchemy import create_engine

from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.grid.stages import StagePeriod
from wattflock_controller.grid.state import GridState
from wattflock_controller.grid.timetable_file import read_timetable
from wattflock_controller.operations.load_shedding import LoadShedding
from wattflock_controller.store.queries import Stored
from wattflock_controller.store.writer import Writer
from wattflock_protocols import Info
from wattflock_protocols.config import checked
from wattflock_protocols.topics import Address
from wattflock_simulator.scenarios.format import ScenarioFile
from wattflock_simulator.scenarios.run import run_with_fleet
from wattflock_simulator.scenarios.scenario import prepare
from wattflock_simulator.scenarios.truth import INTERVAL_S

ZONE = "Africa/Johannesburg"
TABLE, STAGES = "integrations/eskom/city-of-cape-town-area-7.csv", "integrations/eskom/stages_2023-05.yaml"
# The file has stages for Cape Town only from 10 to 13 May. So a second group has the same table at the national stage.
AREAS = {"city": "coct", "national": None}
HYBRID = {"count": 1, "capacity_kwh": 10, "power_kw": 5, "reserve_soc": 0.2, "load_kw": 0.8}
UPS = {"count": 1, "capacity_kwh": 3.6, "power_kw": 3, "reserve_soc": 0.3, "load_kw": 0.3, "efficiency": 0.9}
HOMES: list[dict[str, Any]] = [
    HYBRID | {"device": "solis"},
    HYBRID | {"device": "sunspec", "mode": "self_consumption", "solar_kw": 3},
    UPS | {"device": "voltronic-pi30"},
]
PRICES = [60] * 6 + [300] * 3 + [100] * 8 + [400] * 4 + [60] * 3
PROGRAMS = {"fixed": {"kind": "fixed", "power_w": -20_000}, "arbitrage": {"kind": "arbitrage", "prices": "market"}}
RUNS = [("fixed", 0.9, True), ("arbitrage", 0.9, True), ("fixed", 1.0, True), ("fixed", 0.9, False)]


def week(data: Path, run: tuple[str, float, bool]) -> dict[str, Any]:
    program, soc, announced = run
    shedding = {"timetable": data / TABLE, "stages": data / STAGES, "soc": soc, "announced": announced}
    content = {
        "format": 1,
        "name": "Cape Town",
        "timezone": ZONE,
        "start": "2023-05-07",
        "days": 7.05,
        "homes": [home | {"group": group} for group in AREAS for home in HOMES],
        "load_shedding": [shedding | {"group": group, "area": area} for group, area in AREAS.items()],
        "programs": [{"name": program, "service": PROGRAMS[program]}],
        "market": {"hourly_price_per_mwh": PRICES},
    }
    scenario = prepare(checked(content, ScenarioFile, "the benchmark", data))
    truth, record = run_with_fleet(scenario)
    entries: dict[str, list[float]] = {}
    without_time = []
    for column, simulated in enumerate(scenario.homes):
        home, back_s = simulated.home, scenario.start_s
        for outage in (cut.outage for cut in scenario.power_cuts if cut.outage.group == simulated.address.group):
            start_s = outage.start.timestamp()
            back_row, start_row = (round((at_s - scenario.start_s) / INTERVAL_S) - 1 for at_s in (back_s, start_s))
            entered = float(truth.soc[start_row, column])
            # There was time if half of the rated power could have filled the battery since the last outage.
            needed_h = (soc - truth.soc[max(back_row, 0), column]) * home.capacity_wh / (home.max_charge_w / 2)
            if needed_h <= (start_s - back_s) / 3600:
                entries.setdefault(home.device, []).append(entered)
            else:
                without_time.append(round(entered, 3))
            back_s = outage.end.timestamp()
    return {
        "program": program,
        "reserve": soc,
        "announced": announced,
        "outages": len(scenario.power_cuts),
        "entries_with_time": sum(map(len, entries.values())),
        "under_the_reserve": sum(entered < soc for socs in entries.values() for entered in socs),
        "lowest_soc": {device: round(min(socs), 4) for device, socs in entries.items()},
        "entries_without_time": without_time,
        "dark_h": round(truth.dark_s.sum() / 3600, 2),
        "problems": sorted(record.problems),
    }


def scale(data: Path, groups: int = 200, units: int = 10_000) -> dict[str, float]:
    timetable = read_timetable(data / TABLE, None, ZONE, time.time()).model_dump(mode="json")
    stage = StagePeriod(stage=6, start=datetime.now(UTC)).model_dump(mode="json")
    state = {f"timetable/g{group}": timetable for group in range(groups)} | {"load_shedding": {"stages": [stage]}}
    began = time.perf_counter()
    shedding = LoadShedding(Stored(state=state), Writer(create_engine("sqlite://")), ZONE, tuple)
    start_s = time.perf_counter() - began
    table, grid = FleetTable(), GridState()
    table.describe(dict.fromkeys(range(units), Info(capacity_wh=10_000, max_charge_w=5000, max_discharge_w=5000)))
    grid.place(table, [Address(f"g{row % groups}", str(row)) for row in range(units)])
    clock = iter(np.arange(0, 1e6, 60).tolist())  # so that each update works out the reserves

    def median_ms(work: Any) -> float:
        return round(1000 * statistics.median(timeit.repeat(work, number=1, repeat=30)), 2)

    return {
        "outages": len(shedding.outages),
        "start_s": round(start_s, 2),
        "refresh_ms": median_ms(lambda: shedding.refresh(time.time())),
        "update_ms": median_ms(lambda: grid.update(table, {}, shedding.outages, next(clock), time.time())),
        "update_without_outages_ms": median_ms(lambda: grid.update(table, {}, (), next(clock), time.time())),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=["week", "scale"])
    parser.add_argument("data", type=Path)
    arguments = parser.parse_args()
    if arguments.what == "scale":
        print(json.dumps(scale(arguments.data.resolve())))
    else:
        with ProcessPoolExecutor(2) as pool:
            for result in pool.map(partial(week, arguments.data.resolve()), RUNS):
                print(json.dumps(result), flush=True)
