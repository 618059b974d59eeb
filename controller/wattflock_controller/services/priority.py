"""Where services meet. The order is safety, grid limits, commitments, and then earnings."""

import math
from typing import NamedTuple

import numpy as np

from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.dispatch.target import Shares, Target


class FleetOffer(NamedTuple):
    """What the units allow, within their owners' reserves and their own limits."""

    up_w: float
    down_w: float

    @classmethod
    def of(cls, table: FleetTable, now: float) -> "FleetOffer":
        usable = table.usable(now)
        up_w = np.where(table.stepped, -table.lowest_w, np.minimum(table.available_discharge_w, table.max_discharge_w))
        down_w = np.where(table.stepped, table.highest_w, np.minimum(table.available_charge_w, table.max_charge_w))
        up_w = up_w * (table.soc > table.reserve_soc)
        taking_part = usable & (table.continuous | table.stepped)
        return cls(float(up_w.sum(where=taking_part)), float(down_w.sum(where=taking_part)))


class Claims(NamedTuple):
    ceiling_w: float = math.inf  # the most that the grid lets the fleet draw; below 0, it must discharge
    committed_w: float = 0.0  # promised to a market or an operator
    earning_w: float = 0.0  # wanted, and promised to nobody


def stack(offer: FleetOffer, claims: Claims) -> Shares:
    """Earnings get only what is left. A limit overrides a commitment, and safety overrides all."""
    ceiling_w, committed_w, earning_w = claims
    free_up_w, free_down_w = offer.up_w + committed_w, min(offer.down_w, ceiling_w) - committed_w
    earning_w = min(max(earning_w, -max(free_up_w, 0.0)), max(free_down_w, 0.0))
    limited_w = min(committed_w + earning_w, ceiling_w)
    safe_w = min(max(limited_w, -offer.up_w), offer.down_w)
    return Shares(safe_w - limited_w, limited_w - committed_w - earning_w, committed_w, earning_w)


def with_shares(target: Target, shares: Shares) -> Target:
    """Safety's share is left in the target: each unit's own limits take it off, and the operator sees the shortfall."""
    return target._replace(power_w=shares.grid_limit_w + shares.commitment_w + shares.earnings_w, shares=shares)


def as_commitment(target: Target, table: FleetTable, now: float) -> Target:
    """Marks a target as promised to somebody. What the fleet cannot give of it shows as a shortfall."""
    if target.power_w is None:
        return target
    return with_shares(target, stack(FleetOffer.of(table, now), Claims(committed_w=target.power_w)))


def as_earnings(target: Target, table: FleetTable, now: float) -> Target:
    """Marks a target as promised to nobody. It is cut to what the fleet can give."""
    if target.power_w is None:
        return target
    return with_shares(target, stack(FleetOffer.of(table, now), Claims(earning_w=target.power_w)))
