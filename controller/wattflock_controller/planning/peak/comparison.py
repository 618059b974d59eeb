"""A day's bill with the battery idle, doing one job, and doing both: Tables I and II of Shi, Xu, Wang and Zhang."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date
from itertools import cycle
from typing import NamedTuple

import numpy as np

from wattflock_controller.foundation.arrays import Floats
from wattflock_controller.planning.forecast import Forecaster

from .joint import JointPlan, Response, Site
from .least_score import Scenario, ScoreSearch, period_scores
from .months import MonthPeaks
from .scenarios import reduce_scenarios
from .tariff import Bill
from .threshold import Policy, respond, run_plan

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
    baseline_w: Floats  # the load's forecast for each window: y(t) of Eq. 8
    scores: Floats  # of each half hour in which capacity was offered
    score_weights: Floats  # the probability of each half hour's scenario


def foreseen_bills(site: Site, load_w: Floats, signal: Floats) -> Bills:
    """With everything known beforehand, so the baseline is exact. These are bounds, and hold no least score."""
    site = replace(site, billing="day")  # as the bills are
    still = np.zeros(len(load_w))
    plans = (
        site.plan_regulation(len(load_w), signal),
        site.plan_peak_shaving(load_w),
        site.plan(load_w, [signal]),
    )
    regulation, peak, joint = (site.bill(load_w, plan.responses[0], plan.capacity_w) for plan in plans)
    joint = min(joint, peak, key=lambda bill: bill.total)  # out of the market, a battery owes no penalty
    return Bills(site.bill(load_w, respond(site, load_w, still, 0), 0), regulation, peak, joint, joint)


def plan_day(
    site: Site,
    forecast_w: Floats,
    signals: Floats,
    scenarios: int,
    peak_so_far_w: float = 0.0,
    misses_w: Sequence[Floats] = (),
    policy: Policy = "budget",
) -> JointPlan:
    """Both services, unless it is cheaper to stay out of the market, or the market's least score cannot be held.

    The score is tried on loads that miss the forecast by `misses_w`, as the loads of past days did.
    """
    cases = _scenarios(forecast_w, signals, scenarios, misses_w)
    probabilities = [case.probability for case in cases]
    both = site.plan(forecast_w, [case.signal for case in cases], probabilities, peak_so_far_w=peak_so_far_w)
    alone = site.plan_peak_shaving(forecast_w, peak_so_far_w)
    if not both.capacity_w or both.cost >= alone.cost:
        return alone
    if not site.market.least_score:
        return both
    return ScoreSearch(site, forecast_w, cases, policy).best(both, alone)


def _scenarios(forecast_w: Floats, signals: Floats, count: int, misses_w: Sequence[Floats]) -> list[Scenario]:
    chosen, probabilities = reduce_scenarios(signals, count)
    loads_w = cycle([forecast_w + miss_w for miss_w in misses_w] or [forecast_w])
    return list(map(Scenario, loads_w, signals[chosen], probabilities.tolist()))


def expected_day(
    site: Site, loads: Forecaster, day: date, signals: Floats, scenarios: int, policy: Policy, peaks: MonthPeaks
) -> Day:
    """A day to come. Its bills are the mean over the scenarios.

    They assume that the forecast proves right. At the meter that would hide the main mismatch, so there the load misses
    its forecast as it did on the last days.
    """
    forecast_w = loads.forecast_w(day)
    misses_w = _misses_w(site, loads, day, scenarios)
    plan = plan_day(site, forecast_w, signals, scenarios, peaks.to_plan_on(site, day), misses_w, policy)
    cases = _scenarios(forecast_w, signals, scenarios, misses_w if site.market.mismatch_at == "meter" else ())
    runs = [_run(site, case.load_w, forecast_w, case.signal, plan, policy) for case in cases]
    probabilities = np.array([case.probability for case in cases])
    bills = Bills.mean([bills for bills, _ in runs], probabilities)
    responses = [response for _, response in runs]
    scores = np.array([period_scores(response, plan.capacity_w) for response in responses])
    weights = np.repeat(probabilities, scores.shape[1])
    peaks.add(day, bills.joint.peak_w, bills.original.peak_w)
    return Day(day, plan, bills, _followed(responses), forecast_w, scores.ravel(), weights)


def past_days(
    site: Site,
    loads: Forecaster,
    days: Sequence[date],
    signals: Floats,
    scenarios: int,
    policy: Policy,
    peaks: MonthPeaks,
) -> Iterator[Day]:
    """Each is planned without its own load or signal, and then run on them. The days of signal take turns."""
    for number, day in enumerate(days):
        forecast_w, turn = loads.forecast_w(day), number % len(signals)
        if np.isnan(load_w := loads.load_w[loads.dates.index(day)]).any():
            _log.warning("%s has gaps or zeros in its load, and is left out", day)
            continue
        others = np.delete(signals, turn, axis=0)
        misses_w = _misses_w(site, loads, day, scenarios)
        plan = plan_day(site, forecast_w, others, scenarios, peaks.to_plan_on(site, day), misses_w, policy)
        bills, response = _run(site, load_w, forecast_w, signals[turn], plan, policy)
        scores = period_scores(response, plan.capacity_w)
        peaks.add(day, bills.joint.peak_w, bills.original.peak_w)
        yield Day(day, plan, bills, _followed([response]), forecast_w, scores, np.ones(len(scores)))


def _misses_w(site: Site, loads: Forecaster, day: date, count: int) -> list[Floats]:
    at_meter = site.market.mismatch_at == "meter"
    if not at_meter and not site.market.least_score:
        return []
    misses_w = loads.recent_misses_w(day, count)
    if at_meter and not misses_w:
        _log.warning("No day before %s shows the forecast's error, so its plan takes the baseline as exact", day)
    return misses_w


def _run(
    site: Site, load_w: Floats, forecast_w: Floats, signal: Floats, plan: JointPlan, policy: Policy
) -> tuple[Bills, Response]:
    response = run_plan(site, plan, load_w, forecast_w, signal, policy)
    return foreseen_bills(site, load_w, signal)._replace(joint=site.bill(load_w, response, plan.capacity_w)), response


def _followed(responses: Sequence[Response]) -> float | None:
    asked_wh = sum(float(np.abs(response.asked_wh).sum()) for response in responses)
    return 1 - sum(response.mismatch_wh() for response in responses) / asked_wh if asked_wh else None
