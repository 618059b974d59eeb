"""A plan's true voltages and loadings, from an AC power flow of every step."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from wattflock_controller.foundation.arrays import Flags, Floats
from wattflock_controller.planning.progress import Progress

from .power_flow import Network


class FlowCheck(NamedTuple):
    """Each array has a value for each step."""

    lowest_pu: Floats  # of any bus
    highest_pu: Floats
    loading: Floats  # the highest of any branch, over its limit
    outside_limits: Flags
    breaches: list[str]  # for each limit that is broken, its worst step. The worst limit is first


def check_plan(
    network: Network,
    buses: Sequence[int],
    power_w: Floats,
    level: Floats,
    when: Callable[[int], str],
    progress: Progress,
) -> FlowCheck:
    """`power_w` has a row for each step, with the power at each of `buses`. `level` multiplies the network's loads."""
    lowest_pu, highest_pu, loading = np.zeros((3, len(level)))
    outside_limits = np.zeros(len(level), bool)
    worst: dict[int, tuple[float, str]] = {}
    for step in progress(range(len(level)), len(level)):
        flow = network.solve(when(step), level[step], buses, power_w[step].tolist(), from_last=step > 0)
        lowest_pu[step] = np.nanmin(flow.voltage_pu)
        highest_pu[step] = np.nanmax(flow.voltage_pu)
        loading[step] = flow.loading.max(initial=0)
        for element, (excess, breach) in network.breaches(flow).items():
            outside_limits[step] = True
            if element not in worst or excess > worst[element][0]:
                worst[element] = excess, f"{when(step)}: {breach}"
    breaches = [breach for _, breach in sorted(worst.values(), reverse=True)]
    return FlowCheck(lowest_pu, highest_pu, loading, outside_limits, breaches)
