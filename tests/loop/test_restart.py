"""`wattflock controller` killed with kill -9, while real agents go on."""

import asyncio
import csv
import json
from collections import defaultdict

import aiomqtt
import pytest

from tests.support.application import ControllerProcess, fixed, in_background, plan, until_accepted
from tests.support.waiting import until
from wattflock_simulator.fleet.live import SimulatedFleet
from wattflock_simulator.physics.homes import Home

UNITS, DOWN_FOR_INTERVALS = 3, 4


async def read_meters(broker, readings):
    async with aiomqtt.Client(broker.host, broker.port) as listener:
        await listener.subscribe("wattflock/v1/+/+/telemetry")
        async for message in listener.messages:
            report = json.loads(message.payload)
            readings["/".join(message.topic.value.split("/")[2:4])].append(
                (report["charged_wh"], report["discharged_wh"])
            )


async def test_a_restart_resumes_the_program_keeps_the_stop_and_loses_no_energy(broker, tmp_path):
    process = ControllerProcess(
        tmp_path, f"broker.url = '{broker.address}'\ndispatch = {{ cycle_s = 0.2, lease_s = 3 }}"
    )
    simulated, readings = SimulatedFleet([Home(lag_s=0.02)] * UNITS), defaultdict(list)
    simulated.meter_interval_s, physics = 1.0, simulated.physics
    async with (
        in_background(read_meters(broker.address, readings)),
        simulated.running(broker.address, range(UNITS), 0.2),
    ):
        async with process.running() as api:
            await until_accepted(api, plan(fixed(-9000)))
            await until(lambda: physics.delivered_w() < -8500)
        polls = len(readings["feeder-1/home-1"])
        await until(
            lambda: len(readings["feeder-1/home-1"]) > polls + 5 * DOWN_FOR_INTERVALS and not physics.units_forced()
        )

        async with process.running() as api:
            await until(lambda: physics.delivered_w() < -8500)
            await api.post("emergency-stop")
            await until(lambda: not physics.units_forced())

        async with process.running() as api:
            metered_by = {unit: meter[-1] for unit, meter in readings.items()}
            while True:
                rows = list(csv.DictReader((await api.get("exports/energy.csv")).text.splitlines()))
                stored = {unit: [row for row in rows if row["unit"] == unit] for unit in readings}
                totals = {
                    u: [sum(float(r[k]) for r in stored[u]) for k in ("charged_wh", "discharged_wh")] for u in stored
                }
                if all(sum(totals[unit]) > sum(metered_by[unit]) for unit in stored):
                    break
                await asyncio.sleep(0.2)
            status = (await api.get("status")).json()
            assert (status["emergency_stop_by"], status["target_w"], physics.units_forced()) == (
                "token operator",
                None,
                0,
            )

    assert len(stored) == UNITS
    for unit, intervals in stored.items():
        assert [int(row["counter"]) for row in intervals] == list(range(1, len(intervals) + 1))
        # An interval closes at a poll, so what is stored must be exactly what the meter showed at one.
        assert any(totals[unit] == pytest.approx(reading, abs=1e-6) for reading in readings[unit])
        assert totals[unit][1] > 1
