"""The whole system on one machine: a broker, the controller, and real agents on simulated devices."""

import asyncio
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path

from wattflock_agent._config import AgentConfig
from wattflock_controller._broker import embedded_broker
from wattflock_controller._children import start_child, stop_child
from wattflock_controller._controller import Controller
from wattflock_controller.accounts._trace import Trace
from wattflock_controller.services._regulation import Regulation
from wattflock_protocols import InputError
from wattflock_protocols._config import load_toml
from wattflock_protocols._link import Broker
from wattflock_protocols._topics import Address

from ._scenario import Scenario
from ._swarm import Swarm, raise_descriptor_limit, swarm

_CONNECT_TIMEOUT_S = 5
_GIVE_UP_WAITING_S = 20  # after the last unit came online


@dataclass
class Demo:
    """Its fields are current at each call of `changed`, and stay so if `run` is cancelled."""

    scenario: Scenario
    trace: Trace
    broker: Broker | None = None
    join: Path | None = None  # the config of a real unit
    units_online: int = 0
    cycles: int = 0
    cycles_late: int = 0
    limit_violations: int = 0
    messages_dropped: int = 0

    @property
    def units(self) -> int:
        return len(self.scenario.homes) + bool(self.join)

    async def run(self, changed: Callable[[], None]) -> None:
        scenario = self.scenario
        joining = load_toml(self.join, AgentConfig).unit if self.join else None
        real = Address(joining.group, joining.id) if joining else None
        raise_descriptor_limit(len(scenario.homes))
        poll_s = scenario.settings.cycle_s if scenario.settings.cycle_s < 2 else None
        async with nullcontext(self.broker) if self.broker else embedded_broker() as broker:
            self.broker = broker
            controller = Controller(broker, scenario.settings)
            async with controller.connected():
                await _subscribed(controller, broker)
                with swarm(scenario.homes, broker, poll_s, scenario.seed) as fleet, _real_agent(self.join, broker):
                    await self._gather(controller, fleet, changed)
                    await self._regulate(controller, fleet, real, changed)

    async def _gather(self, controller: Controller, fleet: Swarm, changed: Callable[[], None]) -> None:
        most, grew_at = 0, time.monotonic()
        while self.units_online < self.units and time.monotonic() < grew_at + _GIVE_UP_WAITING_S:
            await asyncio.sleep(0.2)
            fleet.check()
            self.units_online = controller.units_online()
            if self.units_online > most:
                most, grew_at = self.units_online, time.monotonic()
            changed()

    async def _regulate(
        self, controller: Controller, fleet: Swarm, real: Address | None, changed: Callable[[], None]
    ) -> None:
        start = time.monotonic()
        regulation = Regulation(self.scenario.signal.starting_at(start), self.scenario.assigned_w, phase_s=-start)
        try:
            async for now in controller.ticks(start, self.scenario.duration_s):
                delivered_w = fleet.delivered_w()  # as the target arrives, before anything has acted on it
                delivered_w += controller.reported_w(real) if real else 0.0  # a real unit has no other truth
                cycle = controller.cycle(regulation, now)
                self.trace.add(now - start, cycle.target, delivered_w)
                self.units_online = cycle.units_online
                self._tally(controller, fleet)
                fleet.check()
                asyncio.get_running_loop().call_later(0.01, changed)  # after the setpoints have gone
        finally:
            self._tally(controller, fleet)

    def _tally(self, controller: Controller, fleet: Swarm) -> None:
        self.cycles, self.cycles_late = controller.cycles, controller.cycles_late
        self.limit_violations = fleet.limit_violations()
        self.messages_dropped = controller.dropped.total()


@contextmanager
def _real_agent(config: Path | None, broker: Broker) -> Iterator[None]:
    if config is None:
        yield
        return
    process = start_child([sys.executable, "-m", "wattflock", "agent", "--config", config, "--broker", broker.url()])
    try:
        yield
    finally:
        stop_child(process, patience_s=60)  # a slow link takes a while to give everything back


async def _subscribed(controller: Controller, broker: Broker) -> None:
    try:
        async with asyncio.timeout(_CONNECT_TIMEOUT_S):
            await controller.link.subscribed.wait()
    except TimeoutError:
        raise InputError(
            f"cannot use the broker {broker}: {controller.link.problem}. Start it, or leave out --broker"
        ) from None
