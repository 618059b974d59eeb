"""The time that the three cases of the 30-bus example take to solve, with their costs and proven gaps.

Usage: python benchmarks/network.py
"""

import json
import sys
import time

from wattflock_controller.planning.network.check import violations
from wattflock_controller.planning.network.examples import ieee30
from wattflock_controller.planning.network.solve import NetworkPlan, plan_cases

MOST_S = 180


def main() -> int:
    problem, cases, costs, broken = ieee30(), {}, [], 0
    began_s = last_s = time.perf_counter()
    for case, plan in plan_cases(problem):
        if not isinstance(plan, NetworkPlan):
            sys.exit(f"{case}: {plan}")
        cases[case] = {"cost": round(plan.cost, 2), "gap": plan.gap, "solve_s": round(time.perf_counter() - last_s, 2)}
        costs.append(plan.cost)
        broken += len(violations(problem, plan.schedule, case))
        last_s = time.perf_counter()
    in_order, total_s = costs == sorted(costs, reverse=True), last_s - began_s
    print(json.dumps({**cases, "total_s": round(total_s, 2), "in_order": in_order, "violations": broken}, indent=1))
    return 0 if in_order and not broken and total_s < MOST_S else 1


if __name__ == "__main__":
    sys.exit(main())
