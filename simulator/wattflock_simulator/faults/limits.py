"""Reserves, ceilings and ratings, by the physics."""

from collections.abc import Sequence

import numpy as np

from wattflock_simulator.physics.batteries import Physics

from .findings import Findings

_NEAR_SOC = 0.005  # in whole percent, a device then shows that it is at the limit


class LimitChecks:
    """Every home starts within its limits, and only a command can take it out of them."""

    def __init__(self, names: Sequence[str], physics: Physics, findings: Findings) -> None:
        self._names, self._physics, self._findings = names, physics, findings
        self._near = {limit: np.ones(len(names), bool) for limit in ("reserve", "ceiling")}  # to start there is no feat

    def step(self) -> None:
        physics, fleet = self._physics, self._physics.fleet
        for limit, left in (("reserve", physics.soc - fleet.soc_min), ("ceiling", fleet.soc_max - physics.soc)):
            near = left < _NEAR_SOC
            self._findings.counts[f"{limit}_bound"] += int(np.count_nonzero(near > self._near[limit]))
            self._near[limit] = near
            for row in np.flatnonzero(left < 0).tolist():
                self._findings.violate(
                    "limit", self._names[row], f"its SOC, {physics.soc[row]:.4f}, passed its {limit}"
                )
        for row in np.flatnonzero(physics.violating).tolist():
            asked_w = physics.command_w[row] - physics.load_w[row] * physics.carries_load[row]
            detail = f"it was told {asked_w:.0f} W at an SOC of {physics.soc[row]:.4f}"
            self._findings.violate("limit", self._names[row], detail)
