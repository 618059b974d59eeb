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
    unseen_kwh: float = 0.0  # moved under a lease with no baseline, so its effect on the bill is unknown

    @property
    def repaid_cents(self) -> int:
        """An owner whose bill fell keeps the saving."""
        return max(self.bill_change_cents or 0, 0)

    @property
    def total_cents(self) -> int:
        return self.repaid_cents + self.wear_cents


def repay(
    intervals: Intervals, payable: Flags, agreements: Agreements, unit: str, start: datetime, end: datetime
) -> Repayment | None:
    household = agreements.of(unit)
    known = payable & intervals.has_baseline
    if not known.any() or not (household.tariff or agreements.wear_cost_per_mwh):
        return None
    more_moved_wh = (intervals.more_charged_wh + intervals.more_discharged_wh).sum(where=known)
    wear_cents = _cents_up(agreements.wear_cost_per_mwh * max(more_moved_wh, 0.0) / 1e6)
    unseen_kwh = round(intervals.moved_wh.sum(where=payable & ~known) / 1000, 3)
    tariff = household.tariff
    if tariff is None:
        return Repayment(tariff=None, wear_cents=wear_cents, unseen_kwh=unseen_kwh)

    metered = known & intervals.has_meter_flows
    bills = _bills(tariff, household, intervals, metered, start, end) if metered.any() else None
    estimated = _estimate(tariff, intervals, known & ~metered)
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
    )


def _bills(
    tariff: HomeTariff, household: Household, intervals: Intervals, metered: Flags, start: datetime, end: datetime
) -> Bills:
    real = Flows(intervals.imported_wh[metered], intervals.exported_wh[metered])
    baseline = Flows(intervals.baseline_imported_wh[metered], intervals.baseline_exported_wh[metered])
    # An interval belongs to the period in which it begins, even if its middle falls after the period's end.
    middle_s = np.minimum(intervals.start_s + intervals.duration_s / 2, end.timestamp() - 1)[metered]
    unseen_kwh = 0.0
    if tariff.slabs:
        # Whether the fleet pushed the home over a limit depends on the whole month. For any time that was not
        # metered, the home is taken to have imported at its usual rate.
        unmetered = (end - start).total_seconds() / max(intervals.duration_s.sum(where=metered), 1.0) - 1
        usual_kwh = baseline.imported_wh.sum() / 1000 / _whole_months(tariff, start, end)
        unseen_kwh = household.other_kwh + max(unmetered, 0.0) * usual_kwh
    return compare_bills(tariff, middle_s, real, baseline, unseen_kwh, start.tzinfo)


def _estimate(tariff: HomeTariff, intervals: Intervals, among: Flags) -> float:
    more_charged_wh = intervals.more_charged_wh[among]
    more_discharged_wh = intervals.more_discharged_wh[among]
    more_wh = np.maximum(more_charged_wh, 0.0) + np.maximum(-more_discharged_wh, 0.0)
    less_wh = np.maximum(-more_charged_wh, 0.0) + np.maximum(more_discharged_wh, 0.0)
    return most_that_a_change_costs(tariff, (intervals.start_s + intervals.duration_s / 2)[among], more_wh, less_wh)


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
