"""The controller's cycle with real agents on simulated devices, on a virtual clock."""

import asyncio

from tests.support.household import now
from wattflock_controller.dispatch.dispatcher import Dispatcher
from wattflock_controller.dispatch.settings import Dispatch
from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.telemetry.inbox import Inbox
from wattflock_protocols.topics import Address


class Street:
    """Every message goes through `arrives`, which a test may replace to lose some."""

    def __init__(self, homes, cycle_s, **settings):
        self.homes, self.settings = homes, Dispatch(cycle_s=cycle_s, **settings)
        self.inbox, self.table, self.dispatcher = Inbox(), FleetTable(), Dispatcher(self.settings)
        self.offline = set()
        self.arrives = lambda row, _message: row not in self.offline
        self._seq = 0

    async def start(self, after_s=20):
        for row, home in enumerate(self.homes):
            home.on_report = lambda report, row=row: self.arrives(row, report) and self._hear(row, report)
            self.inbox.take_info(Address("g", str(row)), (await home.start()).agent.info)
        await asyncio.sleep(after_s)
        self.inbox.flush(self.table)
        return self

    async def cycle(self, target):
        """The power delivered by the end of it."""
        self.inbox.flush(self.table)
        orders = self.dispatcher.setpoints(self.table, target, now())
        self.dispatcher.commit(self.table, orders, now())
        self._seq += 1
        for unit, setpoint in self.inbox.setpoints(orders, epoch=1, seq=self._seq):
            if self.arrives(unit.row, setpoint):
                self.homes[unit.row].agent.receive(setpoint.encode())
        await asyncio.sleep(self.settings.cycle_s)
        return sum(home.power_w * (home.device.forced and home.device.grid_present) for home in self.homes)

    def _hear(self, row, report):
        self.inbox.take_telemetry(Address("g", str(row)), report.encode(), now())
