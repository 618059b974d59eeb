"""How soon tracking is back after a part of a cluster is killed. The target is 15 s.

Three NATS nodes, two seats and a standby, with TLS and PostgreSQL. Real agents follow a square wave at the default
cycle and leases, so holding an old setpoint does not pass for tracking. It needs PostgreSQL, and Linux.
"""

import argparse
import asyncio
import json
import logging
import sys
import tempfile
import time
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path

from wattflock_simulator.cluster.local_cluster import LocalCluster, ManagedProcess
from wattflock_simulator.cluster.postgres import Postgres
from wattflock_simulator.fleet.live import SimulatedFleet, address_of
from wattflock_simulator.physics.homes import assigned_w, random_homes

TARGET_S, WATCHED_S = 15, 32
STEP_S = 8
# A step may just miss a cycle of 2 s, and the devices then take another 2 s to come within the tolerance.
LAG_S, TOLERANCE = 4.5, 0.05  # of the swing
FAULTS = ("broker of the coordinator", "broker of the group controller", "group controller", "coordinator", "database")


def wanted_w(at_s: float, swing_w: float) -> float:
    return swing_w * (1.0, 0.2, -1.0, -0.2)[int(at_s // STEP_S) % 4]


async def watch(simulated: SimulatedFleet, start: float, swing_w: float, for_s: float) -> float:
    """The time from now until the fleet was last outside what the target had been in the moments before."""
    began = last_off = time.time()
    while (now := time.time()) < began + for_s:
        lately_w = wanted_w(now - start, swing_w), wanted_w(now - start - LAG_S, swing_w)
        slack_w = TOLERANCE * swing_w
        if not min(lately_w) - slack_w <= simulated.physics.delivered_w() <= max(lately_w) + slack_w:
            last_off = now
        await asyncio.sleep(0.05)
    return round(last_off - began, 1)


async def measure(folder: Path, postgres: Postgres, units: int, faults: list[str]) -> dict[str, list[float]]:
    homes, cluster = random_homes(units, 1), LocalCluster(folder, postgres.new_database(), {})
    identities = cluster.enroll({str(address_of(number)): home for number, home in enumerate(homes)})
    simulated, swing_w = SimulatedFleet(homes), assigned_w(homes, 0.7)  # more than either seat can give alone
    async with cluster.running(), simulated.running(identities, range(units)):
        while (await cluster.call("GET", "status"))["units"]["with_owner"] < units:
            await asyncio.sleep(1)
        start = datetime.now(UTC)
        steps = [{"after_s": at_s, "power_w": wanted_w(at_s, swing_w)} for at_s in range(0, 7200, STEP_S)]
        times = {"start": start.isoformat(), "end": (start + timedelta(hours=2)).isoformat()}
        await cluster.call(
            "POST", "programs", {"name": "steps", "service": {"kind": "schedule", "steps": steps}, **times}
        )
        await asyncio.sleep(10)
        results = {"nothing": [await watch(simulated, start.timestamp(), swing_w, WATCHED_S)]}
        if results["nothing"] != [0]:
            sys.exit("the fleet does not track even with no fault. Is the machine busy?")
        for fault in faults:
            roles = await cluster.until_whole()
            machine = roles.get(fault.removeprefix("broker of the "))
            victim: ManagedProcess | Postgres = postgres
            if machine:
                victim = machine.broker if fault.startswith("broker") else machine.controller
            victim.kill()
            results.setdefault(fault, []).append(await watch(simulated, start.timestamp(), swing_w, WATCHED_S))
            print(fault, results[fault][-1], file=sys.stderr)
            victim.start()
            await asyncio.sleep(10)
        if faulty := (await cluster.call("GET", "status"))["units"]["fault"]:
            sys.exit(f"{faulty} units stood down with a fault: {results}")
        return results


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=200)
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--only", default="", help="the faults whose names begin so, such as broker")
    flags = parser.parse_args()
    chosen = [fault for fault in FAULTS if fault.startswith(flags.only)]
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as temporary, closing(Postgres()) as server:
        back_after_s = asyncio.run(measure(Path(temporary), server, flags.units, chosen * flags.rounds))
    print(json.dumps(back_after_s))
    sys.exit(max(map(max, back_after_s.values())) > TARGET_S)
