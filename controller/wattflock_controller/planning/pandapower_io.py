"""Loading a pandapower network and running its AC power flow, for the feeder planner and the network planner.

pandapower takes seconds to import, and the controller never needs it. So each function imports it when called.
"""

import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, TypeAlias

from wattflock_controller.foundation.arrays import Floats
from wattflock_protocols import InputError
from wattflock_protocols.text import decode_text

Net: TypeAlias = Any  # a pandapowerNet, which has no type annotations

BUILT_IN_FEEDER = "case33bw"
_ANY_KV = 100.0

logging.getLogger("pandapower").setLevel(logging.ERROR)  # it remarks on plotly, numba and each conversion


def built_in(name: str) -> Net:
    """One of the test cases that come with pandapower."""
    import pandapower.networks

    return getattr(pandapower.networks, name)()


def from_json(text: str) -> Net:
    """A network from the text that `pandapower.to_json` wrote, in this or an earlier version of pandapower."""
    import pandapower

    return pandapower.from_json_string(text, convert=True)


def from_matpower(base_mva: float, matrices: Mapping[str, Floats]) -> Net:
    """A network from MATPOWER's matrices `bus`, `gen` and `branch`. Its results hold in per unit, and not in kV."""
    from pandapower.converter.pypower.from_ppc import from_ppc
    from pandapower.pypower.idx_brch import BR_B, BR_STATUS, F_BUS, SHIFT, T_BUS, TAP
    from pandapower.pypower.idx_bus import BASE_KV, BS, BUS_I

    bus = matrices["bus"].copy()
    branch = matrices["branch"].copy()
    # MATPOWER's tap and phase shift are at a branch's first bus, but the converter puts them at the higher voltage.
    # Between two voltages it also ignores the status of a branch with no tap. With one voltage, it does neither.
    bus[:, BASE_KV] = _ANY_KV
    # The converter makes a transformer's susceptance inductive whatever its sign, so it becomes a shunt at each end.
    for row in branch:
        tap = row[TAP] or 1
        if row[BR_STATUS] and (tap != 1 or row[SHIFT]):
            bus[bus[:, BUS_I] == row[F_BUS], BS] += base_mva * row[BR_B] / 2 / tap**2
            bus[bus[:, BUS_I] == row[T_BUS], BS] += base_mva * row[BR_B] / 2
            row[BR_B] = 0
    return from_ppc({"baseMVA": base_mva, "bus": bus, "gen": matrices["gen"], "branch": branch})


def read_feeder(source: str) -> Net:
    """The built-in feeder if `source` is its name, or else the network in that JSON file."""
    import pandapower

    if source == BUILT_IN_FEEDER:
        return built_in(source)
    fix = f"Give a file that pandapower.to_json wrote, or {BUILT_IN_FEEDER}"
    try:
        text = decode_text(Path(source).read_bytes(), source)
    except OSError as error:
        raise InputError(f"{source}: {error.strerror}. {fix}") from None
    try:
        net = from_json(text) if "pandapowerNet" in text else None
    except Exception as error:  # whatever its decoder meets
        raise InputError(f"{source} cannot be read ({error}). {fix}") from None
    if not isinstance(net, pandapower.pandapowerNet) or net.bus.empty:
        raise InputError(f"{source} is not a pandapower network. {fix}")
    return net


@contextmanager
def converting(path: Path) -> Iterator[None]:
    """Report a fault in this file's network as bad input. pandapower raises all kinds of error for one."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{path}: pandapower cannot use this network ({error}). Try pandapower.diagnostic") from None


def run_flow(net: Net, max_iterations: int, start: Literal["auto", "dc", "last"] = "auto") -> bool:
    """Run an AC power flow, and say whether it converged. The results are in the network's `res_` tables.

    To start from the last flow is faster. That flow must have converged, and only loads may have changed since.
    """
    import pandapower

    options = {"recycle": {"bus_pq": True, "trafo": False, "gen": False}} if start == "last" else {"init": start}
    try:
        with warnings.catch_warnings(action="ignore"):
            pandapower.runpp(net, numba=False, max_iteration=max_iterations, **options)
    except pandapower.LoadflowNotConverged:
        return False
    return True
