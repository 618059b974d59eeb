"""The emergency stop, as a unit hears it through a real broker."""

import asyncio
import time

import aiomqtt

from tests.support.application import client, fixed, opened, plan, token_for
from tests.support.fleet import info, telemetry
from wattflock_protocols import Setpoint
from wattflock_protocols.topics import Address

HOME = Address("street", "home")


async def next_power_w(unit):
    message = await asyncio.wait_for(anext(unit.messages), 20)
    return Setpoint.decode(message.payload).power_w


async def test_the_emergency_stop_releases_the_units_without_waiting_for_a_cycle(tmp_path):
    token = token_for(tmp_path)
    async with (
        opened(tmp_path) as application,
        client(application.url, token) as api,
        aiomqtt.Client(application.broker.host, application.broker.port) as unit,
    ):
        controller = application.controller
        await unit.subscribe(HOME.topic("setpoint"))
        await controller.mqtt.subscribed.wait()
        controller.mqtt.receive(HOME.topic("info"), info(poll_s=600.0).encode(), True)
        controller.mqtt.receive(HOME.topic("telemetry"), telemetry().encode(), False)
        controller.cycle(time.monotonic())
        assert (await api.post("programs", json=plan(fixed(-700)))).status_code == 201
        controller.cycle(time.monotonic())  # the last one, since this controller cycles only when it is told to
        assert await next_power_w(unit) == -700

        assert (await api.post("emergency-stop")).status_code == 204
        assert await next_power_w(unit) is None
