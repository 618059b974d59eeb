"""Keeps up with what flows through each node, and with each unit's reserve."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from wattflock_controller.dispatch.limits import GridConstraints
from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.dispatch.tree import Tree
from wattflock_controller.foundation.arrays import Flags, Floats
from wattflock_protocols.topics import Address

from .baseline_profile import BaselineProfile
from .node_limits import NodeLimit, band_at
from .outlook import OutageOutlook
from .recovery import Recovery, RecoverySettings
from .reserve import FillingRates, Outage, Outages, Profiles, ReserveSettings, outage_soc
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
    outage_now: Flags  # the units for which one is expected at this moment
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
        self.limits: Sequence[NodeLimit] = ()
        self._margin = margin
        self._band = band_at(topology.tree.rating_w, (), {}, 0.0)
        self.unseen_w = topology.other_load_w.copy()  # at each node itself
        self._numbers = {name: number for number, name in enumerate(topology.names)}
        self.addresses: list[Address] = []  # of the table's rows
        self.outages = Outages()
        self.capacity_wh: dict[str, float] = {}  # of the units that a program could use now, by group
        self.other_seats_capacity_wh: dict[str, float] = {}
        self._cycles_over = np.zeros(len(topology.names), np.intp)
        self._reserved_at = -math.inf
        self._outages: Sequence[Outage] = ()  # as they were given
        self._filling = FillingRates()
        self._usual_soc = self._reserve.soc  # this and the next are means over the units
        self._soc_per_h = math.inf
        self._stored_loads: Mapping[str, Floats] = {}
        self._backup_h = np.zeros(0)

    @property
    def placed(self) -> int:
        return len(self.addresses)

    def restore(self, loads: Mapping[str, Floats], baselines: BaselineProfile | None) -> None:
        """Takes what an earlier controller had learnt. Call it before any unit is placed."""
        self._stored_loads = loads
        self.baselines = baselines or self.baselines

    def place(self, table: FleetTable, addresses: Sequence[Address]) -> None:
        """Those of the units that are new."""
        for row, address in enumerate(addresses, self.placed):
            table.node[row] = self.topology.node_of(address)
            table.group[row] = self.groups.setdefault(address.group, len(self.groups))
        names = enumerate(map(str, addresses), self.placed)
        self.profiles.restore({row: self._stored_loads[name] for row, name in names if name in self._stored_loads})
        self.addresses += addresses

    def update(
        self, table: FleetTable, meters_w: Mapping[str, float], outages: Sequence[Outage], now: float, wall_s: float
    ) -> Loading:
        """`meters_w` are the readings since the last cycle. A silent house or meter keeps its last load."""
        if outages is not self._outages:
            self.outages = outages if isinstance(outages, Outages) else Outages(outages)
        if (
            now >= self._reserved_at + _RESERVE_EVERY_S
            or outages is not self._outages
            or len(self._backup_h) != len(table)
        ):
            self.profiles.learn(table, now, wall_s, min(max(now - self._reserved_at, 1.0), 2 * _RESERVE_EVERY_S))
            self.baselines.learn(table, now, wall_s)
            self._filling.learn(table, now)
            self._reserved_at, self._outages, self._backup_h = now, outages, self.profiles.backup_h(table, wall_s)
            table.reserve_soc = self.reserve_soc(table, wall_s)
            table.late_for_outage = self._filling.late(table, self.outages.indexed, list(self.groups), wall_s)
            if len(table):
                usual = self._reserve.soc_at(table, self.profiles, wall_s)
                self._usual_soc = float(np.average(usual, weights=table.capacity_wh))
                self._soc_per_h = float(np.average(self._filling.soc_per_h(table), weights=table.capacity_wh))
        usable = table.usable(now) & (table.continuous | table.stepped)
        capacity_wh = np.bincount(table.group[usable], table.capacity_wh[usable], len(self.groups))
        self.capacity_wh = dict(zip(self.groups, capacity_wh.tolist(), strict=False))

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
        outage_now = np.zeros(len(table), bool)
        if self.outages:
            starts_s = self.outages.indexed.first_starts_s(list(self.groups), np.array([wall_s]))
            outage_now = starts_s[table.group, 0] <= wall_s
        flow_w = load_w + batteries_w
        band = band_at(self.topology.tree.rating_w, self.limits, self._numbers, wall_s)
        if not np.array_equal(band.half_w, self._band.half_w):
            self.tree = Tree(tree.parent, band.half_w * (1 - self._margin))
        self._band = band
        self._cycles_over = (self._cycles_over + 1) * (np.abs(flow_w - band.middle_w) > band.half_w)
        return Loading(self.topology, flow_w, load_w, self._backup_h, outage_now, self._cycles_over > _LASTING_CYCLES)

    def reserve_soc(self, table: FleetTable, wall_s: float) -> Floats:
        usual, outage = (
            self._reserve.soc_at(table, self.profiles, wall_s),
            outage_soc(table, self.outages.indexed, list(self.groups), self._filling.soc_per_h(table), wall_s),
        )
        return np.minimum(np.maximum(usual, outage), table.soc_max)

    def outlook(self, groups: Collection[str] | None, outages: Outages | None = None) -> OutageOutlook:
        """For a program on those groups, or on all. Any thread may call it, and may give newer outages."""
        every_wh = self.other_seats_capacity_wh | {name: wh for name, wh in self.capacity_wh.items() if wh}
        capacity_wh = {name: wh for name, wh in every_wh.items() if wh and (not groups or name in groups)}
        outages = self.outages if outages is None else outages
        return OutageOutlook(outages.indexed, capacity_wh, self._usual_soc, self._soc_per_h)

    def constraints(
        self, table: FleetTable, loading: Loading, now: float, *, program_runs: bool
    ) -> GridConstraints | None:
        """None if there is nothing to hold."""
        waiting_w = self.recovery.most_charge_w(table, now, program_runs=program_runs)
        at_stake = len(self.unseen_w) > 1 or (table.reserve_soc > table.soc_min).any() or table.for_grid.any()
        load_w = loading.load_w - self._band.middle_w  # dispatch keeps each flow within a rating either way
        return GridConstraints(self.tree, load_w, waiting_w) if at_stake or waiting_w is not None else None
