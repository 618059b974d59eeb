"""Regulation with slow devices and bad links: 40 real agents follow an hour of signal at 70% of their power.

Usage:
  python benchmarks/real_world.py scores DATA    each of five conditions, over five seeds and on three other days
  python benchmarks/real_world.py signals DATA   RegA, steps and noise, with prediction and learning and without
  python benchmarks/real_world.py lapses         leases that lapse on a mobile link in a day

DATA is the folder of real data. `score` is that of the batteries' true power, and `settled` is the one that is paid.
"""

import argparse
import json
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from wattflock_controller.dispatch.response import ResponseLearner
from wattflock_controller.feeds.signal_file import read_signal
from wattflock_controller.feeds.signals import Recording
from wattflock_simulator.fleet.link import MOBILE, LinkQuality
from wattflock_simulator.scenarios.format import HomesOfOneKind, read_scenario
from wattflock_simulator.scenarios.run import run_with_fleet
from wattflock_simulator.scenarios.scenario import prepare

QUICK = {"dead_time_s": 0, "lag_s": (0.4, 0.6), "ramp_per_s": None, "reading_age_s": 0, "poll_s": 2}
SLOW = QUICK | {"dead_time_s": (1, 3), "lag_s": (2, 8)}
# Each one's kinds of home, its link, and the score that it must reach.
CONDITIONS: dict[str, tuple[list[dict[str, Any]], LinkQuality, float]] = {
    "quick": ([QUICK], LinkQuality(), 0.985),
    "slow": ([SLOW], LinkQuality(), 0.97),
    "half": ([QUICK, SLOW], LinkQuality(), 0.985),
    "slowest": ([QUICK | {"dead_time_s": 3, "lag_s": 8}], LinkQuality(), 0.95),
    "mobile": ([SLOW | {"ramp_per_s": 0.1, "reading_age_s": 2, "poll_s": 5}], MOBILE, 0.95),
}
HOUR_S, DAY_S = 3600, 86_400
FIRST_DAY, MAIN_DAY, OTHER_DAYS = 16, 22, (18, 24, 27)  # of July 2020


def run(condition: str, signal: Recording | None, seed: int, units: int = 40, *, plain: bool = False) -> dict[str, Any]:
    """With `plain`, every unit is sent its share and no more. With no signal, a synthetic one is followed for a day."""
    kinds, link, _ = CONDITIONS[condition]
    file = read_scenario("slow-devices")
    homes = tuple(HomesOfOneKind(**dict(file.homes[0]) | kind | {"count": units // len(kinds)}) for kind in kinds)
    days = signal.duration_s / DAY_S if signal else 1
    scenario = prepare(file.model_copy(update={"homes": homes, "link": link, "days": days}), seed)
    capacity_w = 0.7 * sum(home.home.max_discharge_w for home in scenario.homes)
    service = scenario.plans[0].service.model_copy(update={"up_w": capacity_w, "down_w": capacity_w})
    plans = [scenario.plans[0].model_copy(update={"service": service})]
    with ExitStack() as stack:
        if plain:
            stack.enter_context(patch.object(ResponseLearner, "update"))
            stack.enter_context(patch.object(ResponseLearner, "commanded"))
        truth, record = run_with_fleet(replace(scenario, plans=plans, signal=signal or scenario.signal))
    return {
        "score": round(record.score(record.true_w) or 0, 4),
        "settled": round(record.score(record.settled_w) or 0, 4),
        "throughput_kwh": round(record.throughput_wh / 1000, 2),
        "asked_kwh": round(float(np.abs(record.trace.column("target_w")).sum()) * file.step_s / 3.6e6, 2),
        "lapses": record.leases_lapsed,
        "violations": truth.limit_violations,
    }


def regd_hour(data: Path, day: int) -> Recording:
    """From 08:00."""
    days = read_signal(data / "pjm_signal" / "regd_2020-07-16_to_29_reconstructed.csv.gz")
    start_s = days.time_s[0] + (day - FIRST_DAY) * DAY_S + 8 * HOUR_S
    rows = (days.time_s >= start_s) & (days.time_s < start_s + HOUR_S)
    return Recording(f"RegD of {day} July", days.time_s[rows] - start_s, days.values[rows])


def other_signals(data: Path) -> Iterator[Recording]:
    yield replace(read_signal(data / "pjm_signal" / "reg-a.CSV").starting_at(0), name="RegA")
    time_s, rng = np.arange(0.0, HOUR_S / 2, 2), np.random.default_rng(1)
    yield Recording("steps", time_s, rng.uniform(-1, 1, 900)[np.cumsum(rng.random(900) < 1 / 45)])
    yield Recording("noise", time_s, rng.normal(0, 0.3, 900).clip(-1, 1))


def scores(pool: ProcessPoolExecutor, data: Path, conditions: list[str]) -> bool:
    cases = [(MAIN_DAY, seed) for seed in range(1, 6)] + [(day, 1) for day in OTHER_DAYS]
    signals = {day: regd_hour(data, day) for day, _ in cases}
    jobs = {(name, *case): pool.submit(run, name, signals[case[0]], case[1]) for name in conditions for case in cases}
    met = True
    for (name, day, seed), job in jobs.items():
        result = job.result()
        met &= result["score"] >= CONDITIONS[name][2] and not result["violations"]
        print(json.dumps({"condition": name, "day": day, "seed": seed, **result}), flush=True)
    return met


def signals(pool: ProcessPoolExecutor, data: Path, conditions: list[str]) -> bool:
    jobs = {
        (name, signal.name): [pool.submit(run, name, signal, 1, 10, plain=plain) for plain in (False, True)]
        for signal in (regd_hour(data, MAIN_DAY), *other_signals(data))
        for name in conditions
    }
    met = True
    for (name, signal), pair in jobs.items():
        ours, plain = (job.result() for job in pair)
        # Very slow units that are not steered give less than the signal asks for, so that throughput counts too.
        over_plain, over_asked = (ours["throughput_kwh"] / kwh for kwh in (plain["throughput_kwh"], ours["asked_kwh"]))
        met &= ours["score"] >= plain["score"] - 0.001 and min(over_plain, over_asked) <= 1.1
        figures = {"score": ours["score"], "plain_score": plain["score"]}
        figures |= {"throughput_over_plain": round(over_plain, 3), "throughput_over_asked": round(over_asked, 3)}
        print(json.dumps({"condition": name, "signal": signal, **figures}), flush=True)
    return met


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=("scores", "signals", "lapses"))
    parser.add_argument("data", type=Path, nargs="?")
    parser.add_argument("--conditions", nargs="+", choices=CONDITIONS, default=list(CONDITIONS))
    parser.add_argument("--processes", type=int, default=2)
    given = parser.parse_args()
    if given.part == "lapses":
        print(json.dumps({"unit_days": 20, **(day := run("mobile", None, 1, 20))}))
        sys.exit(day["lapses"] >= 20)
    if given.data is None:
        parser.error("give the folder of real data")
    with ProcessPoolExecutor(given.processes) as processes:
        sys.exit(not {"scores": scores, "signals": signals}[given.part](processes, given.data, given.conditions))
