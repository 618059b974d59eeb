"""Simulated homes in one event loop: each a device behind a real socket, with the real agent beside it."""

import asyncio
import random
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

import aiomqtt

from wattflock_agent.config import AgentConfig, PageConfig
from wattflock_agent.loop import Agent
from wattflock_agent.network.broker_access import BrokerAccess
from wattflock_agent.network.uplink import Uplink
from wattflock_agent.service import run_agent
from wattflock_controller.operations.fault_injection import Fault
from wattflock_protocols import Telemetry
from wattflock_protocols.broker import Broker
from wattflock_protocols.topics import Address
from wattflock_simulator.devices import DEVICES
from wattflock_simulator.devices.serving import serve
from wattflock_simulator.physics.batteries import Physics
from wattflock_simulator.physics.homes import Home

from .household import agent_config
from .link import Link, LinkQuality

METER_INTERVAL_S = 60.0  # short, so that there is soon some history to look at
LOOPBACK = "127.0.0.1"
_HOMES_PER_GROUP = 50
_STEP_S = 0.04  # a command acts from the next step on, so this only ever makes the fleet slower
_STARTS_PER_S = 100


class HomePage(NamedTuple):
    """A simulated home's page, on loopback."""

    port: int
    code: str  # that pairs the first browser

    @property
    def link(self) -> str:
        return f"http://{LOOPBACK}:{self.port}/#code={self.code}"


def group_of(number: int) -> str:
    return f"feeder-{number // _HOMES_PER_GROUP + 1}"


def address_of(number: int) -> Address:
    return Address(group_of(number), f"home-{number + 1}")


class SimulatedFleet:
    def __init__(self, homes: Sequence[Home], seed: int = 0) -> None:
        self.physics = Physics(homes, time.monotonic(), seed)
        self.devices = [DEVICES[home.device](self.physics, row, lambda: None) for row, home in enumerate(homes)]
        self.silenced: set[int] = set()  # rows whose agents neither hear nor are heard
        self.link = LinkQuality()
        self.owners: dict[int, dict[str, object]] = {}  # by row: changes to the usual owner's settings
        self.pages: dict[int, HomePage] = {}  # by the home's number
        self.meter_interval_s = METER_INTERVAL_S
        self.address_of: Callable[[int], Address] = address_of
        self.change_conditions: Callable[[Physics], None] = lambda _: None  # called before each step
        self._groups: list[str] = []
        self.agents: list[asyncio.Task[None]] = []

    @asynccontextmanager
    async def running(
        self,
        broker: Broker | Sequence[Path],
        numbers: Sequence[int],
        poll_s: float | None = None,
        stepped: Callable[[], None] = lambda: None,
    ) -> AsyncIterator[None]:
        """On a broker, or each with its identity. `stepped` is called after each step of the physics."""
        async with AsyncExitStack() as servers:
            configs: list[AgentConfig] = []
            for number, device in zip(numbers, self.devices, strict=True):
                address = await servers.enter_async_context(serve(device))
                self._groups.append(self.address_of(number).group)
                access = broker if isinstance(broker, Broker) else broker[len(configs)]
                config = agent_config(device.home, *self.address_of(number), access, address, poll_s)
                owner = config.owner.model_copy(update=self.owners.get(len(configs), {}))
                page = PageConfig(host=LOOPBACK, port=self.pages[number].port) if number in self.pages else None
                changes = {"meter_interval_s": self.meter_interval_s, "owner": owner, "page": page}
                configs.append(config.model_copy(update=changes))
            clockwork = asyncio.create_task(self._keep_time(stepped))
            # Over at least one poll, so that the agents' polls are spread as real ones would be.
            spread_s = max(poll_s or 2.0, len(configs) / _STARTS_PER_S)
            self.agents = [
                asyncio.create_task(self._agent(row, config, spread_s * row / len(configs)))
                for row, config in enumerate(configs)
            ]
            try:
                yield
            finally:
                for agent in self.agents:
                    agent.cancel()
                await asyncio.gather(*self.agents, return_exceptions=True)
                clockwork.cancel()

    def inject(self, fault: Fault, group: str, active: bool) -> None:
        for row in (row for row, name in enumerate(self._groups) if name == group):
            if fault == "power_cut":
                self.devices[row].set_grid(not active)
            elif fault == "stalled_devices":
                self.devices[row].faults.stalled = active
            else:
                (self.silenced.add if active else self.silenced.discard)(row)

    async def _agent(self, row: int, config: AgentConfig, delay_s: float) -> None:
        await asyncio.sleep(delay_s)
        code = next((page.code for page in self.pages.values() if config.page and page.port == config.page.port), None)
        network = partial(_FaultyUplink, lambda: row in self.silenced, self.link)
        await run_agent(config, durable=False, network=network, pairing_code=code)

    async def _keep_time(self, stepped: Callable[[], None]) -> None:
        while True:
            self.physics.advance(time.monotonic())
            self.change_conditions(self.physics)
            self.physics.obey()
            stepped()
            await asyncio.sleep(_STEP_S)


class _FaultyUplink(Uplink):
    """The link's delays and losses fall on reports and on all that arrives."""

    def __init__(self, is_cut: Callable[[], bool], quality: LinkQuality, access: BrokerAccess, agent: Agent) -> None:
        super().__init__(access, agent)
        self._is_cut = is_cut
        self._up = Link(quality, random.Random())
        self._down = Link(quality, random.Random())

    def publish(self, telemetry: Telemetry) -> None:
        self._up.carry(partial(super().publish, telemetry))

    async def send(self, client: aiomqtt.Client, kind: str, payload: bytes) -> None:
        if not self._is_cut():
            await super().send(client, kind, payload)

    def receive(self, kind: str, payload: bytes) -> None:
        if not self._is_cut():
            self._down.carry(partial(super().receive, kind, payload))
