"""What regulation and arbitrage earn alone and together, on PJM's prices of July 2022.

Twenty continuous units with simplified agents follow the real cycle. Regulation offers half of their power, on RegD of
the same days of July 2020. The target is that both together earn more than either alone, at a score of 0.95 or more.
Usage: python benchmarks/shared_fleet.py DATA [DAYS]
"""

import json
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from wattflock_controller.accounts.settlement import Cycles, Terms, regulation_revenue_cents
from wattflock_controller.accounts.trace import Trace
from wattflock_controller.dispatch.settings import Dispatch
from wattflock_controller.feeds import read_series
from wattflock_controller.feeds.catalog import SeriesCatalog
from wattflock_controller.feeds.series import price_per_mwh
from wattflock_controller.feeds.signal_file import read_signal
from wattflock_controller.services.precedence import in_force
from wattflock_controller.services.programs import Program
from wattflock_controller.services.runner import Runner, SignalSettings
from wattflock_controller.services.sites import Sites
from wattflock_simulator.fleet.offline import OfflineFleet
from wattflock_simulator.physics.homes import assigned_w, random_homes
from wattflock_simulator.scenarios.controller import InThisProcess

START = datetime(2022, 7, 16, 4, tzinfo=UTC)  # midnight in PJM's zone
HOMES = random_homes(20, 1)
CAPACITY_W = assigned_w(HOMES, 0.5)
SERVICES: dict[str, dict[str, Any]] = {
    "arbitrage": {"kind": "arbitrage", "prices": "lmp"},
    "regulation": {"kind": "regulation", "up_w": CAPACITY_W, "down_w": CAPACITY_W, "signal": "regd"},
}


def run(data: Path, days: float, *kinds: str) -> dict[str, float | None]:
    """Each kind has a higher priority than those before it."""
    prices = read_series(data / "pjm_prices/rt_hrl_lmps_2022-07.xlsx")
    signal = read_signal(data / "pjm_signal" / "regd_2020-07-16_to_29_reconstructed.csv.gz")
    end = START + timedelta(days=days)
    programs = [
        Program.model_validate(
            {
                "id": rank,
                "name": kind,
                "created_by": "",
                "service": SERVICES[kind],
                "priority": rank,
                "start": START,
                "end": end,
            }
        )
        for rank, kind in enumerate(kinds)
    ]
    settings = Dispatch(cycle_s=2 if "regulation" in kinds else 20)
    fleet, trace = OfflineFleet(HOMES, settings), Trace()
    runner = Runner(SignalSettings(), SeriesCatalog({"regd": signal}, {"lmp": prices}), InThisProcess(), Sites())
    runner.keep(running := in_force(programs, START))
    physics = fleet.physics
    first_wh = physics.soc @ physics.fleet.capacity_wh
    while physics.now < days * 86_400:
        wall_s = START.timestamp() + physics.now
        target = runner.target_of(running[0], fleet.table, physics.now, wall_s)
        trace.add(wall_s, target, physics.delivered_w())
        fleet.cycle(target)

    time_s, target_w, delivered_w, base_w, offered_w = map(
        trace.column, ("time_s", "target_w", "delivered_w", "base_w", "assigned_w")
    )
    per_mwh = prices.mean_over(time_s, time_s + settings.cycle_s, price_per_mwh(prices))
    # What is left in the batteries counts at the mean price, so that no run gains by ending empty.
    left_wh = physics.soc @ physics.fleet.capacity_wh - first_wh
    energy = (left_wh * per_mwh.mean() - delivered_w @ per_mwh * settings.cycle_s / 3600) / 1e6
    capacity_prices = read_series(data / "pjm_prices/regulation_market_results_2022-07.xlsx")
    terms = Terms(
        START,
        end,
        0.5,
        regulation_prices=capacity_prices,
        mileage_ratio=1.0,
    )
    columns = time_s, np.full(len(time_s), settings.cycle_s), target_w - base_w, delivered_w - base_w, offered_w
    regulation = regulation_revenue_cents(terms, Cycles(*(column[offered_w > 0] for column in columns))) / 100
    score = trace.score()
    return {
        "energy": round(energy, 2),
        "regulation": regulation,
        "total": round(energy + regulation, 2),
        "score": score and round(score, 4),
        "violations": physics.limit_violations,
    }


if __name__ == "__main__":
    folder, length = Path(sys.argv[1]), float(sys.argv[2]) if sys.argv[2:] else 2
    alone = {kind: run(folder, length, kind) for kind in SERVICES}
    both = run(folder, length, *SERVICES)
    print(json.dumps({"capacity_kw": CAPACITY_W / 1000, **alone, "both": both}))
    sys.exit(any((both["total"] or 0) <= (one["total"] or 0) for one in alone.values()) or (both["score"] or 0) < 0.95)
