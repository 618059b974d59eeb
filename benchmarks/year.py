"""A virtual year of one controller with 100 units. It exits with 1 if the memory or the cycle's time grows.

The coordinator, the inbox, the writer, SQLite, the registry, the certificate service, the alarms, the notices, the
settlement and the roll-up are real. The agents, the link and the clock are not: see year_agents.py. One cycle runs at
the start of each hour and twenty at noon, and the clock skips the rest of the hour.
"""

import argparse
import asyncio
import gc
import json
import logging
import math
import random
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, closing
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
from sqlalchemy import Engine, Text, cast, func, select
from year_agents import HOUR_S, MemoryLink, VirtualClock, YearAgent

from wattflock_controller.accounts.agreements import load_agreements
from wattflock_controller.accounts.settlement import Terms
from wattflock_controller.cluster.seats import COORDINATOR, SeatAssignment
from wattflock_controller.feeds import Series
from wattflock_controller.foundation.clock import utc_now
from wattflock_controller.foundation.worker_pool import WorkerPool
from wattflock_controller.grid.topology import load_topology
from wattflock_controller.health.brokers import BrokerCheck
from wattflock_controller.health.watch import HealthWatch
from wattflock_controller.identity import registry
from wattflock_controller.identity.certificate_service import CertificateService
from wattflock_controller.identity.members import SIGNAL, Ratings
from wattflock_controller.operations.notifier import Notifier
from wattflock_controller.runtime.config import ControllerConfig
from wattflock_controller.runtime.controller import SharedResources
from wattflock_controller.runtime.coordinator import Coordinator
from wattflock_controller.runtime.notices import NoticeSender
from wattflock_controller.services.programs import Plan
from wattflock_controller.store import schema
from wattflock_controller.store.database import open_database
from wattflock_controller.store.metered_energy import read_unit
from wattflock_controller.store.queries import Stored, load
from wattflock_controller.store.settlements import settle_stored
from wattflock_controller.store.writer import Writer
from wattflock_protocols import Signal
from wattflock_protocols.topics import SIGNAL_TOPIC, Address
from wattflock_simulator.physics.homes import random_homes

START = datetime(2025, 1, 1, tzinfo=UTC)
UNITS = 100
HOMES = {Address(f"street-{n % 5}", f"home-{n}"): home for n, home in enumerate(random_homes(UNITS, 1))}
NOON, CYCLES_AT_NOON = 12, 20
DAILY_SERVICES: dict[int, dict[str, Any]] = {  # by the hour at which each begins
    2: {"kind": "fixed", "power_w": 600.0 * UNITS},
    NOON: {"kind": "regulation", "up_w": 500.0 * UNITS, "down_w": 500.0 * UNITS},
    16: {"kind": "peak", "threshold_w": 300.0 * UNITS},
    19: {"kind": "fixed", "power_w": -400.0 * UNITS},
}
SILENT_HOURS = range(8, 11)  # for one unit each day, which raises an alarm and sends its intervals late
SETTLED_ON_DAY = 3
ROLL_UP_AFTER_DAYS = 35
# By then history is being thinned, and each list with a limit is full, apart from the 36 statements of a notice.
WARM_UP_DAYS = 65
COMPARED_DAYS = 30
MOST_MORE_MB, MOST_MORE_OBJECTS, MOST_SLOWER = 5.0, 5000, 1.15


class Day(NamedTuple):
    memory_mb: float
    objects: float  # Python's allocated blocks, which show a leak long before the memory does
    cycle_ms: float  # of processor time: the median of the noon's cycles, with the reading of the reports
    relative_cycle: float  # as a multiple of a new coordinator's. NaN on a day that is not compared
    database_mb: float


class Fleet:
    """A coordinator and its agents."""

    def __init__(self, resources: SharedResources, stored: Stored) -> None:
        self.link = MemoryLink()
        self.resources = replace(resources, mqtt=self.link)
        self.coordinator = Coordinator(self.resources, SeatAssignment(COORDINATOR, 1, stored))
        self.agents = [YearAgent(address, home, self.link) for address, home in HOMES.items()]

    def connect(self) -> None:
        for agent in self.agents:
            self.link.receive(agent.address.topic("info"), agent.info().encode(), True)

    def add_programs(self, midnight: datetime) -> None:
        for hour, service in DAILY_SERVICES.items():
            start = midnight + timedelta(hours=hour)
            plan = {"name": service["kind"], "service": service, "start": start, "end": start + timedelta(hours=2)}
            if plan["end"] > utc_now():
                self.coordinator.operator_state.add_program(Plan.model_validate(plan), "benchmark", None)

    def cycle(self, silent: YearAgent | None = None) -> float:
        """Returns the controller's processor time, for the reports and the cycle."""
        for agent in self.agents:
            if agent is not silent:
                agent.poll(time.time())
        signal = Signal(value=0.5 * math.sin(time.time() / 10)).encode()
        began = time.thread_time()
        self.link.receive(SIGNAL_TOPIC, signal, False)
        self.link.deliver_to_controller()
        self.coordinator.cycle(time.monotonic())
        took_s = time.thread_time() - began
        self.link.deliver_to_agents()
        return took_s


