"""A capacity and a threshold at which the battery follows the signal well enough.

The linear program only prices a mismatch, and it knows each scenario in advance. So it may offer capacity that the
battery does not follow. Here each plan is run online on the scenarios, and is scored as the market would score it.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from wattflock_controller.accounts.score import errors_pjm_2025
from wattflock_controller.foundation.arrays import Floats

from .joint import JointPlan, Response, Site
from .threshold import Policy, run_plan

_SAMPLE_S = 10.0
_PERIOD_S = 1800.0
_MERGED_STEPS = 3  # for speed, the search runs on the means of this many steps of the signal
_CAPACITY_SHARES = [0.85**step for step in range(19)]  # of the linear program's capacity, down to a twentieth
_THRESHOLD_SHARES = (0, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1)  # of the way to a threshold that never acts


class Scenario(NamedTuple):
    load_w: Floats
    signal: Floats
    probability: float


def period_scores(response: Response, capacity_w: float) -> Floats:
    """The pjm-2025 score of each half hour, for a response of whole half hours. With no capacity, there are none."""
    if not capacity_w:
        return np.zeros(0)
    hours = response.hours
    start_s = np.round(3600 * (hours.cumsum() - hours), 3)
    _, sampled = np.unique(start_s // _SAMPLE_S, return_index=True)
    by_period = sampled.reshape(round(3600 * hours.sum() / _PERIOD_S), -1).T
    signal_w = response.asked_wh / hours
    given_w = (response.charged_wh - response.discharged_wh + response.over_baseline_wh) / hours
    errors = errors_pjm_2025(signal_w[by_period], given_w[by_period], np.array(capacity_w))
    scores: Floats = np.maximum(1 - errors.mean(axis=0), 0)
    return scores


@dataclass(frozen=True)
class ScoreSearch:
    site: Site
    forecast_w: Floats
    scenarios: Sequence[Scenario]
    policy: Policy

    def best(self, both: JointPlan, alone: JointPlan) -> JointPlan:
        """The cheapest plan found that holds the least score, or else `alone`, which offers no capacity.

        A battery misses the signal because it is full or empty, which less capacity cures. Or it misses because it is
        shaving, which a higher threshold cures. So the capacity falls for as long as that makes the day cheaper.
        """
        rough = self._with_merged_steps()
        found = []
        for plan in rough._holding(both, min(both.threshold_w, alone.threshold_w)):
            found.append(plan)
            if len(found) > 1 and plan.capacity_w < found[-2].capacity_w and plan.cost >= found[-2].cost:
                break
        alone_cost = rough._cost(alone, rough.scenarios)
        worthwhile = sorted((plan for plan in found if plan.cost < alone_cost), key=lambda plan: plan.cost)
        return next(self._confirmed(worthwhile), alone)

    def _with_merged_steps(self) -> "ScoreSearch":
        steps = math.gcd(len(self.scenarios[0].signal) // len(self.forecast_w), _MERGED_STEPS)
        merged = [one._replace(signal=one.signal.reshape(-1, steps).mean(axis=1)) for one in self.scenarios]
        return replace(self, scenarios=merged)

    def _confirmed(self, plans: Iterable[JointPlan]) -> Iterator[JointPlan]:
        """Those of the plans that hold the score, each with its cost online.

        The score must also hold if the forecast proves right, so that no plan rests on a lucky error.
        """
        as_forecast = [scenario._replace(load_w=self.forecast_w) for scenario in self.scenarios]
        for plan in plans:
            cost = self._cost(plan, self.scenarios)
            if cost < math.inf and self._cost(plan, as_forecast) < math.inf:
                yield plan._replace(cost=cost)

    def _holding(self, both: JointPlan, lowest_w: float) -> Iterator[JointPlan]:
        """For each capacity that can hold the score, from the largest, the plan with the lowest threshold that does."""
        yield from self._confirmed([both])
        highest_load_w = float(np.max([self.forecast_w, *(scenario.load_w for scenario in self.scenarios)]))
        for share in _CAPACITY_SHARES:
            capacity_w = share * both.capacity_w
            span_w = max(highest_load_w + capacity_w - lowest_w, 0.0)
            thresholds_w = sorted({lowest_w + part * span_w for part in _THRESHOLD_SHARES})
            *tighter, loosest = (both._replace(capacity_w=capacity_w, threshold_w=w) for w in thresholds_w)
            if holding := next(self._confirmed([loosest]), None):
                yield next(self._confirmed(tighter), holding)

    def _cost(self, plan: JointPlan, scenarios: Sequence[Scenario]) -> float:
        """The plan's expected cost online. It is infinite if too many half hours miss the least score."""
        site = self.site
        cost = 0.0
        missed = 0.0
        for load_w, signal, probability in scenarios:
            response = run_plan(site, plan, load_w, self.forecast_w, signal, self.policy)
            if plan.capacity_w:
                missed += probability * np.mean(period_scores(response, plan.capacity_w) < site.market.least_score)
            if missed > 1 - site.market.confidence + 1e-9:
                return math.inf
            bill = site.bill(load_w, response, plan.capacity_w)
            demand = site.peak_cost_per_kw(float(response.hours.sum())) * max(bill.peak_w, plan.peak_so_far_w) / 1000
            cost += probability * bill._replace(demand=demand).total
        return cost
