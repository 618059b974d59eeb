"""AC power flows of a feeder, with units at some of its buses."""

import logging
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from wattflock_controller.foundation.arrays import Floats
from wattflock_protocols import InputError
from wattflock_protocols.text import decode_text

BUILT_IN = "case33bw"
_BRANCHES = ("line", "trafo", "trafo3w")


class Flow(NamedTuple):
    loss_w: float
    voltage_pu: Floats  # of each bus
    loading: Floats  # of each branch, over its limit
    sent_w: Floats  # into each branch


class Network:
    def __init__(self, source: str, min_voltage_pu: float | None = None) -> None:
        """`source` is the built-in feeder's name, or a file that pandapower's `to_json` wrote."""
        logging.getLogger("pandapower").setLevel(logging.ERROR)  # it advertises its optional packages
        import pandapower

        self.source, self._net = source, _read(source)
        net = self._net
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
        import pandapower

        net, drawn_w = self._net, np.zeros(len(self.buses))
        np.add.at(drawn_w, [self.buses.index(bus) for bus in buses], power_w)
        net.load.loc[self._scaling.index, "scaling"] = level * self._scaling
        net.load.loc[self._probes, "p_mw"] = drawn_w / 1e6
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                pandapower.runpp(net, numba=False, max_iteration=20)
        except pandapower.LoadflowNotConverged:
            return None
        except Exception as error:  # pandapower has no one type for a network that it cannot use
            raise InputError(f"{self.source}: no power flow can be run ({error}). Try pandapower.diagnostic") from None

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
        problem += f" and {drawn}" if len(buses) == 1 else " and every unit running" if drawn else ""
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


def _read(source: str) -> Any:
    import pandapower
    import pandapower.networks

    if source == BUILT_IN:
        return pandapower.networks.case33bw()
    fix = f"Give a file that pandapower.to_json wrote, or {BUILT_IN}"
    try:
        text = decode_text(Path(source).read_bytes(), source)
    except OSError as error:
        raise InputError(f"{source}: {error.strerror}. {fix}") from None
    try:
        net = pandapower.from_json_string(text, convert=True) if "pandapowerNet" in text else None
    except Exception as error:  # whatever its decoder meets
        raise InputError(f"{source} cannot be read ({error}). {fix}") from None
    if not isinstance(net, pandapower.pandapowerNet) or net.bus.empty:
        raise InputError(f"{source} is not a pandapower network. {fix}")
    return net
