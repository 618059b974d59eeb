"""Keeps up with what flows through each node, and with each unit's reserve."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from wattflock_controller.dispatch.limits import GridConstraints
from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.dispatch.tree import Tree
from wattflock_controller.foundation.arrays import Flags, Floats
from wattflock_protocols.topics import Address

from .baseline_profile import BaselineProfile
from .recovery import Recovery, RecoverySettings
from .reserve import Outage, Profiles, ReserveSettings, outage_soc
from .topology import Topology

_RESERVE_EVERY_S = 30.0
_LASTING_CYCLES = 15
_SMOOTHING_CYCLES = 5  # a meter and the units report at different moments, which unsmoothed would make them oscillate


class Loading(NamedTuple):
    """One cycle's, for the operator."""

    topology: Topology
    flow_w: Floats  # through each node, towards the homes
    load_w: Floats  # the same without the batteries
    backup_h: Floats  # of each unit
    outage_now: bool
    overloaded: Flags  # for longer than it takes to answer a step of load


class GridState:
    def __init__(
        self,
        topology: Topology | None = None,
        reserve: ReserveSettings | None = None,
        margin: float = 0.0,
        recovery: Recovery | None = None,
    ) -> None:
        self.topology = topology = topology or Topology.of({})
        self._reserve = reserve or ReserveSettings()
        self.profiles = Profiles()
        self.baselines = BaselineProfile()
        self.recovery = recovery or Recovery(RecoverySettings())
        self.groups: dict[str, int] = {}
        self.tree = Tree(topology.tree.parent, topology.tree.rating_w * (1 - margin))
        self.unseen_w = topology.other_load_w.copy()  # at each node itself
        self._numbers = {name: number for number, name in enumerate(topology.names)}
        self.placed = 0
        self._cycles_over = np.zeros(len(topology.names), np.intp)
        self._reserved_at = -math.inf
        self._outages: Sequence[Outage] = ()
        self._backup_h = np.zeros(0)

    def place(self, table: FleetTable, addresses: Sequence[Address]) -> None:
        """Those of the units that are new."""
        for row, address in enumerate(addresses, self.placed):
            table.node[row] = self.topology.node_of(address)
            table.group[row] = self.groups.setdefault(address.group, len(self.groups))
        self.placed += len(addresses)

    def update(
        self, table: FleetTable, meters_w: Mapping[str, float], outages: Sequence[Outage], now: float, wall_s: float
    ) -> Loading:
        """`meters_w` are the readings since the last cycle. A silent house or meter keeps its last load."""
        if (
            now >= self._reserved_at + _RESERVE_EVERY_S
            or outages is not self._outages
            or len(self._backup_h) != len(table)
        ):
            self.profiles.learn(table, now, wall_s, min(max(now - self._reserved_at, 1.0), 2 * _RESERVE_EVERY_S))
            self.baselines.learn(table, now, wall_s)
            self._reserved_at, self._outages, self._backup_h = now, outages, self.profiles.backup_h(table, wall_s)
            table.reserve_soc = self.reserve_soc(table, wall_s)

        tree, nodes = self.tree, np.arange(len(self.unseen_w))
        homes_w = tree.add_up(table.node, np.nan_to_num(table.net_load_w) * ~(table.power_cut & table.online(now)))
        reported_w = np.nan_to_num(table.power_w) * (table.online(now) & ~table.power_cut)
        batteries_w = tree.add_up(table.node, np.where(np.isnan(table.unconfirmed_w), reported_w, table.unconfirmed_w))
        load_w = homes_w + tree.add_up(nodes, self.unseen_w)
        metered = {self._numbers[name]: power_w for name, power_w in meters_w.items() if name in self._numbers}
        for node in sorted(metered, reverse=True):  # children first
            change_w = (metered[node] - load_w[node] - batteries_w[node]) / _SMOOTHING_CYCLES
            self.unseen_w[node] += change_w
            load_w[tree.paths[node]] += change_w
        outage_now = any(outage.start.timestamp() <= wall_s < outage.end.timestamp() for outage in outages)
        flow_w = load_w + batteries_w
        self._cycles_over = (self._cycles_over + 1) * (np.abs(flow_w) > self.topology.tree.rating_w)
        return Loading(self.topology, flow_w, load_w, self._backup_h, outage_now, self._cycles_over > _LASTING_CYCLES)

    def reserve_soc(self, table: FleetTable, wall_s: float) -> Floats:
        usual, outage = (
            self._reserve.soc_at(table, self.profiles, wall_s),
            outage_soc(table, self._outages, self.groups, wall_s),
        )
        return np.minimum(np.maximum(usual, outage), table.soc_max)

    def constraints(
        self, table: FleetTable, loading: Loading, now: float, *, program_runs: bool
    ) -> GridConstraints | None:
        """None if there is nothing to hold."""
        waiting_w = self.recovery.most_charge_w(table, now, program_runs=program_runs)
        at_stake = len(self.unseen_w) > 1 or (table.reserve_soc > table.soc_min).any() or table.for_grid.any()
        return GridConstraints(self.tree, loading.load_w, waiting_w) if at_stake or waiting_w is not None else None
