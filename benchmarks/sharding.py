"""A million units in seats of 10,000: how near their split is to the flat one, and how long the coordinator takes.

The targets are the same total, each unit within 1% of its rating, and 50 ms. The step that is timed parses every seat's
report, runs the regulation service on the pooled fleet, shares the target, and writes the orders.
"""

import asyncio
import json
import sys
import time

import numpy as np

from wattflock_controller.accounts.fairness import Use
from wattflock_controller.cluster.messages import ROOT, Orders, Report, SeatSummary
from wattflock_controller.cluster.peers import Peers
from wattflock_controller.cluster.remote_seats import RemoteSeats
from wattflock_controller.cluster.settings import ClusterSettings
from wattflock_controller.dispatch.curve import Part
from wattflock_controller.dispatch.cycle import curve, decide
from wattflock_controller.dispatch.pools import pool
from wattflock_controller.dispatch.settings import Dispatch
from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.dispatch.target import IDLE, Target
from wattflock_controller.feeds.signals import LiveSignal
from wattflock_controller.foundation.arrays import Floats
from wattflock_controller.foundation.mqtt_client import MqttClient
from wattflock_controller.operations.emergency_stop import EmergencyStop
from wattflock_controller.operations.snapshot import add_up
from wattflock_controller.services.kinds.regulation import Regulation
from wattflock_controller.services.priority import FleetOffer
from wattflock_protocols import Signal
from wattflock_protocols.broker import Broker
from wattflock_simulator.fleet.offline import OfflineFleet
from wattflock_simulator.physics.homes import random_homes

SEATS, UNITS, SETTINGS = 100, 10_000, Dispatch()


def seat_tables() -> list[FleetTable]:
    """Each seat's SOC has a mean and a spread of its own, which is harder than a fleet that has been levelled."""
    rng, template = np.random.default_rng(1), OfflineFleet(random_homes(UNITS, 1), SETTINGS).table
    tables = [template.copy() for _ in range(SEATS)]
    for table in tables:
        table.soc = rng.normal(rng.uniform(0.3, 0.8), rng.uniform(0.02, 0.2), UNITS).clip(0, 1).round(2)
        table.available_charge_w, table.available_discharge_w = table.max_charge_w, table.max_discharge_w
    return tables


def report(seat: int, table: FleetTable) -> bytes:
    sums = {"holding_w": 0, "own_target_w": 0, "use": Use.of([])}
    summary = SeatSummary.model_validate(
        {
            "curve": curve(table, IDLE, 0, SETTINGS),
            "pools": (pools := pool(table, 0)).rows,
            "newer_pools": pools.newer,
            **sums,
        }
    )
    about = {"name": f"seat-{seat}", "url": "", "seat": seat, "epoch": 1, "groups": 200, "cycle_took_s": 0.2}
    counts = {"units": UNITS, "units_online": UNITS, "conditions": [], "stop": EmergencyStop()}
    return Report.model_validate(about | counts | {"summary": summary}).model_dump_json().encode()


def step(own: FleetTable, reports: list[bytes], capacity_w: float, value: float) -> tuple[float, dict[int, Part]]:
    peers, signal = Peers(MqttClient([Broker("unused", 0)]), "coordinator", SETTINGS), LiveSignal()
    signal.hear(Signal(value=value), 0)
    for payload in reports:
        peers.receive(ROOT + Report.kind, payload, 0)
    remote = RemoteSeats.of(peers, SEATS, ClusterSettings(name="coordinator"), SETTINGS, 0)
    target = Regulation(signal, capacity_w, capacity_w).target(whole := remote.whole(own, 0), 0)
    assert target.power_w is not None
    FleetOffer.of(whole, 0), add_up(remote.whole(own, 0), target, 0, 0)
    parts = remote.share(curve(own, target, 0, SETTINGS), target.power_w, target.sustained_w)
    Orders(epoch=1, stop=EmergencyStop(), program_id=1, parts=parts).model_dump_json()
    return target.power_w, parts


def setpoints_w(table: FleetTable, power_w: float) -> Floats:
    orders, result = decide(table, Target(power_w), 0, SETTINGS), np.zeros(len(table))
    result[orders.rows] = orders.power_w
    return result


async def measure() -> dict[str, float]:
    tables = seat_tables()
    flat = FleetTable(**{name: np.concatenate([vars(table)[name] for table in tables]) for name in vars(tables[0])})
    reports = [report(seat, table) for seat, table in enumerate(tables)][1:]
    times_s, unit_errors, total_errors_w = [], [], []
    for value in (-1, -0.6, -0.2, -0.01, 0.01, 0.2, 0.6, 1):
        for _ in range(5):
            began = time.perf_counter()
            target_w, parts = step(tables[0], reports, 0.7 * flat.rating_w.sum(), value)
            times_s.append(time.perf_counter() - began)
        sharded_w = np.concatenate([setpoints_w(table, parts[seat].power_w) for seat, table in enumerate(tables)])
        flat_w = setpoints_w(flat, target_w)
        unit_errors.append((np.abs(sharded_w - flat_w) / flat.rating_w).max())
        total_errors_w.append(abs(sharded_w.sum() - flat_w.sum()))
    return {
        "median_step_ms": round(1000 * float(np.median(times_s)), 1),
        "longest_step_ms": round(1000 * max(times_s), 1),
        "worst_unit_of_rating": round(float(max(unit_errors)), 6),
        "worst_total_w": round(float(max(total_errors_w)), 3),
        "longest_report_kb": round(max(map(len, reports)) / 1000, 1),
    }


if __name__ == "__main__":
    print(json.dumps(result := asyncio.run(measure())))
    sys.exit(result["median_step_ms"] > 50 or result["worst_unit_of_rating"] > 0.01 or result["worst_total_w"] > 1)
