"""Carries out a schedule, and undoes each fault when its time is up."""

import asyncio
import math
import random
import sqlite3
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, asynccontextmanager, closing, contextmanager

from wattflock_simulator.cluster.local_cluster import LocalCluster, Machine
from wattflock_simulator.cluster.postgres import Postgres

from .clocks import set_offset
from .disks import full
from .findings import Findings
from .fleet import LEASE_S, STEPPED_LEASE_S, CampaignFleet
from .leases import allowance_s
from .observer import Observer
from .proxy import Proxy
from .relay import Relay
from .rows import REFUSED, Programs
from .schedule import EVERY_MACHINE, TWO_MACHINES, Fault, Kind
from .second_start import start_again

_OVERRUN_S = 1.0  # beyond the allowance, so that a lease that nothing ends is seen
_WAIT_S = 5.0
_GARBLING: tuple[Kind, ...] = ("delay", "drop", "duplicate", "delay_past_lease", "slow_link")
_GARBLED_AFTER_S = 3.0  # the longest delay


class FaultInjector:
    """If it is cancelled it undoes nothing: the cluster and PostgreSQL kill their processes, frozen or not."""

    def __init__(
        self,
        cluster: LocalCluster,
        postgres: Postgres | None,
        fleet: CampaignFleet,
        proxy: Proxy,
        relays: Mapping[str, Relay],
        programs: Programs,
        observer: Observer,
        findings: Findings,
        seed: int,
    ) -> None:
        self._cluster, self._postgres, self._fleet, self._proxy, self._findings = (
            cluster,
            postgres,
            fleet,
            proxy,
            findings,
        )
        self._relays = relays  # by machine
        self._programs = programs
        self._observer = observer
        self._garbling = 0
        self._rng = random.Random(seed)
        self._roles: dict[str, Machine] = {}  # as last known
        self._lanes = defaultdict[str, asyncio.Lock](asyncio.Lock)  # undoing a fault can outlast its turn

    async def run(self, schedule: Sequence[Fault]) -> None:
        self._roles = await self._cluster.until_whole()
        async with asyncio.TaskGroup() as tasks:
            for fault in schedule:
                tasks.create_task(self._in_its_time(fault))

    async def _in_its_time(self, fault: Fault) -> None:
        if fault.kind in self._findings.not_injected:
            return
        await asyncio.sleep(fault.at_s)
        async with self._lanes[_lane(fault.kind)]:
            with self._garbled(fault.kind):
                async with self._broken(fault):
                    self._findings.counts["faults"] += 1
                    self._observer.alarms.began(fault.kind, time.monotonic())
                    await asyncio.sleep(fault.for_s)
                    self._observer.alarms.ended(fault.kind, time.monotonic())

    @contextmanager
    def _garbled(self, kind: Kind) -> Iterator[None]:
        """Tells the observer while messages may be lost or late."""
        if kind not in _GARBLING:
            yield
            return
        self._garbling += 1
        self._observer.garbled_until = math.inf
        yield
        self._garbling -= 1
        if not self._garbling:
            self._observer.garbled_until = time.monotonic() + _GARBLED_AFTER_S

    @asynccontextmanager
    async def _broken(self, fault: Fault) -> AsyncIterator[None]:
        fleet, proxy, postgres = self._fleet, self._proxy, self._postgres
        match kind := fault.kind:
            case "kill_controller" | "freeze_controller" | "kill_broker" | "freeze_broker":
                machines = await self._machines(fault.role)
                services = [machine.broker if kind.endswith("broker") else machine.controller for machine in machines]
                killed = kind.startswith("kill")
                for service in services:
                    (service.kill if killed else service.freeze)()
                yield
                for service in services:
                    (service.start if killed else service.thaw)()
            case "cut_link" | "stall_link" | "slow_link":
                relays = [self._relays[machine.name] for machine in await self._machines(fault.role)]
                for relay in relays:
                    relay.begin(kind)
                yield
                for relay in relays:
                    relay.active.remove(kind)
            case "full_disk":
                with ExitStack() as disks:
                    for machine in await self._machines(fault.role):
                        disks.enter_context(full(machine.config.parent))
                        self._findings.counts["disks_filled"] += 1
                    yield
            case "second_start":
                await self._start_again(fault.role)
                yield
            case "refused_row":
                await self._add_refused_row()
                yield
            case "cut_homes":
                proxy.refusing = True
                proxy.cut()
                yield
                proxy.refusing = False
            case "kill_database" | "freeze_database" if postgres:
                killed = kind == "kill_database"
                await asyncio.to_thread(postgres.kill if killed else postgres.freeze)
                yield
                await asyncio.to_thread(postgres.start if killed else postgres.thaw)
            case "kill_database" | "freeze_database":
                path = str(self._cluster.engine.url.database)
                with closing(sqlite3.connect(path, timeout=30, check_same_thread=False)) as connection:
                    await asyncio.to_thread(connection.execute, "BEGIN IMMEDIATE")
                    yield
            case "delay" | "drop" | "duplicate" | "lower_epoch":
                proxy.active.add(kind)
                yield
                proxy.active.remove(kind)
            case "agent_clock" | "controller_clock":
                folder = (
                    self._cluster.folder if kind == "agent_clock" else (await self._machine(fault.role)).config.parent
                )
                set_offset(folder, 3600 * fault.hours)
                yield
                set_offset(folder, 0)
            case "reconnect":
                await _wait_for(lambda: 2 * proxy.connected() > len(fleet.homes))
                proxy.cut()
                yield
            case "delay_past_lease":
                unguarded = [row for row in range(len(fleet.homes)) if row not in fleet.with_watchdog]
                await asyncio.gather(*map(self._starve, unguarded))
                yield
            case "kill_agent":
                await self._kill_agent(self._rng.choice(fleet.with_watchdog))
                yield

    async def _machine(self, role: str) -> Machine:
        self._roles |= await self._cluster.roles()
        return self._roles.get(role, self._cluster.machines[0])

    async def _machines(self, role: str) -> list[Machine]:
        if role == EVERY_MACHINE:
            return self._cluster.machines
        return self._cluster.machines[:2] if role == TWO_MACHINES else [await self._machine(role)]

    async def _start_again(self, role: str) -> None:
        """Only beside a controller that answers: one that is still starting might rightly lose the race."""
        deadline = time.monotonic() + 3 * _WAIT_S
        while not (running := await self._cluster.roles()):
            if time.monotonic() > deadline:
                return
            await asyncio.sleep(0.2)
        machine = running.get(role) or next(iter(running.values()))
        await start_again(machine.second_controller, self._findings)

    async def _add_refused_row(self) -> None:
        """It gives up: there may be no coordinator just now."""
        deadline = time.monotonic() + _WAIT_S
        while time.monotonic() < deadline:
            if await self._programs.add(REFUSED):
                self._findings.counts["rows_refused"] += 1
                return
            await asyncio.sleep(0.5)

    async def _starve(self, row: int) -> None:
        home = self._fleet.homes[row]
        if home.profile.device_class != "monitor":
            await _wait_for(lambda: self._fleet.devices[row].forced)
            lease_s = LEASE_S if home.profile.device_class == "continuous" else STEPPED_LEASE_S
            for_s = lease_s + allowance_s(home, agent_alive=True) + _OVERRUN_S
            self._proxy.held_until[row] = time.monotonic() + for_s
            await asyncio.sleep(for_s)

    async def _kill_agent(self, row: int) -> None:
        await _wait_for(lambda: self._fleet.devices[row].forced)
        await self._fleet.kill(row)
        await asyncio.sleep(LEASE_S + allowance_s(self._fleet.homes[row], agent_alive=False) + _OVERRUN_S)
        self._fleet.revive(row)


def _lane(kind: Kind) -> str:
    """Faults of one part take turns."""
    action, _, victim = kind.partition("_")
    if kind == "second_start":
        return "controller"
    return victim if action in ("kill", "freeze") else kind


async def _wait_for(worth_it: Callable[[], bool]) -> None:
    """It gives up: a stepped unit that has lost its lease takes no other for a quarter of an hour."""
    deadline = time.monotonic() + _WAIT_S
    while not worth_it() and time.monotonic() < deadline:
        await asyncio.sleep(0.05)
