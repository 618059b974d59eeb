"""The three cases, each started from the one before, with a proven gap."""

import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from wattflock_controller.foundation.arrays import Floats
from wattflock_protocols import InputError

from .check import cost, violations
from .model import CommitmentModel
from .problem import CASES, Case, NetworkProblem, NetworkSchedule

GAP = 1e-5
TIME_LIMIT_S = 120.0
_MOST_ROUNDS = 40
_DIAGNOSIS_S = 20.0


class NetworkPlan(NamedTuple):
    schedule: NetworkSchedule
    cost: float  # with the true squares
    bound: float  # no schedule costs less

    @property
    def gap(self) -> float | None:
        """As a share of the cost. None if time ran out before any bound was proved."""
        return max(self.cost - self.bound, 0) / max(abs(self.cost), 1) if self.bound > -math.inf else None


def plan_cases(
    problem: NetworkProblem, gap: float = GAP, time_limit_s: float = TIME_LIMIT_S
) -> Iterator[tuple[Case, NetworkPlan | str]]:
    """Each case's plan, or why it has none. It is an error if even the last has none."""
    deadline_s, start = time.monotonic() + time_limit_s, None
    for done, case in enumerate(CASES):
        plan = _plan(problem, case, start, gap, (deadline_s - time.monotonic()) / (len(CASES) - done))
        if isinstance(plan, NetworkPlan):
            start = plan.schedule
        elif case == CASES[-1]:
            raise InputError(f"{problem.grid.source}: {plan}")
        yield case, plan


def _plan(
    problem: NetworkProblem, case: Case, start: NetworkSchedule | None, gap: float, time_limit_s: float
) -> NetworkPlan | str:
    """Search with the tangents so far, add more at what is found, and go on until the true cost meets the bound."""
    deadline_s, model = time.monotonic() + time_limit_s, CommitmentModel(problem, case)
    best = start if start and not violations(problem, start, case) else None
    least, bound = sum(cost(problem, best)) if best else math.inf, -math.inf
    _refine(model, gap / 4, deadline_s)
    for _ in range(_MOST_ROUNDS):
        hint = (model.whole, model.decisions(best)) if best else None
        found, proved = model.program.search(max(deadline_s - time.monotonic(), 0.01), gap / 2, hint)
        if proved == math.inf and not best:
            return _why_infeasible(problem, case)
        if found is None:
            break
        bound, decided = max(bound, proved), found[model.whole].round()
        model.program.limit(model.whole, decided, decided)
        polished = _refine(model, gap / 20, deadline_s)
        model.program.limit(model.whole, 0, 1)
        schedule = model.schedule(found if polished is None else polished)
        if (total := sum(cost(problem, schedule))) < least:
            best, least = schedule, total
        if least - bound <= gap * max(abs(least), 1) or time.monotonic() > deadline_s:
            break
    if not best:
        return "no schedule was found in the time. Raise --time-limit, or plan fewer hours"
    if broken := violations(problem, best, case):
        raise InputError(f"the solver's schedule fails its check in {broken[0]}. Look for numbers of extreme size")
    return NetworkPlan(best, least, bound)


def _refine(model: CommitmentModel, precision: float, deadline_s: float) -> Floats | None:
    """Solve the relaxation, with more tangents until they miss no more than that share of the cost."""
    for _ in range(_MOST_ROUNDS):
        if (solution := model.program.relaxed()) is None or time.monotonic() > deadline_s:
            break
        if not model.tighten(solution, precision * max(abs(sum(cost(model.problem, model.schedule(solution)))), 1)):
            break
    return solution


def _why_infeasible(problem: NetworkProblem, case: Case) -> str:
    model = CommitmentModel(problem, case, elastic=True)
    solution, _ = model.program.search(_DIAGNOSIS_S, 0.01)
    faults = [
        (step, meaning.format(f"{solution[slack[step]]:.4g}"))
        for meaning, slack in model.slacks
        if solution is not None
        for step in np.flatnonzero(solution[slack] > 1e-6)
    ]
    # While supply and demand differ, flows mean nothing.
    faults = [fault for fault in faults if not fault[1].startswith("branch")] or faults
    if not faults:
        return "no commitment is feasible. Check each generator's initial_mw against its ramps and minimum times"
    step, fault = min(faults)
    more = f" (one of {len(faults)} faults)" if len(faults) > 1 else ""
    return f"no commitment is feasible. At best, in {problem.when(step)}, {fault}{more}. Ease the load or a limit"
