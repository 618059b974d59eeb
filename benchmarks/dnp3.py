"""opendnp3's master plays a regulation signal to simulated homes over TLS, and scores the points that it reads back.

The homes have real agents and Modbus sockets. Every 2 s, the master reads the points and writes the next value. Each
response is compared with the value that is written at that same time, so no delay is forgiven. The target is 0.95.
"""

import argparse
import asyncio
import sys
import tempfile
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
from dnp3_master import ONLINE, Master, link_table

from wattflock.output import print_result
from wattflock_controller.accounts.score import score_pjm_2025
from wattflock_controller.app import open_application
from wattflock_controller.feeds.signal_file import read_signal
from wattflock_controller.foundation.arrays import Floats
from wattflock_controller.foundation.embedded_broker import free_port
from wattflock_controller.runtime.config import ControllerConfig
from wattflock_controller.services.programs import Plan
from wattflock_protocols.broker import Broker
from wattflock_simulator.fleet.live import SimulatedFleet
from wattflock_simulator.physics.homes import assigned_w, random_homes

STEP_S = 2.0
UNSCORED_STEPS = 3  # in which the fleet is first taken
SAMPLED_EVERY = 5  # PJM's score takes one row in 10 s


async def play(master: Master, table: dict[str, int], values: Floats) -> dict[str, float]:
    rows, flagged, refused = [], 0, 0
    start = time.monotonic()
    for step, value in enumerate(values.tolist()):
        await asyncio.sleep(start + step * STEP_S - time.monotonic())
        points = await master.read()
        refused += await master.write(value) != "SUCCESS"
        power, base, assigned = (points["Analog", table[name]] for name in ("power", "base_point", "assigned"))
        if step < UNSCORED_STEPS:
            continue
        if power.quality == base.quality == assigned.quality == ONLINE:
            rows.append((step * STEP_S, value * assigned.value, power.value - base.value, assigned.value))
        else:
            flagged += 1
    columns = np.array(rows).T
    scores = [score_pjm_2025(*columns[:, first::SAMPLED_EVERY]) or 0.0 for first in range(SAMPLED_EVERY)]
    return {
        "score": round(float(np.mean(scores)), 3),  # over the five ways to take one row in 10 s
        "lowest_score": round(min(scores), 3),
        "reads_scored": len(rows),
        "reads_flagged": flagged,
        "signals_refused": refused,
    }


async def measure(folder: Path, units: int, values: Floats, cycle_s: float) -> dict[str, float]:
    link = link_table(folder, "dial", free_port())
    broker = Broker("127.0.0.1", free_port())
    tables = {"broker": {"embedded_port": broker.port}, "web": {"port": 0}, "links": {"dnp3": {"operator": link}}}
    config = ControllerConfig.model_validate({"data_dir": folder, "dispatch": {"cycle_s": cycle_s}} | tables)
    homes = random_homes(units, seed=1)
    fleet = SimulatedFleet(homes)
    with Master(link) as master:
        async with open_application(config, {}, None) as application, fleet.running(broker, range(units), cycle_s):
            controller = application.controller
            cycles = asyncio.create_task(controller.run())
            async with asyncio.timeout(120):
                while controller.snapshot.totals.units_online < units:
                    await asyncio.sleep(0.5)
            capacity_w = assigned_w(homes, 0.7)
            service = {"kind": "regulation", "up_w": capacity_w, "down_w": capacity_w}
            end = datetime.now(UTC) + timedelta(seconds=len(values) * STEP_S + 60)
            plan = Plan.model_validate({"name": "DNP3", "service": service, "end": end})
            controller.operator_state.add_program(plan, "benchmark", None)
            await master.connected()
            result = await play(master, link["analog_inputs"], values)
            cycles.cancel()
            return result | {
                "controllers_own_score": round(controller.snapshot.score or 0.0, 3),
                "cycles_late": controller.cycles_late,
                "limit_violations": fleet.physics.limit_violations,
            }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("signal", type=Path, help="a file of the signal, with a value every 2 s")
    parser.add_argument("--units", type=int, default=200)
    parser.add_argument("--start", type=float, default=0, help="in seconds from the start of the file")
    parser.add_argument("--duration", type=float, default=300, help="in seconds")
    parser.add_argument("--cycle", type=float, default=2, help="of the controller and of the agents' polls, in seconds")
    parser.add_argument("--json", action="store_true")
    given = parser.parse_args()
    recording = read_signal(given.signal)
    if given.start + given.duration > recording.duration_s:
        parser.error(f"the signal lasts only {recording.duration_s:g} s")
    played = np.interp(given.start + np.arange(0, given.duration, STEP_S), recording.time_s, recording.values)
    with tempfile.TemporaryDirectory() as temporary:
        measured = asyncio.run(measure(Path(temporary), given.units, played, given.cycle))
    print_result(measured, as_json=given.json)
    sys.exit(bool(measured["lowest_score"] < 0.95 or measured["reads_flagged"] or measured["signals_refused"]))
