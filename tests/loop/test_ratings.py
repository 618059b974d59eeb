"""Cars plug in on one street, while a live fleet follows a target."""

import asyncio
from datetime import UTC, datetime, timedelta

import aiomqtt
import pytest

from tests.support.application import client, cycling, fixed, in_background, plan, token_for, until_accepted
from tests.support.waiting import until
from wattflock_protocols import SiteMeter
from wattflock_simulator.fleet.live import SimulatedFleet
from wattflock_simulator.physics.homes import Home

GRID = {
    "nodes": {
        "feeder": {"rating_kw": 100},
        "t1": {"parent": "feeder", "rating_kw": 20, "units": ["feeder-1/home-1", "feeder-1/home-2"]},
        "t2": {"parent": "feeder", "rating_kw": 50, "units": ["feeder-1/*"]},
    }
}


async def test_an_evening_s_car_charging_is_relieved_while_the_target_is_followed(tmp_path):
    token, simulated, cars_w = token_for(tmp_path), SimulatedFleet([Home(lag_s=0.05)] * 6), [0]
    physics = simulated.physics

    def flow_w():
        return float(physics.load_w[:2].sum() + physics.power_w[:2].sum() + 10_000 + cars_w[0])

    async def meter(broker):
        async with aiomqtt.Client(broker.host, broker.port) as mqtt:
            while True:
                await mqtt.publish("wattflock/v1/meter/t1", SiteMeter(power_w=flow_w()).encode())
                await asyncio.sleep(0.1)

    async def for_a_second(condition):
        times = []
        await until(lambda: times.append(condition()) or (len(times) > 20 and all(times[-20:])), every_s=0.05)

    def following():
        return physics.delivered_w() == pytest.approx(9000, abs=300)

    async with (
        cycling(tmp_path, dispatch={"cycle_s": 0.2}, grid=GRID) as application,
        simulated.running(application.broker, range(6), 0.2),
        in_background(meter(application.broker)),
        client(application.url, token) as api,
    ):
        await until(lambda: application.controller.snapshot.totals.units_online == 6)
        await until_accepted(api, plan(fixed(9000)))
        await until(lambda: following() and physics.power_w.min() > 500)
        cars_w[0] = 14_000
        assert flow_w() > 25_000
        await for_a_second(lambda: following() and 18_500 < flow_w() < 20_000)
        assert physics.power_w[:2].max() < -2000 < 3000 < physics.power_w[2:].min()
        feeder, t1, t2 = (await api.get("grid")).json()["nodes"]
        assert (feeder["units"], t1["flow_w"], t2["units"]) == (6, pytest.approx(19_400, abs=600), 4)

        await api.post("programs/1/stop")
        await for_a_second(lambda: physics.units_forced() == 2 and flow_w() < 20_000)
        cars_w[0] = 30_000
        await until(lambda: any("t1 at 1" in alarm.message for alarm in application.controller.operator_state.alarms()))
        await api.post("emergency-stop")
        await for_a_second(lambda: physics.units_forced() == 0)


async def test_one_group_charges_while_another_discharges_and_then_each_transformer_has_a_plan(tmp_path):
    token, simulated = token_for(tmp_path), SimulatedFleet([Home(lag_s=0.05)] * 4)
    nodes = {
        "tight": {"rating_kw": 10, "other_load_kw": 6, "units": ["feeder-1/*"]},
        "roomy": {"rating_kw": 50, "units": ["feeder-2/*"]},
    }

    def by_group_w():
        return list(simulated.physics.power_w.reshape(2, 2).sum(axis=1))

    async with (
        cycling(tmp_path, dispatch={"cycle_s": 0.2}, grid={"nodes": nodes, "margin": 0}) as application,
        simulated.running(application.broker, (0, 1, 50, 51), 0.2),
        client(application.url, token) as api,
    ):
        steps = [{"after_s": 0, "power_w": {"feeder-1": 3000, "feeder-2": -7000}}]
        await until_accepted(api, plan({"kind": "groups", "steps": steps}))
        await until(lambda: by_group_w() == pytest.approx([3000, -7000], abs=150))
        await api.post("programs/1/stop")

        began = datetime.now(UTC)
        rows = [
            f"{(began + timedelta(minutes=10 * step)).isoformat()},{price}" for step, price in enumerate((1, 900, 900))
        ]
        assert (await api.put("series/spot", content="\n".join(["time,price", *rows]))).status_code == 200
        await until_accepted(api, plan({"kind": "feeder", "prices": "spot"}, lasts_s=1800))
        await until(lambda: by_group_w() == pytest.approx([4000, 10_000], abs=200), timeout_s=60)
