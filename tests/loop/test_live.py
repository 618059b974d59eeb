"""The controller and real agents through a real broker, with devices behind real Modbus sockets.

Cycles are ten times faster than usual. Deadlines are checked against the simulated batteries and counted in
cycles and leases; a slow machine only makes the waits longer.
"""

import asyncio
import json

import aiomqtt
import pytest

from tests.support.application import ControllerProcess, cycling, in_background, plan, until_accepted
from tests.support.fleet import info, telemetry
from tests.support.waiting import until
from wattflock_controller.services.programs import Plan
from wattflock_simulator.fleet.live import SimulatedFleet
from wattflock_simulator.physics.homes import Home

UNITS, CYCLE_S, LEASE_S, ASSIGNED_W = 10, 0.2, 2.0, 30_000
DISPATCH = {"cycle_s": CYCLE_S, "lease_s": LEASE_S}
REGULATION = {"kind": "regulation", "up_w": ASSIGNED_W, "down_w": ASSIGNED_W}
HOME = Home(soc=0.575, lag_s=0.02)  # the middle of its range, so that the base point is near 0


def client(broker):
    return aiomqtt.Client(broker.address.host, broker.address.port)


async def broadcast(broker, value):
    while True:
        try:
            async with client(broker) as market:
                while True:
                    await market.publish("wattflock/v1/signal", json.dumps({"value": value}))
                    await asyncio.sleep(CYCLE_S)
        except aiomqtt.MqttError:
            await asyncio.sleep(CYCLE_S)


@pytest.fixture
async def simulated(broker):
    simulated = SimulatedFleet([HOME] * UNITS)
    async with simulated.running(broker.address, range(UNITS), CYCLE_S):
        yield simulated


@pytest.fixture
async def controller(broker, tmp_path):
    signal = {"stale_after_s": 1, "ramp_s": 1}
    async with cycling(tmp_path, broker={"url": broker.address}, dispatch=DISPATCH, signal=signal) as application:
        application.controller.operator_state.add_program(Plan.model_validate(plan(REGULATION)), "test", None)
        yield application.controller


def delivers(simulated, power_w, units=UNITS):
    physics = simulated.physics
    return lambda: abs(physics.delivered_w() - power_w) < 600 and physics.units_forced() == units


async def test_the_fleet_follows_a_live_signal_and_idles_when_it_goes_stale(broker, simulated, controller):
    for value, power_w in [(0.5, -15_000), (-1, 30_000)]:
        async with in_background(broadcast(broker, value)):
            await until(delivers(simulated, power_w))
    await until(lambda: 3000 < simulated.physics.delivered_w() < 27_000)  # a ramp, not a step
    await until(delivers(simulated, 0, units=0))
    assert simulated.physics.limit_violations == 0


async def test_tracking_returns_within_a_lease_and_two_cycles_of_silencing_a_fifth(broker, simulated, controller):
    async with in_background(broadcast(broker, 1)):
        await until(delivers(simulated, -30_000))
        simulated.silenced = {0, 1}
        deadline = controller.cycles + round(LEASE_S / CYCLE_S) + 2
        rows = [unit.row for unit in controller.inbox.units if unit.address.unit not in ("home-1", "home-2")]

        def is_made_up():
            return controller.table.sent_w[rows].sum() == pytest.approx(-30_000, abs=600)

        await until(lambda: is_made_up() or controller.cycles >= deadline)
        assert (len(rows), is_made_up()) == (8, True)
        await until(delivers(simulated, -30_000, units=8))


async def test_a_stalled_unit_is_made_up_for(broker, simulated, controller):
    simulated.devices[0].faults.stalled = simulated.devices[1].faults.stalled = True
    async with in_background(broadcast(broker, 1)):
        await until(delivers(simulated, -30_000))


async def test_a_restarted_broker_heals_with_no_help(broker, simulated, controller):
    async with in_background(broadcast(broker, 1)):
        await until(delivers(simulated, -30_000))
        await broker.stop()
        await until(delivers(simulated, 0, units=0))
        await broker.start()
        await until(delivers(simulated, -30_000))


