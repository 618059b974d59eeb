"""Hand-made messages, and a fleet table fed with them."""

import math
import pickle
from concurrent.futures import Future

from wattflock_controller.dispatch.cycle import decide
from wattflock_controller.dispatch.settings import Dispatch
from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.telemetry.inbox import Inbox
from wattflock_protocols import Info, InForce, Telemetry
from wattflock_protocols.topics import Address


def info(**changes):
    return Info(**{"capacity_wh": 10_000, "max_charge_w": 5000, "max_discharge_w": 5000} | changes)


def telemetry(**changes):
    usual = {"boot_id": "a", "seq": 1, "soc": 0.5, "power_w": 0, "available_charge_w": 5000}
    return Telemetry(**usual | {"available_discharge_w": 5000} | changes)


class AtOnce:
    """A worker pool that needs no waiting for. Jobs and results must still survive the trip to another process."""

    broken = False

    def submit(self, job):
        future = Future()
        try:
            if self.broken:
                raise MemoryError
            future.set_result(pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(job))())))
        except Exception as error:
            future.set_exception(error)
        return future


class Reporting:
    """Identical units that, unless told otherwise, report having obeyed their last setpoint."""

    def __init__(self, units):
        self.table, self.inbox = FleetTable(), Inbox()
        self._seq = 0
        for unit in range(units):
            self.describe(unit)

    def describe(self, unit, **changes):
        self.inbox.take_info(Address("g", str(unit)), info(**changes))
        self.inbox.flush(self.table)

    def report(self, unit, now, **changes):
        self._seq += 1
        if not math.isnan(sent_w := float(self.table.sent_w[unit])):
            remaining_s = max(float(self.table.lease_until[unit]) - now, 0.0)
            in_force = InForce(power_w=sent_w, epoch=0, seq=0, remaining_s=remaining_s)
            changes = {"power_w": sent_w, "setpoint": in_force} | changes
        self.inbox.take_telemetry(Address("g", str(unit)), telemetry(seq=self._seq, **changes).encode(), now)
        self.inbox.flush(self.table)

    def step(self, target, now):
        setpoints = decide(self.table, target, now, Dispatch())
        self.table.commit(setpoints, now)
        return dict(zip(setpoints.rows.tolist(), setpoints.power_w.tolist(), strict=True))
