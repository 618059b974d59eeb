"""Transformers' ratings, limits on export and lost solar power, by the physics."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from wattflock_controller.foundation.arrays import Flags
from wattflock_simulator.physics.batteries import Physics

from .findings import Check, Findings

_TOLERANCE = 0.02  # of a transformer's rating, or of a battery's
_NEAR = 0.9  # of a limit
# Two cycles or polls, and then the battery's lag. A step of the program is longer, or no breach could last so long.
_ALLOWANCE_S = 2.0


class Transformer(NamedTuple):
    name: str
    rows: list[int]
    rating_w: float


class GridChecks:
    def __init__(
        self,
        names: Sequence[str],
        physics: Physics,
        transformers: Sequence[Transformer],
        max_export_w: Mapping[int, float],
        findings: Findings,
    ) -> None:
        """`max_export_w` are the owners' limits, by row. Only the agents hold them."""
        self._names = names
        self._physics = physics
        self._transformers = transformers
        self._max_export_w = max_export_w
        self._findings = findings
        self._breach_s: dict[tuple[Check, str], float] = {}
        self._near: dict[tuple[Check, str], bool] = {}

    def step(self, step_s: float, in_reach: Flags) -> None:
        """A controller can hold a rating only while all the homes under it are `in_reach`."""
        physics = self._physics
        grid_w = physics.grid_w
        slack_w = _TOLERANCE * physics.fleet.discharge_w
        for name, rows, rating_w in self._transformers:
            flow_w = abs(grid_w[rows].sum()) if in_reach[rows].all() else 0.0
            self._count_near("rating", name, flow_w > _NEAR * rating_w)
            if self._lasts("rating", name, flow_w > (1 + _TOLERANCE) * rating_w, step_s):
                self._findings.violate("rating", name, f"it carried {flow_w:.0f} W, and is rated {rating_w:.0f} W")
        for row, limit_w in self._max_export_w.items():
            name = self._names[row]
            export_w = -grid_w[row]
            added_w = min(export_w - limit_w, -physics.power_w[row])  # what the panels export alone is not ours
            self._count_near("export", name, export_w > _NEAR * limit_w)
            if self._lasts("export", name, added_w > slack_w[row], step_s):
                self._findings.violate("export", name, f"it exported {export_w:.0f} W, and may export {limit_w:.0f} W")
        lost_w = physics.solar_lost_to_commands_w
        for row in np.flatnonzero(physics.sun_w).tolist():
            name = self._names[row]
            if self._lasts("solar", name, lost_w[row] > slack_w[row], step_s):
                self._findings.violate("solar", name, f"a command threw away {lost_w[row]:.0f} W of solar power")

    def _count_near(self, check: Check, subject: str, near: bool) -> None:
        self._findings.counts[f"{check}_bound"] += int(near and not self._near.get((check, subject)))
        self._near[check, subject] = near

    def _lasts(self, check: Check, subject: str, breached: bool, step_s: float) -> bool:
        breach_s = self._breach_s.get((check, subject), 0.0) + step_s if breached else 0.0
        self._breach_s[check, subject] = breach_s
        self._findings.measure(f"{check}_breach_share_of_allowance", breach_s / _ALLOWANCE_S)
        return breach_s > _ALLOWANCE_S