def settle_month(config: ControllerConfig, start: datetime) -> bool:
    """In another process, as `wattflock settle` is. Returns whether it made a new revision."""
    end = (start + timedelta(days=32)).replace(day=1)
    hours = np.arange((end - start) // timedelta(hours=1), dtype=np.float64)
    columns = start.timestamp() + HOUR_S * hours, np.full(len(hours), float(HOUR_S)), 30 + 5 * (hours % 24)
    energy = Series("made up", "plain table", "price", "price", "USD/MWh", *columns)
    regulation = replace(energy, unit="USD/MW")
    agreements = load_agreements(config.owners)
    terms = Terms(start, end, 0.5, "contribution", energy, regulation, mileage_ratio=1.0, agreements=agreements)
    engine = open_database(None, config.data_dir)
    try:
        return settle_stored(engine, terms, "benchmark")[1]
    finally:
        engine.dispose()


class Year:
    def __init__(self, config: ControllerConfig, engine: Engine, clock: VirtualClock, stack: ExitStack) -> None:
        assert config.fleet is not None
        self.config, self.engine, self.clock = config, engine, clock
        self.writer = Writer(engine)
        self.workers = stack.enter_context(closing(WorkerPool()))
        self.certificates = CertificateService(engine, config.fleet, config.data_dir, found=True)
        notifier = Notifier(config.notifications, partial(self.writer.put, schema.state))
        no_brokers = BrokerCheck([], self.certificates, None)
        health = HealthWatch(config.health, config.data_dir, engine, no_brokers, self.certificates, None)
        resources = SharedResources(
            config,
            {},
            load_topology(config.grid),
            load_agreements(config.owners),
            MemoryLink(),
            self.writer,
            self.workers,
            self.certificates,
            None,
            notifier,
            health,
        )
        self.fleet = Fleet(resources, load(engine, time.time()))
        self.agents = self.fleet.agents
        self.notices = NoticeSender(self.fleet.resources, engine)
        self.cycles = 0
        self._enrol()
        stack.enter_context(self.writer.running())
        stack.enter_context(self.fleet.coordinator.active())
        self.fleet.connect()

    def _enrol(self) -> None:
        members = {
            str(address): Ratings._make([*(getattr(home, name) for name in schema.RATINGS), 30_000])
            for address, home in HOMES.items()
        }
        feed = YearAgent(Address("market", "feed"), self.agents[0].home, MemoryLink())  # only for its key
        with registry.enrolling(self.engine, {**members, SIGNAL: None}, START + timedelta(1), "benchmark") as secrets:
            pass
        for agent, secret in zip([*self.agents, feed], secrets.values(), strict=True):
            agent.renew(self.certificates, secret)
        self.certificates.sync()

    async def day(self, number: int, *, compared: bool) -> Day:
        midnight = START + timedelta(number)
        coordinator = self.fleet.coordinator
        self.clock.jump_to(midnight.timestamp())
        self.fleet.add_programs(midnight)
        for agent in self.agents:
            agent.renew(self.certificates)
        for hour in range(24):
            self.clock.jump_to(midnight.timestamp() + hour * HOUR_S)
            self.certificates.sync()
            if hour == NOON:
                cycle_ms, relative = await self._noon(midnight, compared=compared)
            else:
                await self._next_cycle()
                self.fleet.cycle(self.agents[number % UNITS] if hour in SILENT_HOURS else None)
            if hour % 6 == 0:
                await self.notices.send_round(coordinator)
            await self._stored()
        if number % 2:
            for alarm in coordinator.operator_state.alarms():
                coordinator.operator_state.acknowledge(alarm.id, "benchmark")
        if midnight.day == SETTLED_ON_DAY and (month := midnight - timedelta(SETTLED_ON_DAY)) > START:
            await self.settle(month.replace(day=1))
        gc.collect()
        database_mb = (self.config.data_dir / "wattflock.db").stat().st_size / 1e6
        return Day(psutil.Process().memory_info().rss / 1e6, sys.getallocatedblocks(), cycle_ms, relative, database_mb)

    async def _noon(self, midnight: datetime, *, compared: bool) -> tuple[float, float]:
        """On a shared machine even processor time varies twofold, so a new coordinator cycles in turn with the old."""
        fleets = [self.fleet]
        if compared:
            fleets.append(new := Fleet(replace(self.fleet.resources, writer=Writer(self.engine)), Stored()))
            new.connect()  # its writer never runs, so it stores nothing
            new.add_programs(midnight)
        took_s = np.full((CYCLES_AT_NOON, 2), np.nan)
        for number in range(CYCLES_AT_NOON):
            await self._next_cycle()
            for which in random.sample(range(len(fleets)), len(fleets)):
                took_s[number, which] = fleets[which].cycle()
        old_s, new_s = took_s.T
        return 1000 * float(np.median(old_s)), float(np.median(old_s / new_s))

    async def _next_cycle(self) -> None:
        self.clock.jump_to(time.time() + self.config.dispatch.cycle_s)
        await asyncio.wrap_future(self.writer.flushed())  # or the writer would seem to have hung since the jump
        self.cycles += 1

    async def _stored(self) -> None:
        """Twice, because a flush does not wait for the energy and the history of its own round."""
        for _ in range(2):
            await asyncio.wrap_future(self.writer.flushed())
        self.fleet.link.deliver_to_agents()

    async def settle(self, month: datetime) -> bool:
        return await asyncio.wrap_future(self.workers.submit(partial(settle_month, self.config, month)))


def growth(first: Day, last: Day) -> dict[str, bool]:
    return {
        "the memory grew": last.memory_mb > first.memory_mb + MOST_MORE_MB,
        "the number of objects grew": last.objects > first.objects + MOST_MORE_OBJECTS,
        "the cycle became slower": last.relative_cycle > first.relative_cycle * MOST_SLOWER,
    }


async def records(year: Year) -> tuple[dict[str, Any], dict[str, bool]]:
    """What the year left in the database, and what shows that a part did not do its work."""
    with year.engine.connect() as connection:
        count = select(func.count())
        rows = {name: connection.scalar(count.select_from(table)) for name, table in schema.metadata.tables.items()}
        alarms = Counter(connection.scalars(select(schema.alarms.c.kind)))
        statements = connection.scalar(select(func.sum(func.length(cast(schema.settlements.c.settlement, Text))))) or 0
        delivered_wh = connection.scalar(select(func.sum(func.abs(schema.program_history.c.delivered_wh))))
    span_ms = schema.to_ms(START.timestamp()), schema.to_ms(utc_now().timestamp())
    with year.engine.connect() as connection:
        stored = sum(len(read_unit(connection, str(agent.address), *span_ms)) for agent in year.agents)
    figures = {
        "cycles": year.cycles,
        "renewals": sum(agent.certificates - 1 for agent in year.agents),
        "intervals": stored,
        "alarms": alarms,
        "statement_bytes": round(statements / UNITS / (rows["settlements"] or 1)),
        "rows": rows,
    }
    return figures, {
        "intervals were lost or counted twice": stored != sum(agent.intervals for agent in year.agents),
        "a certificate was never renewed": any(agent.certificates < 2 for agent in year.agents),
        "the programs delivered nothing": not delivered_wh,
        "nothing was rolled up": bool(year.config.database.roll_up_after_days) and not rows["interval_blocks"],
        "messages were dropped": bool(year.fleet.coordinator.dropped),
        "the silent units raised no alarm": not alarms["offline"],
        "the database or a program failed": bool(alarms["database"] or alarms["program_failed"]),
        "settling January again gave another result": await year.settle(START),
    }


async def run(days: int, roll_up_after_days: int | None) -> bool:
    clock = VirtualClock(START)
    with ExitStack() as stack:
        config = ControllerConfig.model_validate(
            {
                "data_dir": Path(stack.enter_context(tempfile.TemporaryDirectory())),
                "fleet": {"host": "localhost"},
                "database": {"roll_up_after_days": roll_up_after_days},
                "owners": {"tariff": "net-billing", "wear_cost_per_mwh": 20},
            }
        )
        engine = open_database(None, config.data_dir)
        stack.callback(engine.dispose)
        year = Year(config, engine, clock, stack)
        measured = np.zeros((days, len(Day._fields)))  # made now, so that it does not grow
        windows = range(WARM_UP_DAYS, WARM_UP_DAYS + COMPARED_DAYS), range(days - COMPARED_DAYS, days)
        for number in range(days):
            measured[number] = day = await year.day(number, compared=any(number in window for window in windows))
            if number % 10 == 0:
                print(f"day {number}:", *(f"{k} {v:.2f}" for k, v in day._asdict().items()), file=sys.stderr)
        figures, failures = await records(year)
        processes = [psutil.Process(), *psutil.Process().children()]
        cpu_s = sum(sum(process.cpu_times()[:2]) for process in processes)
    first, last = (Day(*np.median(measured[window], axis=0).round(2).tolist()) for window in windows)
    failed = [what for what, happened in (growth(first, last) | failures).items() if happened]
    figures |= {"first": first._asdict(), "last": last._asdict(), "cpu_s": round(cpu_s), "failed": failed}
    print(json.dumps(figures, indent=2))
    return not failed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=365)
    parser.add_argument("--no-roll-up", action="store_true")
    options = parser.parse_args()
    if options.days < (fewest := WARM_UP_DAYS + 2 * COMPARED_DAYS):
        parser.error(f"--days: at least {fewest} are needed to see any growth")
    logging.basicConfig(level=logging.ERROR)
    random.seed(1)
    sys.exit(not asyncio.run(run(options.days, None if options.no_roll_up else ROLL_UP_AFTER_DAYS)))


if __name__ == "__main__":
    main()
