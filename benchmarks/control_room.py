"""How fast the API answers the page with 10,000 units in the fleet table. No agents run."""

import asyncio
import json
import statistics
import tempfile
import time
from pathlib import Path

import httpx

from wattflock_controller.app import open_application
from wattflock_controller.runtime.config import BrokerConfig, ControllerConfig, WebConfig
from wattflock_controller.runtime.coordinator import Coordinator
from wattflock_protocols import Info, Telemetry
from wattflock_protocols.topics import Address

UNITS = 10_000
ROUTES = [
    "status",
    "units",
    "units?search=home-99",
    "units?sort=soc&descending=true",
    "groups",
    "units/feeder-0/home-1",
]


async def measure(folder: Path) -> dict[str, float]:
    config = ControllerConfig(data_dir=folder, broker=BrokerConfig(embedded_port=0), web=WebConfig(port=0))
    async with (
        open_application(config, {}) as application,
        httpx.AsyncClient(base_url=f"{application.url}api/v1/", trust_env=False) as api,
    ):
        controller = application.controller
        assert isinstance(controller, Coordinator)
        info = Info(capacity_wh=5000, max_charge_w=2500, max_discharge_w=2500, poll_s=600)
        for number in range(UNITS):
            address, soc = Address(f"feeder-{number // 50}", f"home-{number}"), number * 37 % 100 / 100
            report = Telemetry(boot_id="a", seq=1, soc=soc, power_w=0, available_charge_w=1, available_discharge_w=1)
            controller.inbox.take_info(address, info)
            controller.inbox.take_telemetry(address, report.encode(), time.monotonic())
        await api.post("session", json={"password": application.access.make_link_key("benchmark")})
        medians_ms = {}
        for route in ROUTES:
            times_s = []
            for _ in range(15):
                controller.cycle(time.monotonic())
                times_s.append((await api.get(route)).raise_for_status().elapsed.total_seconds())
            medians_ms[route] = round(1000 * statistics.median(times_s), 1)
        return medians_ms


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        print(json.dumps(asyncio.run(measure(Path(temporary)))))
