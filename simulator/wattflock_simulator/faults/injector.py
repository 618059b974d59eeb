"""Carries out a schedule, and undoes each fault when its time is up."""

import asyncio
import random
import sqlite3
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, closing

from wattflock_simulator.cluster.local_cluster import LocalCluster, Machine
from wattflock_simulator.cluster.postgres import Postgres

from .clocks import set_offset
from .findings import Findings
from .fleet import LEASE_S, STEPPED_LEASE_S, CampaignFleet
from .leases import allowance_s
from .proxy import Proxy
from .schedule import Fault

_OVERRUN_S = 1.0  # beyond the allowance, so that a lease that nothing ends is seen
_WAIT_S = 5.0


class FaultInjector:
    """If it is cancelled it undoes nothing: the cluster and PostgreSQL kill their processes, frozen or not."""

    def __init__(
        self,
        cluster: LocalCluster,
        postgres: Postgres | None,
        fleet: CampaignFleet,
        proxy: Proxy,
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
        self._rng = random.Random(seed)
        self._roles: dict[str, Machine] = {}  # as last known
        self._lanes = defaultdict[str, asyncio.Lock](asyncio.Lock)  # undoing a fault can outlast its turn

    async def run(self, schedule: Sequence[Fault]) -> None:
        self._roles = await self._cluster.until_whole()
        async with asyncio.TaskGroup() as tasks:
            for fault in schedule:
                tasks.create_task(self._in_its_time(fault))

    async def _in_its_time(self, fault: Fault) -> None:
        await asyncio.sleep(fault.at_s)
        action, _, victim = fault.kind.partition("_")
        async with self._lanes[victim if action in ("kill", "freeze") else fault.kind], self._broken(fault):
            self._findings.counts["faults"] += 1
            await asyncio.sleep(fault.for_s)

    @asynccontextmanager
    async def _broken(self, fault: Fault) -> AsyncIterator[None]:
        fleet, proxy, postgres = self._fleet, self._proxy, self._postgres
        match kind := fault.kind:
            case "kill_controller" | "freeze_controller" | "kill_broker" | "freeze_broker":
                machine = await self._machine(fault.role)
                service = machine.broker if kind.endswith("broker") else machine.controller
                do, undo = (service.kill, service.start) if kind.startswith("kill") else (service.freeze, service.thaw)
                do()
                yield
                undo()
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


async def _wait_for(worth_it: Callable[[], bool]) -> None:
    """It gives up: a stepped unit that has lost its lease takes no other for a quarter of an hour."""
    deadline = time.monotonic() + _WAIT_S
    while not worth_it() and time.monotonic() < deadline:
        await asyncio.sleep(0.05)
