"""A live fleet holds a site under its threshold while it regulates."""

import asyncio
import math
import time

import aiomqtt
import numpy as np
import pytest

from tests.support.application import client, cycling, in_background, plan, token_for, until_accepted
from tests.support.waiting import until
from wattflock_protocols import Signal, SiteMeter
from wattflock_simulator.fleet.live import SimulatedFleet
from wattflock_simulator.physics.homes import Home

WINDOW_S, LOAD_W, THRESHOLD_W, CAPACITY_W = 10, 46_000, 40_000, 5000


def signal(wall_s):
    return math.sin(2 * math.pi * wall_s / 5)


async def test_the_peak_is_held_while_the_signal_is_followed_and_is_remembered_through_a_restart(tmp_path):
    token, simulated, truth = token_for(tmp_path), SimulatedFleet([Home(lag_s=0.05)] * 4), []

    async def meter_and_market(broker):
        async with aiomqtt.Client(broker.host, broker.port) as mqtt:
            while True:
                await mqtt.publish(
                    "wattflock/v1/meter/mill", SiteMeter(power_w=LOAD_W + simulated.physics.delivered_w()).encode()
                )
                await mqtt.publish("wattflock/v1/signal", Signal(value=signal(time.time())).encode())
                await asyncio.sleep(0.05)

    service = {
        "kind": "peak",
        "site": "mill",
        "threshold_w": THRESHOLD_W,
        "capacity_w": CAPACITY_W,
        "window_s": WINDOW_S,
    }
    async with (
        cycling(tmp_path, dispatch={"cycle_s": 0.1}) as application,
        simulated.running(
            application.broker, range(4), 0.1, lambda: truth.append((time.time(), simulated.physics.delivered_w()))
        ),
        in_background(meter_and_market(application.broker)),
        client(application.url, token) as api,
    ):
        await until(lambda: application.controller.snapshot.totals.units_online == 4)
        await until(lambda: time.time() % WINDOW_S > 0.6 * WINDOW_S)  # so that the start-up's window is not remembered
        await until_accepted(api, plan(service))
        first_s = (time.time() // WINDOW_S + 1) * WINDOW_S
        await until(lambda: time.time() > first_s + 2 * WINDOW_S + 0.5, timeout_s=60)
        status = (await api.get("status")).json()

    times_s = np.arange(first_s, first_s + 2 * WINDOW_S, 0.01)
    battery_w = np.interp(times_s, *np.array(truth).T)
    means_w = LOAD_W + battery_w.reshape(2, -1).mean(axis=1)
    assert all(0.95 * THRESHOLD_W < mean_w <= THRESHOLD_W for mean_w in means_w), means_w
    asked = -np.array([signal(at - 0.2) for at in times_s])
    assert np.corrcoef(asked, battery_w)[0, 1] > 0.8
    assert np.polyfit(asked, battery_w, 1)[0] > 0.6 * CAPACITY_W
    assert sum(status["shares"].values()) == pytest.approx(status["target_w"])
    assert (status["site"]["load_w"], status["site"]["peak_w"]) == pytest.approx((LOAD_W, means_w.max()), rel=0.02)

    async with (
        cycling(tmp_path, dispatch={"cycle_s": 0.1}) as application,
        in_background(meter_and_market(application.broker)),
    ):
        site = await until(lambda: application.controller.snapshot.recent_site[-1])
    assert site.peak_w == pytest.approx(status["site"]["peak_w"])
