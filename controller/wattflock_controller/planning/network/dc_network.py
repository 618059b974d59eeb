"""A pandapower network, and the linear (DC) model of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from wattflock_controller.foundation.arrays import Floats, Rows
from wattflock_controller.planning.pandapower_io import Net
from wattflock_protocols import InputError


@dataclass(frozen=True)
class DcNetwork:
    """Buses that closed switches join are one node. A branch is a line or a transformer."""

    source: str
    net: Net
    buses: dict[str, int]  # from a bus's name to its index in `net`
    nodes: dict[str, int]
    load_mw: Floats
    fixed_mw: Floats  # drawn whatever the load: shunts, less generation that is not planned
    branches: list[str]
    ends: Rows  # from and to
    mw_per_rad: Floats
    shift_rad: Floats
    loss_per_mw2: Floats
    limit_mw: Floats

    def flows_mw(self, injected_mw: Floats) -> Floats:
        """A row of branches for each row of nodes. The first node takes what does not balance."""
        incidence = _incidence(self.ends, len(self.load_mw))
        weighted, shifted_mw = sparse.diags(self.mw_per_rad) @ incidence, self.mw_per_rad * self.shift_rad
        angles = splu((incidence.T @ weighted).tocsc()[1:, 1:]).solve((injected_mw + incidence.T @ shifted_mw).T[1:])
        flows: Floats = (weighted[:, 1:] @ angles).T - shifted_mw
        return flows


def _incidence(ends: Rows, nodes: int) -> Any:
    count = len(ends)
    return sparse.csr_matrix((np.tile([1.0, -1.0], count), (np.arange(count).repeat(2), ends.ravel())), (count, nodes))


def grid_of(net: Net, source: str) -> DcNetwork:
    """Buses go by their names if each has its own, or else by their index."""
    from pandapower.converter.pypower.to_ppc import to_ppc

    named = net.bus.name.notna().all() and net.bus.name.is_unique
    names = {int(index): str(name if named else index) for index, name in net.bus.name.items()}
    if not (net.ext_grid.in_service.any() or (net.gen.slack & net.gen.in_service).any()):
        raise InputError(f"{source} has no reference bus. Give it an external grid, or a generator at a bus of type 3")
    if len(net.dcline):
        raise InputError(f"{source}: DC line {net.dcline.index[0]} cannot be planned. Replace it with loads")
    for table in (net.line, net.trafo, net.trafo3w):  # without this column, the converter rates each at 100 MW
        table["max_loading_percent"] = table.reindex(columns=["max_loading_percent"]).astype(float).fillna(100)
    unplanned = net.sgen.in_service & ~net.sgen.reindex(columns=["controllable"]).controllable.eq(True)
    planned, net.sgen["in_service"] = net.sgen.in_service.copy(), unplanned
    case = to_ppc(net, init="flat", mode="pf")
    net.sgen["in_service"] = planned
    bus, branch, base_mva = case["bus"].real, case["branch"].real, case["baseMVA"]
    lookup = net._pd2ppc_lookups["bus"]
    nodes = {name: int(lookup[index]) for index, name in names.items() if 0 <= lookup[index] < len(bus)}

    load_mw = np.zeros(len(bus))
    for load in net.load[net.load.in_service & net.load.bus.map(net.bus.in_service)].itertuples():
        if names[load.bus] not in nodes:
            raise InputError(f"{source}: bus {names[load.bus]} has load, and no line in service leads to it")
        load_mw[nodes[names[load.bus]]] += load.p_mw * load.scaling
    if not load_mw.sum() > 0 or not len(branch):
        raise InputError(f"{source} needs a load, and a line or a transformer, in service")

    titles, ends = {node: name for name, node in reversed(nodes.items())}, branch[:, :2].astype(np.intp)
    branches = ["-".join(titles.get(end, "inner") for end in pair) for pair in ends.tolist()]
    if len(shorted := np.flatnonzero(~(np.abs(branch[:, 3]) > 0) | np.isnan(branch[:, 2]))):
        raise InputError(f"{source}: branch {branches[shorted[0]]} needs a resistance, and a reactance other than 0")
    incidence = abs(_incidence(ends, len(bus)))
    if (island := connected_components(incidence.T @ incidence)[1]).any():
        raise InputError(
            f"{source}: no line joins bus {titles[int(island.argmax())]} to bus {titles[0]}. Plan each part alone"
        )
    return DcNetwork(
        source,
        net,
        {name: index for index, name in names.items()},
        nodes,
        load_mw,
        fixed_mw=bus[:, 2] + bus[:, 4] - load_mw,
        branches=branches,
        ends=ends,
        mw_per_rad=base_mva / branch[:, 3] / np.where(branch[:, 8], branch[:, 8], 1),
        shift_rad=np.radians(branch[:, 9]),
        loss_per_mw2=np.maximum(branch[:, 2], 0) / base_mva,
        limit_mw=np.where(branch[:, 5] > 0, branch[:, 5], np.inf),
    )
