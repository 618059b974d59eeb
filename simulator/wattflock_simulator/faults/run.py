"""One seed: start a cluster, load it, break it, heal it, and audit it."""

import asyncio
import signal
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AsyncExitStack, suppress
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any

from sqlalchemy import func, select

from wattflock_agent.network.identity import Identity
from wattflock_controller.foundation.processes import in_task
from wattflock_controller.store import schema
from wattflock_protocols.broker import Broker
from wattflock_simulator.cluster.local_cluster import LocalCluster, Machine
from wattflock_simulator.cluster.postgres import Postgres

from .clocks import clock_of, set_offset, true_time
from .controller_process import PROGRAM, set_relay
from .energy import Entry, stored
from .findings import Findings
from .fleet import CYCLE_S, LEASE_S, STEPPED_LEASE_S, CampaignFleet
from .injector import FaultInjector
from .load import Wave
from .observer import Observer
from .proxy import Proxy
from .relay import Relay
from .rows import LATER, REFUSED, Programs, refuse_rows
from .schedule import Fault

_SEAT_LEASE_S = 1.5
_FIRST_RELAY_PORT = 8890
_AFTER_OUTAGE_S = 90.0  # brokers may first have to be found broken, be restarted, and elect a leader
_PATIENCE_S = 45.0  # for each wait. An agent's longest pause between connections is 15 s
_STARTED = "the control room is at", "Server is ready"


