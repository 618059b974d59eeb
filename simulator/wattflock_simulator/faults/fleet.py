"""The campaign's homes, with agents that can be killed and that reach the brokers through the proxy."""

import asyncio
import random
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from wattflock_agent.config import AgentConfig, UnitConfig
from wattflock_agent.loop import Agent
from wattflock_agent.network.broker_access import BrokerAccess
from wattflock_agent.network.uplink import Uplink
from wattflock_agent.service import run_agent
from wattflock_protocols import Interval
from wattflock_protocols.broker import Broker, BrokerSettings
from wattflock_simulator.fleet.live import SimulatedFleet, address_of
from wattflock_simulator.physics.homes import Home

CYCLE_S, LEASE_S, STEPPED_LEASE_S = 0.5, 2.0, 5.0
_SLOW_POLL_S = 2.0
_METER_INTERVAL_S = 2.0
_SECOND_GROUP = 50  # the number of its first home


class _Kind(NamedTuple):
    device: str
    close_soc: float | None = None  # where it starts, if its reserve and its ceiling are both close
    watchdog: bool = False  # whether it works. If not, only the guard ends a command


# An odd number, so that each kind comes to both groups.
_KINDS = (
    _Kind("sunspec", watchdog=True),
    _Kind("victron-ess"),
    _Kind("sunspec", 0.496),
    _Kind("sunspec:124", 0.508),
    _Kind("stepped"),
    _Kind("sunspec", 0.496, watchdog=True),
    _Kind("apc-smart-ups"),
)
_STEPPED = ("deye-1p", "voltronic-pi30")


def poll_s(home: Home) -> float:
    return CYCLE_S if home.profile.device_class == "continuous" else _SLOW_POLL_S


def _home(row: int, rng: random.Random) -> Home:
    device, close_soc, _ = _KINDS[row % len(_KINDS)]
    if device == "stepped":
        device = _STEPPED[row // len(_KINDS) % len(_STEPPED)]
    rating_w = round(rng.uniform(2500, 3500), -2)
    if Home(device=device).profile.device_class != "continuous":
        # Large, because a level is offered only if it can be held for a quarter of an hour.
        return Home(5000, rating_w, rating_w, usual_load_w=300, device=device)
    # Two minutes at full power, so that a close limit is about a second away.
    soc_min, soc_max = (0.49, 0.51) if close_soc else (0.05, 0.9)
    return Home(100, rating_w, rating_w, close_soc or 0.5, soc_min, soc_max, usual_load_w=300, device=device)


class CampaignFleet(SimulatedFleet):
    def __init__(self, units: int, seed: int, folder: Path) -> None:
        rng = random.Random(seed)
        self.homes = [_home(row, rng) for row in range(units)]
        super().__init__(self.homes, seed)
        self.numbers = [row % 2 * _SECOND_GROUP + row // 2 for row in range(units)]
        self.addresses = [address_of(number) for number in self.numbers]
        self.names = [str(address) for address in self.addresses]
        self.brokers: Sequence[Broker] = ()
        self.booted: Callable[[int], None] = lambda _: None
        self.metered: Callable[[int, str, Interval], None] = lambda *_: None  # the row, and the journal's id
        self.meter_interval_s = _METER_INTERVAL_S
        kinds = [_KINDS[row % len(_KINDS)] for row in range(units)]
        continuous = [row for row, home in enumerate(self.homes) if home.profile.device_class == "continuous"]
        self.roomy = [row for row in continuous if not kinds[row].close_soc]
        self.with_watchdog = [row for row in range(units) if kinds[row].watchdog]
        for row, device in enumerate(self.devices):
            device.faults.dead_watchdog = row not in self.with_watchdog
        self.physics.backup_charge_w[continuous] = 0  # or the owner's own mode would pass a close ceiling
        self._folder = folder
        self._configs: dict[int, AgentConfig] = {}
        self._loops: dict[int, asyncio.Task[object] | None] = {}

    def is_alive(self, row: int) -> bool:
        return not self.agents[row].done()

    async def kill(self, row: int) -> None:
        """As SIGKILL would. Cancelled by itself, the agent's loop gives nothing back and closes no interval."""
        if loop := self._loops.get(row):
            loop.cancel()
            await asyncio.wait([self.agents[row]])

    def revive(self, row: int) -> None:
        self.agents[row] = asyncio.create_task(self._boot(row))

    async def _agent(self, row: int, config: AgentConfig, delay_s: float) -> None:
        group, unit = self.addresses[row]
        changes = {
            "unit": UnitConfig(group=group, id=unit),
            "broker": BrokerSettings(url=tuple(self.brokers)),
            "device": config.device.model_copy(update={"poll_s": poll_s(self.homes[row])}),
            "journal": self._folder / f"{unit}.db",
        }
        self._configs[row] = config.model_copy(update=changes)
        await asyncio.sleep(delay_s)
        await self._boot(row)

    async def _boot(self, row: int) -> None:
        def alive() -> None:
            self._loops[row] = asyncio.current_task()

        # A journal on disk only for those that are killed: its syncs hold up every other home.
        durable = row in self.with_watchdog
        await run_agent(self._configs[row], durable=durable, alive=alive, network=partial(self._tapped, row))

    def _tapped(self, row: int, access: BrokerAccess, agent: Agent) -> Uplink:
        """Notes each interval on its way from the meter to the journal."""
        store = agent.journal.add_interval

        def add_interval(series: str, interval: Interval) -> None:
            self.metered(row, series, interval)
            store(series, interval)

        agent.journal.add_interval = add_interval  # type: ignore[method-assign]
        self.booted(row)
        return Uplink(access, agent)
