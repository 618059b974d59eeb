"""AC power flows of a feeder, with units at some of its buses."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wattflock_controller.foundation.arrays import Floats
from wattflock_controller.planning import pandapower_io
from wattflock_protocols import InputError

_BRANCHES = ("line", "trafo", "trafo3w")


class Flow(NamedTuple):
    loss_w: float
    voltage_pu: Floats  # of each bus
    loading: Floats  # of each branch, over its limit
    sent_w: Floats  # into each branch


class Network:
    """A feeder on which power flows are run, at any level of its loads."""

    def __init__(self, source: str, min_voltage_pu: float | None = None) -> None:
        """`source` is the built-in feeder's name, or a file that pandapower's `to_json` wrote."""
        import pandapower

        net = pandapower_io.read_feeder(source)
        self.source = source
        self._net = net
        self.buses: list[int] = net.bus.index.tolist()
        self.elements = [f"the voltage of bus {bus}" for bus in self.buses]
        self.elements += [f"the loading of {kind} {index}" for kind in _BRANCHES for index in net[kind].index]
        self.min_voltage_pu = min_voltage_pu or self._column("bus", "min_vm_pu", 0.95)
        self._max_percent = np.concatenate([self._column(kind, "max_loading_percent", 100) for kind in _BRANCHES])
        self._scaling = net.load.scaling.copy()
        self.load_w = 1e6 * float((net.load.p_mw * self._scaling)[net.load.in_service].sum())
        self._probes = pandapower.create_loads(net, self.buses, p_mw=0.0)

    def flow(self, level: float, buses: Sequence[int] = (), power_w: Sequence[float] = ()) -> Flow | None:
        """With every load at `level` times its own, and units drawing power at buses. None if it does not converge."""
        net = self._net
        drawn_w = np.zeros(len(self.buses))
        np.add.at(drawn_w, [self.buses.index(bus) for bus in buses], power_w)
        net.load.loc[self._scaling.index, "scaling"] = level * self._scaling
        net.load.loc[self._probes, "p_mw"] = drawn_w / 1e6
        try:
            converged = pandapower_io.run_flow(net, max_iterations=20)
        except Exception as error:  # pandapower has no one type for a network that it cannot use
            raise InputError(f"{self.source}: no power flow can be run ({error}). Try pandapower.diagnostic") from None
        if not converged:
            return None

        def result(*columns: str) -> Floats:
            pairs = zip(_BRANCHES, columns, strict=True)
            return np.concatenate([self._column(f"res_{kind}", column, 0) for kind, column in pairs])

        return Flow(
            1e6 * float(result(*["pl_mw"] * 3).sum()),
            net.res_bus.vm_pu.loc[self.buses].to_numpy(),
            result(*["loading_percent"] * 3) / self._max_percent,
            1e6 * result("p_from_mw", "p_hv_mw", "p_hv_mw"),
        )

    def excess(self, flow: Flow) -> Floats:
        """Above zero for each element past its limit. Loading is squared, which makes it quadratic in power."""
        return np.concatenate((np.nan_to_num(self.min_voltage_pu - flow.voltage_pu, nan=-1), flow.loading**2 - 1))

    def solve(self, when: str, level: float, buses: Sequence[int] = (), power_w: Sequence[float] = ()) -> Flow:
        """A flow, or else an error that names the bus at which the voltage collapses."""
        if flow := self.flow(level, buses, power_w):
            return flow
        drawn = " and ".join(f"{power / 1000:g} kW at bus {bus}" for bus, power in zip(buses, power_w, strict=True))
        problem = f"{self.source}: the power flow does not converge at {when}, with loads at {level:.0%}"
        if len(buses) == 1:
            problem += f" and {drawn}"
        elif buses:
            problem += " and every unit running"
        for share in 0.5 ** np.arange(1, 21):
            if eased := self.flow(share * level, buses, [share * power for power in power_w]):
                weakest = int(np.nanargmin(eased.voltage_pu))
                raise InputError(
                    f"{problem}. At {100 * share:.2g}% of that, bus {self.buses[weakest]} is the weakest, at "
                    f"{eased.voltage_pu[weakest]:.2f} pu. Lower the power, or check the impedances that lead to it"
                )
        raise InputError(f"{problem}, nor with no load. Check its generators and impedances with pandapower.diagnostic")

    def _column(self, table: str, name: str, default: float) -> Floats:
        frame = self._net[table]
        if name not in frame:
            return np.full(len(frame), float(default))
        # pandapower fills a limit that was never given with NaN or zero.
        values = np.nan_to_num(frame[name].to_numpy(dtype=float))
        return np.where(values == 0, default, values)
