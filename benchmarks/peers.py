"""The split beside frequenz-sdk, and a day's arbitrage beside EMHASS, on the same inputs.

The targets are a split 200 times faster, and a plan 10 times faster with no less profit. Each side runs in a process
of its own, and is judged on the best of 50 warm calls. The peers are installed under the user's cache folder.
"""

import argparse
import json
import os
import subprocess
import sys
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from wattflock_controller.feeds import read_series
from wattflock_controller.feeds.series import price_per_mwh

Json = dict[str, Any]

FREQUENZ, EMHASS = "frequenz-sdk==1.0.0rc2214", "emhass==0.18.7"
UNITS = 1000
BATTERY = {
    "capacity_wh": 13_500.0,
    "charge_w": 5000.0,
    "discharge_w": 5000.0,
    "soc": 0.5,  # at the start and at the end
    "soc_min": 0.1,
    "soc_max": 0.9,
    "charge_efficiency": 0.95,
    "discharge_efficiency": 0.95,
}


def environment(requirement: str) -> str:
    """The Python of an environment that holds one peer, made on first use."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = cache / "wattflock" / "peers" / f"{requirement.replace('==', '-')}-{sys.implementation.cache_tag}"
    python, done = str(folder / "bin" / "python"), folder / "installed"
    if not done.exists():
        uv = [sys.executable, "-m", "uv", "--quiet"]
        subprocess.run([*uv, "venv", "--clear", "--python", sys.executable, folder], check=True, timeout=60)
        subprocess.run([*uv, "pip", "install", "--python", python, requirement], check=True, timeout=600)
        done.touch()
    return python


def run(python: str, side: str, problem: Json) -> Json:
    command = [python, "-Wignore::DeprecationWarning", str(Path(__file__).with_suffix("") / "sides.py"), side]
    output = subprocess.check_output(command, input=json.dumps(problem), text=True, timeout=600)
    answer: Json = json.loads(output.splitlines()[-1])
    return answer


def speeds(ours: Json, peer: Json) -> Json:
    times = {f"{who}_{key}": side[key] for who, side in (("our", ours), ("peer", peer)) for key in side if "_ms" in key}
    return times | {"times_faster": peer["best_ms"] / ours["best_ms"]}


def split(direction: int) -> Json:
    """40% of the fleet's power for one live step. Efficiencies are left at 1, since the peer has none."""
    rng = np.random.default_rng(UNITS)
    capacity_wh, soc = rng.uniform(2000, 10_000, UNITS), rng.uniform(0.05, 0.95, UNITS)
    charge_w, discharge_w = capacity_wh * rng.uniform(0.3, 0.7, (2, UNITS))
    columns = {"capacity_wh": capacity_wh, "charge_w": charge_w, "discharge_w": discharge_w, "soc": soc}
    fleet = {name: column.tolist() for name, column in columns.items()} | {"soc_min": 0.1, "soc_max": 0.9}
    target_w = 0.4 * direction * float((charge_w if direction > 0 else discharge_w).sum())
    problem = {"fleet": fleet, "target_w": target_w, "hours": 2 / 3600}
    ours, peer = run(sys.executable, "our_split", problem), run(environment(FREQUENZ), "frequenz_split", problem)

    def places(side: Json) -> bool:
        power_w = np.array(side["power_w"])
        within = (power_w >= -discharge_w - 1e-6) & (power_w <= charge_w + 1e-6)
        return bool(within.all() and abs(power_w.sum() - target_w) < 0.01)

    result = {"case": "split", "peer": FREQUENZ, "units": UNITS, "target_w": target_w} | speeds(ours, peer)
    placed = places(ours) and places(peer)
    return result | {"both_placed": placed, "met": placed and result["times_faster"] >= 200}


def arbitrage(prices: list[float], hours: float) -> Json:
    problem = {"battery": BATTERY, "price_per_mwh": prices, "hours": hours}
    ours, peer = run(sys.executable, "our_arbitrage", problem), run(environment(EMHASS), "emhass_arbitrage", problem)

    def feasible(side: Json) -> bool:
        power_w = np.array(side["power_w"])
        stored_w = power_w * np.where(power_w > 0, BATTERY["charge_efficiency"], 1 / BATTERY["discharge_efficiency"])
        soc = BATTERY["soc"] + stored_w.cumsum() * hours / BATTERY["capacity_wh"]
        return bool(
            np.allclose(power_w, power_w.clip(-BATTERY["discharge_w"], BATTERY["charge_w"]))
            and np.allclose(soc, soc.clip(BATTERY["soc_min"], BATTERY["soc_max"]))
            and np.isclose(soc[-1], BATTERY["soc"])
        )

    our_profit, peer_profit = (-float(np.dot(prices, side["power_w"])) * hours / 1e6 for side in (ours, peer))
    result = {"case": "arbitrage", "peer": EMHASS, "steps": len(prices)} | speeds(ours, peer)
    valid = feasible(ours) and feasible(peer)
    met = valid and our_profit >= peer_profit - 1e-6 and result["times_faster"] >= 10
    return result | {"our_profit": our_profit, "peer_profit": peer_profit, "both_feasible": valid, "met": met}


def day() -> tuple[list[float], float]:
    """The prices that the command line asks for, and the hours in a step."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("price_file", nargs="?", help="without one, a seeded day of half hours with two peaks")
    parser.add_argument("date", nargs="?", type=date.fromisoformat)
    parser.add_argument("--select", help="a zone, node or column of the file")
    parser.add_argument("--timezone", help="where its days begin")
    args = parser.parse_args()
    if args.price_file is None:
        hour = np.arange(48) / 2
        peaks = 30 * np.exp(-(((hour - 8) / 2) ** 2)) + 70 * np.exp(-(((hour - 19) / 2) ** 2))
        return (30 + peaks + np.random.default_rng(0).normal(0, 4, 48)).tolist(), 0.5
    if args.date is None:
        parser.error("a price file needs a date")
    series = read_series(args.price_file, select=args.select, timezone=args.timezone).between(args.date, args.date)
    if series.gaps() or np.ptp(series.duration_s) or series.duration_s[0] % 60:
        parser.error("EMHASS needs equal steps of whole minutes, with no gaps")
    return price_per_mwh(series).tolist(), float(series.duration_s[0]) / 3600


if __name__ == "__main__":
    prices, hours = day()
    results = [split(-1), split(1), arbitrage(prices, hours)]
    for result in results:
        print(json.dumps({key: round(each, 6) if isinstance(each, float) else each for key, each in result.items()}))
    sys.exit(not all(result["met"] for result in results))
