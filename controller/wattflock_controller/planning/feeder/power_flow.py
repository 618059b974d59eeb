"""AC power flows of a feeder, with units at some of its buses."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wattflock_controller.foundation.arrays import Floats
from wattflock_controller.planning import pandapower_io
from wattflock_protocols import InputError

_BRANCHES = ("line", "trafo", "trafo3w")
_TOLERANCE_PU = 1e-4
_TOLERANCE_OF_LOADING = 1e-3


class Flow(NamedTuple):
    loss_w: float
    voltage_pu: Floats  # of each bus
    loading: Floats  # of each branch, over its limit
    sent_w: Floats  # into each branch


class Network:
    """A feeder on which power flows are run, at any level of its loads."""

    def __init__(self, source: str, min_voltage_pu: float | None = None, max_voltage_pu: float | None = None) -> None:
        """`source` is the built-in feeder's name, or a file that pandapower's `to_json` wrote."""
        import pandapower

        net = pandapower_io.read_feeder(source)
        self.source = source
        self._net = net
        self.buses: list[int] = net.bus.index.tolist()
        self._branches = [f"{kind} {index}" for kind in _BRANCHES for index in net[kind].index]
        # Each bus is here twice: for its lowest voltage, and then for its highest.
        self.elements = [f"the voltage of bus {bus}" for bus in 2 * self.buses]
        self.elements += [f"the loading of {branch}" for branch in self._branches]
        self._min_pu = self._voltage_limit(min_voltage_pu, "min_vm_pu", 0.95)
        self._max_pu = self._voltage_limit(max_voltage_pu, "max_vm_pu", 1.05)
        for row in np.flatnonzero(self._min_pu > self._max_pu):
            raise InputError(
                f"{source}: the lowest voltage allowed at bus {self.buses[row]}, {self._min_pu[row]:g} pu, is above "
                f"the highest, {self._max_pu[row]:g} pu. Set --min-voltage and --max-voltage"
            )
        self._max_percent = np.concatenate([self._column(kind, "max_loading_percent", 100) for kind in _BRANCHES])
        self._scaling = net.load.scaling.copy()
        self._probes = pandapower.create_loads(net, self.buses, p_mw=0.0)

    def flow(
        self, level: float, buses: Sequence[int] = (), power_w: Sequence[float] = (), *, from_last: bool = False
    ) -> Flow | None:
        """With every load at `level` times its own, and units drawing power at buses. None if it does not converge.

        `from_last` starts from the last flow, which must have converged.
        """
        net = self._net
        drawn_w = np.zeros(len(self.buses))
        np.add.at(drawn_w, [self.buses.index(bus) for bus in buses], power_w)
        net.load.loc[self._scaling.index, "scaling"] = level * self._scaling
        net.load.loc[self._probes, "p_mw"] = drawn_w / 1e6
        try:
            converged = pandapower_io.run_flow(net, max_iterations=20, start="last" if from_last else "auto")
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
        too_low = np.nan_to_num(self._min_pu - flow.voltage_pu, nan=-1)
        too_high = np.nan_to_num(flow.voltage_pu - self._max_pu, nan=-1)
        return np.concatenate((too_low, too_high, flow.loading**2 - 1))

    def breaches(self, flow: Flow) -> dict[int, tuple[float, str]]:
        """For each of `elements` that is past its limit: by what fraction, and a description."""
        found = {}
        count = len(self.buses)
        for element, excess in enumerate(self.excess(flow)[: 2 * count]):
            if excess > _TOLERANCE_PU:
                row = element % count
                limit = f"below {self._min_pu[row]:g}" if element < count else f"above {self._max_pu[row]:g}"
                found[element] = excess, f"bus {self.buses[row]} is at {flow.voltage_pu[row]:.4f} pu, {limit}"
        for row, loading in enumerate(flow.loading):
            if loading > 1 + _TOLERANCE_OF_LOADING:
                found[2 * count + row] = loading - 1, f"{self._branches[row]} is at {loading:.1%} of its limit"
        return found

    def solve(
        self,
        when: str,
        level: float,
        buses: Sequence[int] = (),
        power_w: Sequence[float] = (),
        *,
        from_last: bool = False,
    ) -> Flow:
        """A flow, or else an error that names the bus at which the voltage collapses."""
        if from_last and (flow := self.flow(level, buses, power_w, from_last=True)):
            return flow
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

    def _voltage_limit(self, given_pu: float | None, name: str, default_pu: float) -> Floats:
        return np.full(len(self.buses), given_pu) if given_pu else self._column("bus", name, default_pu)

    def _column(self, table: str, name: str, default: float) -> Floats:
        frame = self._net[table]
        if name not in frame:
            return np.full(len(frame), float(default))
        # pandapower fills a limit that was never given with NaN or zero.
        values = np.nan_to_num(frame[name].to_numpy(dtype=float))
        return np.where(values == 0, default, values)