async def test_killing_the_controller_returns_every_device_within_one_lease(broker, simulated, tmp_path):
    before = [device.owner_settings() for device in simulated.devices]
    process = ControllerProcess(
        tmp_path, f"broker.url = '{broker.address}'\ndispatch = {{ cycle_s = {CYCLE_S}, lease_s = {LEASE_S} }}"
    )
    for device in simulated.devices:
        device.faults.dead_watchdog = True  # so that it is the agents' doing
    async with in_background(broadcast(broker, 1)):
        async with process.running() as api:
            await until_accepted(api, plan(REGULATION))
            await until(delivers(simulated, -30_000))
        await asyncio.sleep(LEASE_S)  # a timer on the agents' own loop, so theirs fire first
        # What is left is a few Modbus requests, which take turns of the loop rather than time.
        for _ in range(5000):
            await asyncio.sleep(0)
    assert [device.owner_settings() for device in simulated.devices] == before


async def test_bad_messages_are_counted_and_touch_no_other_unit(broker, simulated, controller):
    root = "wattflock/v1/elsewhere/rogue"
    good = telemetry(seq=5, unavailable="opted out").encode()
    async with in_background(broadcast(broker, 1)), client(broker) as rogue:
        await until(delivers(simulated, -30_000))
        before = controller.dropped.copy()
        for topic, payload in [
            (f"{root}/telemetry", good),  # before any info
            (f"{root}/info", info().encode()),
            (f"{root}/telemetry", good),
            (f"{root}/telemetry", good),
            (f"{root}/telemetry", telemetry(seq=4).encode()),
            (f"{root}/telemetry", b"{"),
            (f"{root}/telemetry", b" " * 17_000 + good),
            (f"{root}/telemetry", good.replace(b"0.5", b"NaN")),
            (f"{root}/info", b'{"capacity_wh": -1, "max_charge_w": 1, "max_discharge_w": 1}'),
            (f"{root}/energy", b'{"journal_id": "j\\u0000", "intervals": []}'),
            ("wattflock/v1/UPPER/rogue/info", info().encode()),
            ("wattflock/v1/signal", b'{"value": 40}'),
            ("wattflock/v1/feeder-1/home-1/setpoint", b'{"power_w": 5000}'),
        ]:
            await rogue.publish(topic, payload)
        expected = {"unexpected": 1, "out_of_order": 2, "malformed": 3, "oversized": 1, "out_of_range": 3}
        await until(lambda: controller.dropped - before == expected)
        later = controller.cycles + 3
        await until(lambda: controller.cycles > later)
        await until(delivers(simulated, -30_000))


async def test_an_agent_written_from_the_protocol_page_gets_setpoints(broker, controller):
    root = "wattflock/v1/street/minimal"
    report = {"boot_id": "b", "seq": 7, "soc": 0.5, "power_w": 0, "available_charge_w": 900, "available_discharge_w": 0}
    await controller.mqtt.subscribed.wait()
    async with in_background(broadcast(broker, -1)), client(broker) as agent:
        await agent.subscribe(f"{root}/setpoint")
        await agent.publish(f"{root}/info", '{"capacity_wh": 5000, "max_charge_w": 1000, "max_discharge_w": 1000}')
        await agent.publish(f"{root}/telemetry", json.dumps(report))
        setpoint = json.loads((await anext(agent.messages)).payload)
    assert setpoint.items() >= {"power_w": pytest.approx(900, abs=0.1), "boot_id": "b", "answers": 7}.items()


async def test_the_base_point_is_published_for_latecomers(broker, controller):
    async with client(broker) as market:
        await until(lambda: controller.cycles > 2 and controller.mqtt.subscribed.is_set())
        await market.subscribe("wattflock/v1/basepoint")
        declared = json.loads((await anext(market.messages)).payload)
    assert (declared["power_w"], declared["up_w"]) == (0, ASSIGNED_W)