class CampaignRun:
    def __init__(self, folder: Path, postgres: Postgres | None, seed: int, units: int) -> None:
        self.findings = Findings()
        self._fleet = fleet = CampaignFleet(units, seed, folder / "pis")
        topology = folder / "topology.csv"
        topology.write_text(fleet.topology_csv(), encoding="utf-8")
        tables: dict[str, dict[str, Any]] = {
            "dispatch": {"cycle_s": CYCLE_S, "lease_s": LEASE_S, "stepped_lease_s": STEPPED_LEASE_S},
            "grid": {"topology": str(topology)},
        }
        tables |= {"cluster": {"lease_s": _SEAT_LEASE_S}} if postgres else {}
        self._cluster = LocalCluster(folder, postgres.new_database() if postgres else None, tables, PROGRAM)
        self._restarts = Counter[str]()  # of each machine's broker, by its controller
        self._programs = Programs(self._cluster)
        self._observer = Observer(self._fleet, self.findings)
        self._postgres, self._seed = postgres, seed

    async def run(self, schedule: Sequence[Fault], outage: Sequence[Fault]) -> None:
        """The `outage` comes when the fleet has recovered from the `schedule`, so that only one part is broken."""
        cluster, fleet, findings = self._cluster, self._fleet, self.findings
        identities = cluster.enroll(dict(zip(fleet.names, fleet.homes, strict=True)))
        tls = {":".join(at): Identity.load(path).tls() for at, path in zip(fleet.addresses, identities, strict=True)}
        proxy = Proxy(tls, self._seed, self._observer.saw)
        for folder in (cluster.folder, *(machine.config.parent for machine in cluster.machines)):
            set_offset(folder, 0)
        refuse_rows(cluster.engine)
        brokers = [Broker(machine.host, machine.mqtt_port) for machine in cluster.machines]
        relays: dict[str, Relay] = {}
        async with AsyncExitStack() as stack:
            stack.enter_context(clock_of(cluster.folder))
            for port, machine in enumerate(cluster.machines, _FIRST_RELAY_PORT):
                relays[machine.name] = Relay(port, findings.counts)
                set_relay(machine.config.parent, machine.mqtt_port, port)
                await stack.enter_async_context(relays[machine.name].serving(brokers))
            await stack.enter_async_context(cluster.running())
            fleet.brokers = await stack.enter_async_context(proxy.serving(brokers))
            await stack.enter_async_context(fleet.running(identities, fleet.numbers, stepped=self._observer.step))
            await stack.enter_async_context(in_task(self._supervise()))
            if wave := await self._load(schedule, outage):
                seats_taken = await asyncio.to_thread(self._seats_taken)
                self._observer.began = time.monotonic()
                self._observer.wave = deepcopy(wave)
                await stack.enter_async_context(in_task(self._watch_alarms()))
                parts = cluster, self._postgres, fleet, proxy, relays, self._programs, self._observer
                injector = FaultInjector(*parts, findings, self._seed)
                await injector.run(schedule)
                recovered = await self._recover(wave, _PATIENCE_S)
                await self._check_later_rows()
                if recovered and outage and outage[0].kind not in findings.not_injected:
                    await injector.run(outage)
                    await self._recover(wave, _AFTER_OUTAGE_S)
                await self._drain()
                findings.counts["takeovers"] += await asyncio.to_thread(self._seats_taken) - seats_taken
            self._check_agents()
        findings.counts.update(proxy.counts)

    async def _load(self, schedule: Sequence[Fault], outage: Sequence[Fault]) -> Wave | None:
        fleet, waves, refusal = self._fleet, list[Wave](), "not every unit was heard"
        duration_s = sum(max((f.at_s + f.for_s for f in faults), default=0.0) for faults in (schedule, outage))

        async def begun() -> bool:
            nonlocal refusal
            try:
                units = (await self._cluster.call("GET", "status"))["units"]
                if not waves and units["with_owner"] + units["monitor"] == len(fleet.homes):
                    wave = Wave(fleet.swing_w, true_time())
                    await self._cluster.call("POST", "programs", wave.program(duration_s, (f.hours for f in schedule)))
                    waves.append(wave)
                    refusal = "it took no setpoints"
            except OSError as error:
                refusal = str(error)
            return bool(waves) and self._all_forced()

        if await _within_patience(begun, 0.3):
            return waves[0]
        self.findings.violate("tracking", "the fleet", f"it did not start, before any fault: {refusal}")
        return None

    async def _recover(self, wave: Wave, patience_s: float) -> bool:
        healed_at, physics = time.monotonic(), self._fleet.physics

        async def tracking() -> bool:
            return wave.followed(physics.delivered_w(), true_time()) and self._all_forced()

        if not await _within_patience(tracking, 0.05, patience_s):
            idle = [
                name for name, device in zip(self._fleet.names, self._fleet.devices, strict=True) if not device.forced
            ]
            detail = f"it did not track within {patience_s:g} s of the last fault. With their owners: {', '.join(idle)}"
            self.findings.violate("tracking", "the fleet", detail)
        self.findings.measure("tracking_shown_after_s", time.monotonic() - healed_at)
        try:
            await self._cluster.until_whole(_PATIENCE_S)
        except TimeoutError as error:
            self.findings.violate("tracking", "the cluster", str(error).splitlines()[0])
        return not any(violation.check == "tracking" for violation in self.findings.violations)

    async def _check_later_rows(self) -> None:
        """With no other fault, since a coordinator that is killed loses the rows that it has not yet stored."""
        programs, findings = self._programs, self.findings

        async def is_stored() -> bool:
            return LATER in await asyncio.to_thread(programs.stored)

        async def is_shown() -> bool:
            return "rejected_rows" in await self._standing_alarms()

        for name in (REFUSED, LATER):
            if not await _within_patience(partial(programs.add, name), 0.5):
                findings.violate("rows", "the coordinator", f"it did not take the program {name}")
                return
        findings.counts["rows_refused"] += 1
        if not await _within_patience(is_stored, 0.2):
            findings.violate("rows", "the database", "it lacks the program that came after a refused one")
        elif not await _within_patience(is_shown, 0.2):
            findings.violate("rows", "the control room", "no alarm says that a row was refused")

    async def _watch_alarms(self) -> None:
        while True:
            standing = await self._standing_alarms()
            self._observer.alarms.step(standing, time.monotonic())
            await asyncio.sleep(1)

    async def _standing_alarms(self) -> set[str]:
        with suppress(OSError):
            alarms = (await self._cluster.call("GET", "status"))["alarms"]
            return {alarm["kind"] for alarm in alarms if alarm["cleared_at"] is None}
        return set()

    async def _drain(self) -> None:
        records = self._observer.records
        due, rows = set(records.entries), list[Entry]()

        async def drained() -> bool:
            rows[:] = await asyncio.to_thread(stored, self._cluster.engine)
            return {entry[:3] for entry in due} <= {row[:3] for row in rows}

        await _within_patience(drained, 0.3)
        records.audit(due, rows)

    async def _supervise(self) -> None:
        """As systemd does. A controller may fail to start while the database is away, but none may die by itself."""
        while True:
            await asyncio.sleep(0.5)
            for machine in self._cluster.machines:
                for service in (machine.controller, machine.broker):
                    if service.process and (code := service.process.poll()) is not None:
                        output = service.output()
                        if service is machine.broker and self._was_restarted(machine, code):
                            self.findings.counts["brokers_restarted_by_controllers"] += 1
                        elif any(line in output for line in _STARTED):
                            detail = f"it exited with {code}: {output.strip().splitlines()[-1]}"
                            self.findings.violate("crash", service.log.stem, detail)
                        self.findings.counts["restarts"] += 1
                        service.start()

    def _was_restarted(self, machine: Machine, code: int) -> bool:
        """Whether the machine's controller ended its broker, to cure it. Each line in its log excuses one end."""
        log = machine.controller.log
        logged = log.read_text(encoding="utf-8", errors="replace").count("restarted the broker") if log.exists() else 0
        excused = code == -signal.SIGKILL and logged > self._restarts[machine.name]
        self._restarts[machine.name] += excused
        return excused

    def _check_agents(self) -> None:
        for name, agent in zip(self._fleet.names, self._fleet.agents, strict=True):
            if agent.done():
                self.findings.violate("crash", name, f"its agent ended: {agent.cancelled() or agent.exception()!r}")

    def _all_forced(self) -> bool:
        """Of the units with room. One near a limit may rightly be left with its owner."""
        return all(self._fleet.devices[row].forced for row in self._fleet.always_usable)

    def _seats_taken(self) -> int:
        with self._cluster.engine.connect() as connection:
            return connection.scalar(select(func.count()).where(schema.audit.c.action.startswith("took seat"))) or 0


async def _within_patience(
    done: Callable[[], Awaitable[bool]], every_s: float, patience_s: float | None = None
) -> bool:
    deadline = time.monotonic() + (patience_s or _PATIENCE_S)
    while not await done():
        if time.monotonic() > deadline:
            return False
        await asyncio.sleep(every_s)
    return True
