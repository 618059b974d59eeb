"""A schedule as a program for the live controller."""

import re

import numpy as np

from .problem import NetworkProblem, NetworkSchedule


def groups_program(problem: NetworkProblem, schedule: NetworkSchedule) -> dict[str, object]:
    """One target for each group and step. A last step of 0 W marks the plan's end."""
    groups = np.array(
        [unit.group or re.sub(r"[^a-z0-9_-]+", "-", f"bus-{unit.bus}".lower()) for unit in problem.batteries]
    )
    steps = [
        {
            "after_s": round(3600 * problem.step_h * step),
            "power_w": {
                group: round(1e6 * power_mw[groups == group].sum()) for group in dict.fromkeys(groups.tolist())
            },
        }
        for step, power_mw in enumerate([*schedule.battery_mw, np.zeros(len(groups))])
    ]
    return {"kind": "groups", "steps": steps}
