"""What a home's data plan pays for, counted by the kernel on the agent's own TLS connection. It needs Linux.

Three real agents talk to a real controller. Each TCP segment counts with 52 bytes of IP and TCP headers. The target is
100 MB a month for a home with a UPS. Usage: python benchmarks/data_use.py [SECONDS]
"""

import asyncio
import json
import socket
import struct
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import AsyncExitStack
from datetime import UTC, datetime, timedelta
from pathlib import Path

import aiomqtt

from wattflock_agent.network.uplink import Uplink
from wattflock_agent.service import run_agent
from wattflock_controller.app import open_application
from wattflock_controller.foundation.embedded_broker import free_port
from wattflock_controller.foundation.processes import in_task
from wattflock_controller.identity.certificate_service import CertificateService
from wattflock_controller.runtime.config import ControllerConfig
from wattflock_controller.services.programs import Plan
from wattflock_controller.store.database import open_database
from wattflock_simulator.cluster.local_cluster import enroll_and_join
from wattflock_simulator.devices import DEVICES
from wattflock_simulator.devices.base import Device
from wattflock_simulator.devices.serving import serve
from wattflock_simulator.fleet.household import agent_config
from wattflock_simulator.physics.homes import Home
from wattflock_simulator.physics.signal import synthetic_signal

MONTH_S, SETTLING_S, HEADER_BYTES = 30 * 86_400, 240, 52
UPS = Home(device="voltronic-pi30", capacity_wh=20_000, soc=0.9, usual_load_w=330)
HOMES = {"g/ups": UPS, "g/ups-with-a-restless-load": UPS, "g/continuous-in-a-program": Home()}


class CountingUplink(Uplink):
    connection: socket.socket

    async def send(self, client: aiomqtt.Client, kind: str, payload: bytes) -> None:
        connection = client._client.socket()
        assert isinstance(connection, socket.socket)
        self.connection = connection
        await super().send(client, kind, payload)

    def bytes_on_the_wire(self) -> int:
        info = self.connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 144)
        acknowledged, received, segments_out, segments_in = struct.unpack_from("QQII", info, 120)
        return int(acknowledged + received + HEADER_BYTES * (segments_out + segments_in))


async def never_rest(device: Device) -> None:
    """The worst case: the load changes by 1.5 kW at every poll."""
    while True:
        device.set_load(200 + 1500 * (time.monotonic() // 5 % 2))
        await asyncio.sleep(1)


async def measure(folder: Path, duration_s: float) -> dict[str, float]:
    fleet = {"host": "127.0.0.1", "listen": "127.0.0.1", "mqtt_port": free_port(), "enrolment_port": free_port()}
    config = ControllerConfig.model_validate({"data_dir": folder, "web": {"port": 0}, "fleet": fleet})
    assert config.fleet
    engine = open_database(None, folder)
    certificates = CertificateService(engine, config.fleet, folder, found=True)
    identities = enroll_and_join(engine, certificates, HOMES, folder / "pis")
    uplinks: dict[str, CountingUplink] = {}

    def network(name: str) -> Callable[..., Uplink]:
        return lambda *arguments: uplinks.setdefault(name, CountingUplink(*arguments))

    async with AsyncExitStack() as stack:
        application = await stack.enter_async_context(open_application(config, {}))
        await stack.enter_async_context(in_task(application.run()))
        for (name, home), identity in zip(HOMES.items(), identities, strict=True):
            device = DEVICES[home.device].alone(home)
            agent = agent_config(home, "", "", identity, await stack.enter_async_context(serve(device)), None)
            await stack.enter_async_context(in_task(run_agent(agent, durable=False, network=network(name))))
            if "restless" in name:
                await stack.enter_async_context(in_task(never_rest(device)))
        # Both UPSs carry their houses, so their leases are renewed too. The continuous unit is steered in each cycle.
        values = synthetic_signal(1, duration_s + SETTLING_S).values.tolist()
        steps = [{"after_s": 2 * number, "power_w": -2500 + 1000 * value} for number, value in enumerate(values)]
        end = datetime.now(UTC) + timedelta(seconds=duration_s + 2 * SETTLING_S)
        plan = Plan.model_validate({"name": "data", "service": {"kind": "schedule", "steps": steps}, "end": end})
        application.controller.operator_state.add_program(plan, "benchmark", None)
        await asyncio.sleep(SETTLING_S)
        before = {name: (uplink.connection, uplink.bytes_on_the_wire()) for name, uplink in uplinks.items()}
        await asyncio.sleep(duration_s)
        if any(uplinks[name].connection is not connection for name, (connection, _) in before.items()):
            sys.exit("an agent reconnected, so its count is incomplete")
        if application.controller.snapshot.count_states()["active"] < len(HOMES):
            sys.exit("a unit was not under a lease")
        used = {name: uplinks[name].bytes_on_the_wire() - count for name, (_, count) in before.items()}
    return {name.removeprefix("g/"): round(count * MONTH_S / duration_s / 1e6, 1) for name, count in used.items()}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        result = asyncio.run(measure(Path(temporary), float(sys.argv[1]) if sys.argv[1:] else 1800))
    print(json.dumps({"mb_a_month": result}))
    sys.exit(any(used > 100 for name, used in result.items() if name.startswith("ups")))
