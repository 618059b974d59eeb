"""Weighted Batteries Scheduling. Equation numbers are those of Mehmood and Arshad, IEEE Access, 2020.

Discharging mirrors charging, so the schemes work on magnitudes and the sign goes back on at the end.
"""

import math
from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

import numpy as np

from wattflock_controller.foundation.arrays import Floats
from wattflock_protocols import InputError

from .fleet import Fleet, cap_wh, effective_capacity_wh

Scheme: TypeAlias = Literal["level", "wbs1", "wbs2", "wbs3", "wbs4"]
_SCHEMES = get_args(Scheme)


@dataclass(frozen=True)
class Allocation:
    """Each unit's share of a target, and the part that no unit could take. Positive charges."""

    energy_wh: Floats
    unplaced_wh: float


def allocate(
    fleet: Fleet, energy_wh: float, hours: float, scheme: Scheme = "level", *, horizon_hours: float | None = None
) -> Allocation:
    """Split `energy_wh` among the fleet for a step of `hours`, within every unit's power and SOC limits.

    With `horizon_hours`, `level` picks the powers that would even out SOC if they were held that long.
    Over a short step that shares the work; without it the emptiest or fullest few would do it all.
    """
    if scheme not in _SCHEMES:
        raise InputError(f"scheme is {scheme!r}, and must be one of {', '.join(_SCHEMES)}")
    if not math.isfinite(energy_wh):
        raise InputError(f"the energy is {energy_wh}, and must be a finite number")
    if not 0 < hours < math.inf:
        raise InputError(f"hours is {hours}, and must be above 0")
    if horizon_hours is not None and not 0 < horizon_hours < math.inf:
        raise InputError(f"horizon_hours is {horizon_hours}, and must be above 0")
    if energy_wh == 0:
        return Allocation(np.zeros(len(fleet)), 0.0)

    charging = energy_wh > 0
    wanted = abs(energy_wh)
    caps = cap_wh(fleet, charging, hours)
    possible = float(caps.sum())
    if wanted >= possible:
        shares = caps
    elif scheme == "level":
        slope = effective_capacity_wh(fleet, charging) * (hours / max(horizon_hours or hours, hours))
        shares = _level(fleet.soc if charging else -fleet.soc, slope, caps, wanted)
    else:
        shares = _adjust(_weighted(fleet, charging, wanted, scheme), caps)
    unplaced = max(wanted - possible, 0.0)
    # Subtracting from zero, unlike negating, makes no -0.0.
    return Allocation(shares, unplaced) if charging else Allocation(0.0 - shares, 0.0 - unplaced)


def _weighted(fleet: Fleet, charging: bool, wanted: float, scheme: Scheme) -> Floats:
    """The paper's shares before any limit is applied (Eq. 8). Eq. 6 cannot bind: the caller saw to that."""
    if scheme == "wbs1":
        return _priority(fleet.soc if charging else -fleet.soc, effective_capacity_wh(fleet, charging), wanted)
    if scheme == "wbs2":
        weights = fleet.capacity_wh
    else:
        weights = 1 - fleet.soc if charging else fleet.soc  # Eq. 44
        if scheme == "wbs4":
            weights = weights * fleet.capacity_wh  # Eq. 45
    return weights / float(weights.sum()) * wanted


def _priority(height: Floats, capacity: Floats, wanted: float) -> Floats:
    """Raise the lowest units to one common level (Eq. 16 to 22, in closed form)."""
    order = height.argsort()
    heights = height[order]
    filling = capacity[order].cumsum()
    needed = np.concatenate(([0.0], (filling[:-1] * np.diff(heights)).cumsum()))  # E(k), Eq. 16
    last = int(needed.searchsorted(wanted)) - 1  # k', Eq. 17, counted from 0
    shares: Floats = capacity * np.maximum(heights[last] + (wanted - needed[last]) / filling[last] - height, 0.0)
    return shares


def _adjust(shares: Floats, caps: Floats) -> Floats:
    """Cut shares to their caps, and hand the excess out in index order (Eq. 14, 15 and Algorithm 1)."""
    kept = np.minimum(shares, caps)
    room = caps - kept
    excess_left = (shares - kept).sum() - (room.cumsum() - room)
    adjusted: Floats = np.minimum(kept + np.maximum(excess_left, 0.0), caps)
    return adjusted


def _level(height: Floats, slope: Floats, caps: Floats, wanted: float) -> Floats:
    """Find the level S at which sum(clip(slope * (S - height), 0, caps)) is `wanted`.

    The sum is piecewise linear in S, so Newton's method is exact once it lands on the right piece. That takes one
    step for a fleet that is already level. Bisection takes over wherever Newton gains too little.
    """
    low = height.min()
    high = (height + caps / slope).max()
    level = (wanted + (slope * height).sum()) / slope.sum()  # as if no unit were idle or at its cap
    missed_by = math.inf
    while True:
        unclipped = slope * (level - height)
        shares: Floats = np.minimum(np.maximum(unclipped, 0.0), caps)
        missing = wanted - shares.sum()
        if abs(missing) <= 1e-11 * wanted:
            return shares
        if missing > 0:
            low = level
        else:
            high = level
        steepness = (slope * (shares == unclipped)).sum()
        if steepness and abs(missing) < missed_by / 2:
            level += missing / steepness
        missed_by = abs(missing)
        if not low < level < high:
            level = (low + high) / 2
            if not low < level < high:  # as close as floats go
                return shares
