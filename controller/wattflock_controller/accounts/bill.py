"""A home's electricity bill with the fleet and without it. Fixed charges are left out, since they do not differ."""

from collections.abc import Sequence
from datetime import tzinfo
from typing import NamedTuple

import numpy as np

from wattflock_controller.foundation.arrays import Floats

from .tariff import HomeTariff, Slab


class Flows(NamedTuple):
    """Energy through a home's meter in each interval, on separate registers."""

    imported_wh: Floats
    exported_wh: Floats


class Bills(NamedTuple):
    with_fleet: float
    without_fleet: float
    later_months: float  # what the loss of a protected rate will add to the bills to come

    @property
    def change(self) -> float:
        return self.with_fleet - self.without_fleet + self.later_months


class MonthlyBill(NamedTuple):
    amount: Floats
    imported_kwh: Floats  # after netting


def compare_bills(
    tariff: HomeTariff, middle_s: Floats, real: Flows, baseline: Flows, unseen_kwh: float, zone: tzinfo | None = None
) -> Bills:
    """`middle_s` is each interval's middle, and `unseen_kwh` is what the home imports each month beyond these flows."""
    with_fleet = monthly_bill(tariff, middle_s, real, unseen_kwh, zone)
    without_fleet = monthly_bill(tariff, middle_s, baseline, unseen_kwh, zone)
    later_months = 0.0
    if protected := tariff.protected:
        pushed_over = (with_fleet.imported_kwh > protected.up_to_kwh) & (
            without_fleet.imported_kwh <= protected.up_to_kwh
        )
        for usual_kwh in without_fleet.imported_kwh[pushed_over].tolist():  # taken to be its use in those months too
            dearer_by = _ordinary_cost(tariff, usual_kwh) - _incremental_cost(protected.slabs, usual_kwh)
            later_months += protected.lost_for_months * max(dearer_by, 0.0)
    return Bills(float(with_fleet.amount.sum()), float(without_fleet.amount.sum()), later_months)


def monthly_bill(
    tariff: HomeTariff, middle_s: Floats, flows: Flows, unseen_kwh: float = 0.0, zone: tzinfo | None = None
) -> MonthlyBill:
    """The bill for each calendar month that has an interval."""
    local = tariff.local_times(middle_s, zone)
    period = tariff.period_of(local)
    month = np.unique(local.month, return_inverse=True)[1]
    imported_kwh, exported_kwh = flows.imported_wh / 1000, flows.exported_wh / 1000
    if tariff.netting != "none":
        clock_s = 60 * (1440 * local.day + local.minute)
        window = month if tariff.netting_s is None else clock_s // tariff.netting_s
        # Each period of a time-of-use tariff is netted by itself.
        _, first, group = np.unique(window * (len(tariff.periods) + 1) + period, return_index=True, return_inverse=True)
        net_kwh = np.bincount(group, imported_kwh - exported_kwh)
        imported_kwh, exported_kwh = np.maximum(net_kwh, 0.0), np.maximum(-net_kwh, 0.0)
        month, period = month[first], period[first]

    import_per_kwh, export_per_kwh = tariff.prices_per_kwh()
    monthly_kwh = np.bincount(month, imported_kwh) + (unseen_kwh if tariff.slabs else 0.0)
    if tariff.slabs:
        cost = np.array([_slab_cost(tariff, kwh) for kwh in monthly_kwh.tolist()])
    else:
        cost = np.bincount(month, imported_kwh * import_per_kwh[period]).astype(np.float64)
    return MonthlyBill(cost - np.bincount(month, exported_kwh * export_per_kwh[period]), monthly_kwh.astype(np.float64))


def most_that_a_change_costs(tariff: HomeTariff, middle_s: Floats, more_wh: Floats, less_wh: Floats) -> float:
    """For a home whose load is unknown: all that it drew more was imported, and all that it drew less was exported."""
    import_per_kwh, export_per_kwh = tariff.marginal_per_kwh(middle_s)
    return float(more_wh @ import_per_kwh - less_wh @ export_per_kwh) / 1000


def _slab_cost(tariff: HomeTariff, kwh: float) -> float:
    if tariff.protected and kwh <= tariff.protected.up_to_kwh:
        return _incremental_cost(tariff.protected.slabs, kwh)
    return _ordinary_cost(tariff, kwh)


def _ordinary_cost(tariff: HomeTariff, kwh: float) -> float:
    if tariff.slab_pricing == "incremental":
        return _incremental_cost(tariff.slabs, kwh)
    return kwh * next(slab for slab in tariff.slabs if kwh <= (slab.up_to_kwh or np.inf)).import_per_kwh


def _incremental_cost(slabs: Sequence[Slab], kwh: float) -> float:
    cost = below_kwh = 0.0
    for slab in slabs:
        within_kwh = min(kwh, slab.up_to_kwh or np.inf)
        cost += (within_kwh - below_kwh) * slab.import_per_kwh
        below_kwh = within_kwh
    return cost
