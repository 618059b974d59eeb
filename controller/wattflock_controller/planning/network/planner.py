"""The three cases of a network, each planned and checked: what `wattflock plan network` computes."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wattflock_controller.planning.progress import Progress, no_progress

from .ageing import CycleAgeing, battery_ageing
from .check import Cost, cost, losses_mw, violations
from .dc_network import DcNetwork
from .examples import DAY
from .power_flow import PowerFlow, power_flow
from .problem import CASES, Case, Generator, NetworkProblem
from .solve import GAP, TIME_LIMIT_S, NetworkPlan, plan_cases


class CaseResult(NamedTuple):
    """One case's plan, and what the checks of its schedule found."""

    plan: NetworkPlan
    cost: Cost
    losses_mwh: float  # in the linear model
    violations: list[str]
    ac: PowerFlow
    ageing: dict[str, CycleAgeing]  # by battery


class NetworkResult(NamedTuple):
    cases: dict[Case, CaseResult]  # those that have a plan, which "transfers" always has
    unplanned: dict[Case, str]  # why each other case has none

    @property
    def plans(self) -> dict[Case, NetworkPlan]:
        return {case: result.plan for case, result in self.cases.items()}


def default_problem(grid: DcNetwork, generators: Sequence[Generator]) -> NetworkProblem:
    """A winter weekday that peaks at the network's own load, with no batteries.

    Losses are priced at the dearest generator's marginal cost at full output.
    """
    marginal_costs = [unit.cost_per_mwh + 2 * unit.cost_per_mw2h * unit.max_mw for unit in generators]
    return NetworkProblem(grid, generators, [], DAY * grid.load_mw.sum(), max(0, *marginal_costs))


def scaled(problem: NetworkProblem, *, peak_mw: float | None, rating_share: float) -> NetworkProblem:
    """The problem with its load scaled to that peak, if one is given, and with that share of each branch's rating."""
    load_scale = peak_mw / problem.load_mw.max() if peak_mw else 1
    grid = replace(problem.grid, limit_mw=rating_share * problem.grid.limit_mw)
    return replace(problem, grid=grid, load_mw=problem.load_mw * load_scale)


def plan_network(
    problem: NetworkProblem, gap: float = GAP, time_limit_s: float = TIME_LIMIT_S, progress: Progress = no_progress
) -> NetworkResult:
    """Plan each case, and check its schedule against every constraint and with an AC power flow."""
    # All cases are solved before any is checked, so that the power flows use none of the time limit.
    outcomes = dict(progress(plan_cases(problem, gap, time_limit_s), len(CASES)))
    cases: dict[Case, CaseResult] = {}
    for case, plan in outcomes.items():
        if isinstance(plan, NetworkPlan):
            cases[case] = _checked(problem, case, plan, cases.values())
    return NetworkResult(cases, {case: reason for case, reason in outcomes.items() if isinstance(reason, str)})


def _checked(problem: NetworkProblem, case: Case, plan: NetworkPlan, earlier: Iterable[CaseResult]) -> CaseResult:
    schedule = plan.schedule
    same_flows = [other.ac for other in earlier if all(map(np.array_equal, other.plan.schedule, schedule))]
    return CaseResult(
        plan=plan,
        cost=cost(problem, schedule),
        losses_mwh=float(losses_mw(problem, schedule).sum()) * problem.step_h,
        violations=violations(problem, schedule, case),
        ac=same_flows[0] if same_flows else power_flow(problem, schedule),
        ageing=battery_ageing(problem, schedule),
    )
