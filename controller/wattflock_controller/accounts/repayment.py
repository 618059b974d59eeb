"""What the fleet owes an owner before anything is shared: the rise in the home's bill, and the wear."""

import math
from datetime import datetime, time

import numpy as np
from pydantic import BaseModel

from wattflock_controller.feeds.stamps import find_zone
from wattflock_controller.foundation.arrays import Flags
from wattflock_protocols import InputError

from .agreements import Agreements, Household
from .bill import Bills, Flows, compare_bills, most_that_a_change_costs
from .intervals import Intervals
from .tariff import HomeTariff


class Repayment(BaseModel):
    """Stored as it is, so a field that is added needs a default."""

    tariff: str | None
    example_tariff: bool = False
    bill_with_cents: int | None = None  # None if the home's load was never known
    bill_without_cents: int | None = None
    later_months_cents: int = 0
    estimated_cents: int = 0  # the most that the change can have cost while the home's load was unknown
    bill_change_cents: int | None = None  # all of the above. None with no tariff
    wear_cents: int = 0
    unseen_kwh: float = 0.0  # held back, or moved with no baseline, so its effect on the bill is unknown
    unprotected_until: int | None = None  # the last month without the protected rate, counted from the year 0

    @property
    def repaid_cents(self) -> int:
        """An owner whose bill fell keeps the saving."""
        return max(self.bill_change_cents or 0, 0)

    @property
    def total_cents(self) -> int:
        return self.repaid_cents + self.wear_cents


def repay(
    intervals: Intervals,
    payable: Flags,
    agreements: Agreements,
    unit: str,
    start: datetime,
    end: datetime,
    unprotected_until: int | None = None,
) -> Repayment | None:
    household = agreements.of(unit)
    known = payable & intervals.has_baseline
    if not known.any() or not (household.tariff or agreements.wear_cost_per_mwh):
        return None
    more_moved_wh = (intervals.more_charged_wh + intervals.more_discharged_wh).sum(where=known)
    wear_cents = _cents_up(agreements.wear_cost_per_mwh * max(more_moved_wh, 0.0) / 1e6)
    unseen_kwh = round(_unseen_wh(intervals, known) / 1000, 3)
    tariff = household.tariff
    if tariff is None:
        return Repayment(tariff=None, wear_cents=wear_cents, unseen_kwh=unseen_kwh)

    metered = known & intervals.has_meter_flows
    unmetered = known & ~metered
    # An interval belongs to the period in which it begins, even if its middle falls after the period's end.
    middle_s = np.minimum(intervals.start_s + intervals.duration_s / 2, end.timestamp() - 1)
    real, baseline = _flows(intervals)
    other_kwh = _other_monthly_kwh(tariff, household, intervals, metered, start, end) if tariff.slabs else 0.0

    def bills_of(among: Flags) -> Bills:
        flows = real.of(among), baseline.of(among)
        return compare_bills(tariff, middle_s[among], *flows, other_kwh, start.tzinfo, unprotected_until)

    bills = whole = bills_of(metered) if metered.any() else None
    estimated = 0.0
    if unmetered.any():
        estimated = most_that_a_change_costs(tariff, middle_s[unmetered], real.of(unmetered), start.tzinfo)
        if tariff.slabs:  # passing a limit can cost far more than the dearest slab's price
            whole = bills_of(known)
            estimated = max(estimated, whole.change - (bills.change if bills else 0.0))
    return Repayment(
        tariff=tariff.name,
        example_tariff=tariff.example,
        bill_with_cents=None if bills is None else round(100 * bills.with_fleet),
        bill_without_cents=None if bills is None else round(100 * bills.without_fleet),
        later_months_cents=round(100 * bills.later_months) if bills else 0,
        estimated_cents=round(100 * estimated),
        bill_change_cents=_cents_up((bills.change if bills else 0.0) + estimated),
        wear_cents=wear_cents,
        unseen_kwh=unseen_kwh,
        unprotected_until=whole.unprotected_until if whole else None,
    )


def _unseen_wh(intervals: Intervals, known: Flags) -> float:
    """If the baseline was lost while the fleet had an effect, all that the battery moved may be the fleet's doing."""
    last_known = np.maximum.accumulate(np.where(known, np.arange(len(known)), 0))
    affected = (known & (intervals.moved_wh > 0))[last_known] & ~intervals.has_baseline
    moved_wh = np.where(affected, intervals.all_charged_wh + intervals.all_discharged_wh, intervals.moved_wh)
    return float(moved_wh.sum(where=~known))


def _flows(intervals: Intervals) -> tuple[Flows, Flows]:
    """The real flows and the baseline's. Where the load is unknown, the home is taken to have had none."""
    more_wh = np.maximum(intervals.more_charged_wh, 0.0) + np.maximum(-intervals.more_discharged_wh, 0.0)
    less_wh = np.maximum(-intervals.more_charged_wh, 0.0) + np.maximum(intervals.more_discharged_wh, 0.0)
    metered = intervals.has_meter_flows
    real_wh = np.where(metered, (intervals.imported_wh, intervals.exported_wh), (more_wh, less_wh))
    baseline_wh = np.where(metered, (intervals.baseline_imported_wh, intervals.baseline_exported_wh), 0.0)
    return Flows(*real_wh), Flows(*baseline_wh)


def _other_monthly_kwh(
    tariff: HomeTariff, household: Household, intervals: Intervals, metered: Flags, start: datetime, end: datetime
) -> float:
    """Slabs depend on the whole month. In any time that was not metered, the home imported at its usual rate."""
    unmetered = (end - start).total_seconds() / max(intervals.duration_s.sum(where=metered), 1.0) - 1
    usual_kwh = intervals.baseline_imported_wh.sum(where=metered) / 1000 / _whole_months(tariff, start, end)
    return float(household.other_kwh + max(unmetered, 0.0) * usual_kwh)


def _whole_months(tariff: HomeTariff, start: datetime, end: datetime) -> int:
    first, after = (moment.astimezone(find_zone(tariff.timezone or "UTC")) for moment in (start, end))
    if any((moment.day, moment.time()) != (1, time()) for moment in (first, after)):
        raise InputError(
            f"the tariff “{tariff.name}” has monthly slabs, so settle whole calendar months in {tariff.timezone}"
        )
    return 12 * (after.year - first.year) + after.month - first.month


def _cents_up(amount: float) -> int:
    """Rounded in the owner's favour."""
    return math.ceil(round(100 * amount, 4))
