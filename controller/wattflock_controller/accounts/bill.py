"""A home's electricity bill with the fleet and without it. Fixed charges are left out, since they do not differ."""

from collections.abc import Sequence
from datetime import tzinfo
from typing import NamedTuple

import numpy as np

from wattflock_controller.foundation.arrays import Flags, Floats, Rows

from .tariff import HomeTariff, Slab


class Flows(NamedTuple):
    """Energy through a home's meter in each interval, on separate registers."""

    imported_wh: Floats
    exported_wh: Floats

    def of(self, among: Flags) -> "Flows":
        return Flows(self.imported_wh[among], self.exported_wh[among])


class Bills(NamedTuple):
    with_fleet: float
    without_fleet: float
    later_months: float  # what the loss of a protected rate will add to the bills to come
    unprotected_until: int | None = None  # the last month for which that rate is lost, counted from the year 0

    @property
    def change(self) -> float:
        return self.with_fleet - self.without_fleet + self.later_months


class MonthlyBill(NamedTuple):
    amount: Floats
    imported_kwh: Floats  # after netting


class _Netted(NamedTuple):
    """Energy in each of a tariff's netting windows."""

    month: Rows  # counted from the year 0
    period: Rows
    imported_kwh: Floats
    exported_kwh: Floats


def compare_bills(
    tariff: HomeTariff,
    middle_s: Floats,
    real: Flows,
    baseline: Flows,
    unseen_kwh: float,
    zone: tzinfo | None = None,
    unprotected_until: int | None = None,
) -> Bills:
    """`middle_s` is each interval's middle, and `unseen_kwh` is what the home imports each month beyond these flows.

    In a month whose protected rate was lost earlier, both bills are at the ordinary prices. If the fleet caused that
    loss, it was repaid at the time.
    """
    with_fleet = monthly_bill(tariff, middle_s, real, unseen_kwh, zone)
    without_fleet = monthly_bill(tariff, middle_s, baseline, unseen_kwh, zone)
    with_amount, without_amount = float(with_fleet.amount.sum()), float(without_fleet.amount.sum())
    later_months = 0.0
    if protected := tariff.protected:
        months = np.unique(tariff.local_times(middle_s, zone).month).tolist()
        monthly_kwh = with_fleet.imported_kwh.tolist(), without_fleet.imported_kwh.tolist()
        for month, real_kwh, usual_kwh in zip(months, *monthly_kwh, strict=True):
            months_lost = -1 if unprotected_until is None else unprotected_until - month  # after this one
            if months_lost >= 0:
                with_amount += _protection_saves(tariff, real_kwh)
                without_amount += _protection_saves(tariff, usual_kwh)
            if real_kwh > protected.up_to_kwh:
                more_months = max(protected.lost_for_months - max(months_lost, 0), 0)
                later_months += more_months * max(_protection_saves(tariff, usual_kwh), 0.0)  # at the same use
                unprotected_until = month + max(protected.lost_for_months, months_lost)
    return Bills(with_amount, without_amount, later_months, unprotected_until)


def monthly_bill(
    tariff: HomeTariff, middle_s: Floats, flows: Flows, unseen_kwh: float = 0.0, zone: tzinfo | None = None
) -> MonthlyBill:
    """The bill for each calendar month that has an interval."""
    month, period, imported_kwh, exported_kwh = _netted(tariff, middle_s, flows, zone)
    month = np.unique(month, return_inverse=True)[1]
    import_per_kwh, export_per_kwh = tariff.prices_per_kwh()
    monthly_kwh = np.bincount(month, imported_kwh) + (unseen_kwh if tariff.slabs else 0.0)
    if tariff.slabs:
        cost = np.array([_slab_cost(tariff, kwh) for kwh in monthly_kwh.tolist()])
    else:
        cost = np.bincount(month, imported_kwh * import_per_kwh[period]).astype(np.float64)
    return MonthlyBill(cost - np.bincount(month, exported_kwh * export_per_kwh[period]), monthly_kwh.astype(np.float64))


def most_that_a_change_costs(tariff: HomeTariff, middle_s: Floats, change: Flows, zone: tzinfo | None = None) -> float:
    """For a home whose load is unknown: what it drew more has the higher price, and what it drew less the lower."""
    _, period, more_kwh, less_kwh = _netted(tariff, middle_s, change, zone)
    prices = tariff.prices_per_kwh()
    return float(more_kwh @ np.maximum(*prices)[period] - less_kwh @ np.minimum(*prices)[period])


def _netted(tariff: HomeTariff, middle_s: Floats, flows: Flows, zone: tzinfo | None) -> _Netted:
    local = tariff.local_times(middle_s, zone)
    period = tariff.period_of(local)
    imported_kwh, exported_kwh = flows.imported_wh / 1000, flows.exported_wh / 1000
    if tariff.netting == "none":
        return _Netted(local.month, period, imported_kwh, exported_kwh)
    clock_s = 60 * (1440 * local.day + local.minute)
    window = local.month if tariff.netting_s is None else clock_s // tariff.netting_s
    # Each period of a time-of-use tariff is netted by itself.
    _, first, group = np.unique(window * (len(tariff.periods) + 1) + period, return_index=True, return_inverse=True)
    net_kwh = np.bincount(group, imported_kwh - exported_kwh)
    return _Netted(local.month[first], period[first], np.maximum(net_kwh, 0.0), np.maximum(-net_kwh, 0.0))


def _protection_saves(tariff: HomeTariff, kwh: float) -> float:
    return _ordinary_cost(tariff, kwh) - _slab_cost(tariff, kwh)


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
