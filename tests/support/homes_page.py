"""One real agent with its page, beside a simulated device."""

from contextlib import asynccontextmanager
from types import SimpleNamespace

from tests.support.application import in_background
from tests.support.brokers import listening
from tests.support.waiting import until
from wattflock_agent.config import HomeAssistantConfig, PageConfig
from wattflock_agent.service import run_agent
from wattflock_controller.foundation.embedded_broker import free_port
from wattflock_simulator.devices import DEVICES
from wattflock_simulator.devices.serving import serve
from wattflock_simulator.fleet.household import agent_config
from wattflock_simulator.physics.homes import Home

CODE = "AB10-CD23"


@asynccontextmanager
async def home_with_page(folder, broker, poll_s=0.2, home_broker=None):
    device, port, polls = DEVICES["solis"].alone(Home(device="solis", soc=0.6, lag_s=0.02)), free_port(), []
    async with serve(device) as address:
        changes = {
            "journal": folder / "journal.db",
            "page": PageConfig(host="127.0.0.1", port=port, names=("battery.home",)),
            "home_assistant": home_broker and HomeAssistantConfig(url=home_broker),
        }
        config = agent_config(device.home, "street", "home-1", broker, address, poll_s).model_copy(update=changes)

        def polled():
            polls.append(device.forced)

        async with in_background(run_agent(config, alive=polled, pairing_code=CODE)):
            await until(lambda: listening(port) and len(polls) > 2)
            yield SimpleNamespace(device=device, port=port, url=f"http://127.0.0.1:{port}/", polls=polls)
