"""A day's bill with the battery idle, doing one job, and doing both: Tables I and II of Shi, Xu, Wang and Zhang."""

import logging
from collections.abc import Iterator, Sequence
from datetime import date
from typing import NamedTuple

import numpy as np

from wattflock_controller.foundation.arrays import Floats
from wattflock_controller.planning.forecast import Forecaster

from .joint import JointPlan, Response, Site
from .scenarios import reduce_scenarios
from .tariff import Bill
from .threshold import Policy, respond

_log = logging.getLogger(__name__)

_CENT = 0.005


class Bills(NamedTuple):
    original: Bill
    regulation: Bill  # with perfect foresight, as is the next
    peak_shaving: Bill
    joint: Bill  # online, by a plan
    joint_foreseen: Bill

    def gain(self) -> float:
        """Eq. 12: what doing both saves, beyond the sum of what each saves alone."""
        return self.regulation.total + self.peak_shaving.total - self.original.total - self.joint.total

    def q(self) -> float:
        """Eq. 14."""
        return self.gain() / self.original.total if self.original.total else 0.0

    def superlinear(self) -> bool:
        return self.gain() > _CENT

    @classmethod
    def mean(cls, several: Sequence["Bills"], weights: Floats | None = None) -> "Bills":
        return cls(*(Bill(*parts) for parts in np.average(several, axis=0, weights=weights).tolist()))


class Day(NamedTuple):
    day: date
    plan: JointPlan
    bills: Bills
    followed: float | None  # 1 less the mismatch over the energy that the signal asked for


def foreseen_bills(site: Site, load_w: Floats, signal: Floats) -> Bills:
    """With everything known beforehand."""
    still = np.zeros(len(load_w))
    plans = (
        site.plan_regulation(len(load_w), signal),
        site.plan_peak_shaving(load_w),
        site.plan(load_w, [signal]),
    )
    regulation, peak, joint = (site.bill(load_w, plan.responses[0], plan.capacity_w) for plan in plans)
    joint = min(joint, peak, key=lambda bill: bill.total)  # out of the market, a battery owes no penalty
    return Bills(site.bill(load_w, respond(site, load_w, still, 0), 0), regulation, peak, joint, joint)


def plan_day(site: Site, forecast_w: Floats, signals: Floats, scenarios: int, peak_so_far_w: float = 0.0) -> JointPlan:
    """Both services, unless it is cheaper to stay out of the market."""
    chosen, probabilities = reduce_scenarios(signals, scenarios)
    both = site.plan(forecast_w, list(signals[chosen]), probabilities.tolist(), peak_so_far_w=peak_so_far_w)
    alone = site.plan_peak_shaving(forecast_w, peak_so_far_w)
    return both if both.capacity_w and both.cost < alone.cost else alone


def expected_day(site: Site, loads: Forecaster, day: date, signals: Floats, scenarios: int, policy: Policy) -> Day:
    """A day to come. Its bills are the mean over the scenarios, if the forecast proves right."""
    forecast_w, (chosen, probabilities) = loads.forecast_w(day), reduce_scenarios(signals, scenarios)
    plan = plan_day(site, forecast_w, signals, scenarios)
    bills, responses = zip(
        *(_run(site, forecast_w, forecast_w, signals[row], plan, policy) for row in chosen), strict=True
    )
    return Day(day, plan, Bills.mean(bills, probabilities), _followed(responses))


def past_days(
    site: Site, loads: Forecaster, days: Sequence[date], signals: Floats, scenarios: int, policy: Policy
) -> Iterator[Day]:
    """Each is planned without its own load or signal, and then run on them. The days of signal take turns."""
    for number, day in enumerate(days):
        forecast_w, turn = loads.forecast_w(day), number % len(signals)
        if np.isnan(load_w := loads.load_w[loads.dates.index(day)]).any():
            _log.warning("%s has gaps or zeros in its load, and is left out", day)
            continue
        plan = plan_day(site, forecast_w, np.delete(signals, turn, axis=0), scenarios)
        bills, response = _run(site, load_w, forecast_w, signals[turn], plan, policy)
        yield Day(day, plan, bills, _followed([response]))


def _run(
    site: Site, load_w: Floats, forecast_w: Floats, signal: Floats, plan: JointPlan, policy: Policy
) -> tuple[Bills, Response]:
    battery, planned = site.battery, plan.responses[0]
    stored_wh = planned.charged_wh * battery.charge_efficiency - planned.discharged_wh / battery.discharge_efficiency
    fullest = battery.soc + float(stored_wh.cumsum().max(initial=0.0)) / battery.capacity_wh
    response = respond(site, load_w, signal, plan.capacity_w, plan.threshold_w, policy, forecast_w, fullest)
    return foreseen_bills(site, load_w, signal)._replace(joint=site.bill(load_w, response, plan.capacity_w)), response


def _followed(responses: Sequence[Response]) -> float | None:
    asked_wh = sum(float(np.abs(response.asked_wh).sum()) for response in responses)
    return 1 - sum(response.mismatch_wh() for response in responses) / asked_wh if asked_wh else None
