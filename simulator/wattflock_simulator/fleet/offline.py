"""The controller's cycle against the physics, on a virtual clock with no sockets."""

import numpy as np

from wattflock_agent.safety.guard import SOC_MARGIN, STALE_AFTER_POLLS
from wattflock_controller.dispatch.dispatcher import Dispatcher
from wattflock_controller.dispatch.fleet import effective_capacity_wh
from wattflock_controller.dispatch.settings import Dispatch
from wattflock_controller.dispatch.table import FleetTable, Reports
from wattflock_controller.dispatch.target import Target
from wattflock_controller.foundation.arrays import Flags, Floats
from wattflock_protocols import Info
from wattflock_protocols.profile import Timing
from wattflock_simulator.physics.batteries import Physics
from wattflock_simulator.physics.homes import Home

_EVERY = slice(None)


class OfflineFleet:
    """Continuous units whose agents are columns too. Each polls half-way through a cycle, as on average."""

    def __init__(self, homes: list[Home], settings: Dispatch, seed: int = 0) -> None:
        self.physics = Physics(homes, 0.0, seed)
        self.table = FleetTable()
        self.connected: Flags = np.ones(len(homes), dtype=bool)
        self._settings = settings
        self._dispatcher = Dispatcher(settings)
        self._in_force_w = np.full(len(homes), np.nan)
        horizon_h = (STALE_AFTER_POLLS * settings.cycle_s + Timing().settle_s) / 3600
        self._charge_w_per_soc = effective_capacity_wh(self.physics.fleet, True) / horizon_h
        self._discharge_w_per_soc = effective_capacity_wh(self.physics.fleet, False) / horizon_h
        self.table.describe({row: _info(home, settings.cycle_s) for row, home in enumerate(homes)})
        self._report()

    def cycle(self, target: Target) -> None:
        """Send setpoints now, and run on to the next cycle."""
        physics, table, now = self.physics, self.table, self.physics.now
        setpoints = self._dispatcher.setpoints(table, target, now)
        self._dispatcher.commit(table, setpoints, now)
        rows = setpoints.rows[self.connected[setpoints.rows]]
        self._in_force_w[rows] = table.sent_w[rows]
        released = np.isnan(self._in_force_w)
        physics.forced_until[rows] = table.lease_until[rows]
        physics.forced_until[released] = -np.inf
        physics.command_w = np.where(released, 0.0, self._in_force_w)
        physics.obey()
        physics.advance(now + self._settings.cycle_s / 2)
        self._report()
        physics.advance(now + self._settings.cycle_s)

    def _report(self) -> None:
        physics = self.physics
        soc = physics.read_soc(_EVERY)
        self._in_force_w[physics.forced_until <= physics.now] = np.nan
        reports = Reports(
            np.full(len(soc), physics.now),
            soc,
            physics.read_power_w(_EVERY),
            *self._available_w(soc),
            physics.grid_present,
            self._in_force_w,
        )
        if self.connected.all():
            self.table.record(_EVERY, reports)
        else:
            rows = np.flatnonzero(self.connected)
            self.table.record(rows, Reports._make(column[rows] for column in reports))

    def _available_w(self, soc: Floats) -> tuple[Floats, Floats]:
        """The guard's offer, for all units at once. The table caps it at the ratings."""
        fleet = self.physics.fleet
        return (
            np.maximum(fleet.soc_max - SOC_MARGIN - soc, 0.0) * self._charge_w_per_soc,
            np.maximum(soc - SOC_MARGIN - fleet.soc_min, 0.0) * self._discharge_w_per_soc,
        )


def _info(home: Home, poll_s: float) -> Info:
    ratings = {name: value for name, value in vars(home).items() if name in Info.model_fields}
    if home.backup_soc is None:  # it keeps hardly more than its reserve, which a real agent's baseline would show
        del ratings["mode"]
    return Info(**ratings, poll_s=poll_s, max_lease_s=3600)
