"""1,000 UPSs, with their real agents, follow RegD of 22 July 2020 for the whole day at 25 kW.

The targets are a score of 0.92, at most 24 writes to any setting, no violation, and a mean SOC that ends within 5
points of where it began. It takes about an hour. Usage: python benchmarks/ups_regulation.py DATA [UNITS]
"""

import json
import sys
from dataclasses import replace
from pathlib import Path

from wattflock_controller.feeds.signal_file import read_signal
from wattflock_simulator.scenarios.format import read_scenario
from wattflock_simulator.scenarios.run import run_with_fleet
from wattflock_simulator.scenarios.scenario import prepare

CAPACITY_W_A_UNIT = 25.0
POLL_S = 30.0  # and not 5, to save time. A setpoint still acts as soon as it arrives

if __name__ == "__main__":
    units = int(sys.argv[2]) if sys.argv[2:] else 1000
    file = read_scenario("ups-regulation")
    homes = tuple(kind.model_copy(update={"count": units // 2, "poll_s": POLL_S}) for kind in file.homes)
    scenario = prepare(file.model_copy(update={"homes": homes, "days": 1}))
    capacity_w = CAPACITY_W_A_UNIT * units
    service = scenario.plans[0].service.model_copy(update={"up_w": capacity_w, "down_w": capacity_w})
    plans = [scenario.plans[0].model_copy(update={"service": service})]
    signal = read_signal(Path(sys.argv[1]) / "pjm_signal" / "regd_2020-07-22.csv.gz").starting_at(0)
    truth, record = run_with_fleet(replace(scenario, plans=plans, signal=signal))
    result = {
        "score": round(record.score(record.true_w) or 0, 4),
        "settled": round(record.score(record.settled_w) or 0, 4),
        "most_flash_writes": record.most_flash_writes,
        "violations": truth.limit_violations,
        "first_soc": round(float(truth.soc[0].mean()), 3),
        "last_soc": round(float(truth.soc[-1].mean()), 3),
        "lowest_soc": round(float(truth.soc.min()), 3),
        "throughput_kwh": round(record.throughput_wh / 1000),
        "mean_base_kw": round(float(record.trace.column("base_w").mean()) / 1000, 1),
        "messages_a_unit": round(record.messages / units),
    }
    print(json.dumps(result))
    drift = abs(result["last_soc"] - result["first_soc"])
    sys.exit(bool(result["score"] < 0.92 or result["most_flash_writes"] > 24 or result["violations"] or drift > 0.05))
