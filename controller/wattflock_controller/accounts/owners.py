"""What an owner gets, and whether a battery pays for itself."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from wattflock_controller.dispatch import Fleet
from wattflock_controller.foundation.arrays import Floats
from wattflock_protocols import InputError

from .tariff import HomeTariff

_A_YEAR_FROM_S = 1_735_689_600.0  # any year will do, to average a tariff's hours and seasons


class Returns(NamedTuple):
    yearly_pay: Floats
    npv: Floats
    break_even_share: float | None  # the least at which no owner loses; None if no share is enough


def share_out(total_cents: int, weights: Sequence[float]) -> list[int]:
    """Whole cents that add up to the total. The odd ones go to the largest remainders, and then to the first."""
    whole = sum(map(Fraction, weights))
    if not whole:
        return [0] * len(weights)
    exact = [total_cents * Fraction(weight) / whole for weight in weights]
    cents = [math.floor(amount) for amount in exact]
    for index in sorted(range(len(cents)), key=lambda i: cents[i] - exact[i])[: total_cents - sum(cents)]:
        cents[index] += 1
    return cents


def yearly_bill_rise(fleet: Fleet, tariff: HomeTariff, cycles: float, covers_load: float) -> Floats:
    """For each unit, from that many full cycles a year. The home uses the share `covers_load` of a discharge."""
    year_s = _A_YEAR_FROM_S + np.arange(0, 365 * 86_400, 3600.0)
    import_per_kwh, export_per_kwh = (float(per_kwh.mean()) for per_kwh in tariff.marginal_per_kwh(year_s))
    saved_per_kwh = covers_load * import_per_kwh + (1 - covers_load) * export_per_kwh
    stored_kwh = cycles * fleet.capacity_wh * (fleet.soc_max - fleet.soc_min) / 1000
    rise: Floats = stored_kwh * (import_per_kwh / fleet.charge_efficiency - saved_per_kwh * fleet.discharge_efficiency)
    return rise


def owners_returns(
    weights: Floats, cost: Floats, revenue: float, share: float, years: float, discount: float, repaid: float = 0.0
) -> Returns:
    """Each buys a battery now, and is paid at the end of each year of its life, and for the last part of one.

    `repaid` is the yearly rise in all the owners' bills. It is repaid before anything is shared, so it is no gain.
    """
    if not weights.any():
        raise InputError("no unit has any weight to be paid by")
    whole_years, rest = divmod(years, 1)
    annuity = ((1 + discount) ** -np.arange(1, whole_years + 1)).sum() + rest * (1 + discount) ** -years
    at_full_share = max(revenue - repaid, 0.0) * weights / weights.sum()
    worth = annuity * at_full_share
    unpaid = (worth <= 0) & (cost > 0)
    break_even = None if unpaid.any() else float(np.max(cost[worth > 0] / worth[worth > 0], initial=0.0))
    return Returns(share * at_full_share, share * worth - cost, break_even)
