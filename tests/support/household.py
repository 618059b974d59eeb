"""The real agent and drivers on a simulated device, joined by a wire with no socket, for a virtual clock."""

import asyncio
from datetime import datetime
from functools import partial

from tests.support.waiting import until
from wattflock_agent.devices.driver import Efficiency
from wattflock_agent.devices.drivers.pi30 import Pi30Driver
from wattflock_agent.devices.drivers.registers import RegisterDriver
from wattflock_agent.devices.drivers.sunspec import SunSpecDriver
from wattflock_agent.loop import Agent
from wattflock_agent.safety.owner import Owner
from wattflock_agent.storage.journal import Journal
from wattflock_protocols import Setpoint
from wattflock_protocols.broker import Broker
from wattflock_simulator.devices import DEVICES
from wattflock_simulator.devices import wire as wires
from wattflock_simulator.devices.base import Faults, RefusalError
from wattflock_simulator.fleet.household import agent_config
from wattflock_simulator.physics.homes import Home

CONTROLLABLE = [name for name in DEVICES if name != "apc-smart-ups"]
STEPPED = ["growatt-spf", "deye-1p", "voltronic-pi30", "voltronic-pi30:max"]


def now():
    return asyncio.get_running_loop().time()


def wall_clock():
    return 1_780_000_200 + now()


def simulated(name, **home):
    return DEVICES[name].alone(Home(device=name, **home), now)


class Wire(wires.Wire):
    """It keeps a log, and calls `around_write` before and after each write."""

    def __init__(self, device, link):
        super().__init__(device, link)
        self.reads, self.writes = [], []
        self.around_write = lambda: None

    async def read(self, table, address, count, unit=None):
        self.reads.append((table, address, count))
        return await super().read(table, address, count, unit)

    async def write(self, address, words, unit=None):
        await self._write((address, list(words)), partial(super().write, address, words, unit))

    async def exchange(self, request):
        send = partial(super().exchange, request)
        return await (send() if request.startswith(b"Q") else self._write(request, send))

    async def _write(self, entry, send):
        self.around_write()
        self.writes.append(entry)
        reply = await send()
        self.around_write()
        return reply


def connect(device, profile=None, efficiency=0.95, tap=None):
    profile = profile or device.home.profile
    wire = Wire(device, profile.link)
    driver = {"registers": RegisterDriver, "sunspec": SunSpecDriver, "pi30": Pi30Driver}[profile.driver]
    link = wire if tap is None else tap.port(wire) if profile.driver == "pi30" else tap.bus(wire)
    return driver(link, profile, Efficiency(efficiency, efficiency)), wire


class Household:
    """With a controller of its own, which answers each report with `wanted_w` unless that is ... (Ellipsis)."""

    def __init__(self, name, journal_path=None, poll_s=None, owner=(), **home):
        self.device = simulated(name, **home)
        self.before = dict(self.device.owner_settings())
        self.driver, self.wire = connect(self.device)
        config = agent_config(self.device.home, "street", "home", Broker("127.0.0.1", 1), "/dev/null", None)
        self.config = config.model_copy(
            update={
                "owner": Owner(**config.owner.model_dump() | dict(owner)),
                "device": config.device.model_copy(update={"poll_s": poll_s}),
            }
        )
        self.journal_path = journal_path
        self.local_time = datetime.fromisoformat("2026-06-01T12:00+05:00")
        self.reports = []
        self.wanted_w = ...
        self.on_report = self._answer
        self.started = lambda agent: None

    async def start(self):
        self.journal = Journal(self.journal_path, now())
        self.journal._db.execute("PRAGMA synchronous = OFF")  # no test cuts the power, and hours of syncs are slow
        nameplate = await self.driver.identify()
        self.agent = Agent(self.config, self.driver, nameplate, self.journal, lambda: self.local_time, wall_clock)
        self.started(self.agent)
        self.task = asyncio.create_task(self.agent.run(self._hear))
        return self

    async def stop(self):
        self.agent.stop()
        await self.task
        self.journal.close()

    async def kill(self):
        self.task.cancel()
        await asyncio.wait([self.task])
        self.journal.close()

    async def holding(self, power_w):
        """Ask for a power, and wait until the agent reports it in force and the battery has settled."""
        self.wanted_w = power_w
        await self.until(lambda: self.reports and self.reports[-1].setpoint and self.device.forced)
        await asyncio.sleep(10)

    async def until(self, condition, timeout_s=120):
        await until(lambda: self.task.done() or condition(), timeout_s, every_s=0.25)
        assert not self.task.done(), self.task.result()

    @property
    def restored(self):
        return self.device.owner_settings() == self.before

    @property
    def power_w(self):
        self.device.sync()
        return self.device.physics.power_w[0]

    def _hear(self, report):
        self.reports.append(report)
        self.on_report(report)

    def _answer(self, report):
        if self.wanted_w is not ...:
            ttl_s = 1800 if self.agent.info.device_class == "stepped" else max(10, 3 * self.agent.info.poll_s)
            self.agent.receive(
                Setpoint(
                    power_w=self.wanted_w,
                    ttl_s=ttl_s,
                    epoch=1,
                    seq=report.seq,
                    boot_id=report.boot_id,
                    answers=report.seq,
                ).encode()
            )


class Words:
    """A device that is nothing but literal register words. Any other address is refused."""

    def __init__(self, holding=(), inputs=(), units=()):
        self.tables = {3: dict(holding), 4: dict(inputs)}
        self.units = dict(units)  # holding registers under another unit id
        self.faults = Faults()

    def read(self, unit, function, address, count):
        table = self.units.get(unit, self.tables[function])
        if not all(at in table for at in range(address, address + count)):
            raise RefusalError(2)
        return [table[at] for at in range(address, address + count)]

    def write(self, unit, function, address, words):
        self.units.get(unit, self.tables[3]).update(enumerate(words, address))
