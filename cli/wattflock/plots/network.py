"""The plot that `plan network` writes."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from wattflock_controller.planning.network.check import soc
from wattflock_controller.planning.network.problem import Case, NetworkProblem
from wattflock_controller.planning.network.solve import NetworkPlan

from .plans import save

_MOST_LABELS = 12


def plot_network(path: Path, problem: NetworkProblem, plans: dict[Case, NetworkPlan]) -> None:
    figure, schedule = (
        Figure(figsize=(10, 7 if problem.batteries else 4), layout="constrained"),
        plans["transfers"].schedule,
    )
    panels = figure.subplots(3 if problem.batteries else 1, sharex=True, squeeze=False)[:, 0]
    edges_h, below_mw = problem.step_h * np.arange(len(problem.load_mw) + 1), 0 * problem.load_mw
    for unit, output_mw in zip(problem.generators, schedule.output_mw.T, strict=True):
        panels[0].stairs(below_mw + output_mw, edges_h, baseline=below_mw, fill=True, alpha=0.8, label=unit.id)
        below_mw = below_mw + output_mw
    panels[0].stairs(problem.load_mw, edges_h, baseline=None, color="black", label="Load")
    costs = ", ".join(f"{case.replace('_', ' ')} {plan.cost:,.2f}" for case, plan in plans.items())
    panels[0].set(title=f"The plan with transfers. Cost: {costs}", ylabel="Generation (MW)")
    for battery, power_mw, level in zip(
        problem.batteries, schedule.battery_mw.T, soc(problem, schedule).T, strict=True
    ):
        panels[1].stairs(power_mw, edges_h, baseline=None, linewidth=1.5, label=f"{battery.id}, bus {battery.bus}")
        panels[2].plot(edges_h, 100 * np.append(battery.soc, level))
    for axes, label in zip(panels[1:], ("Power (MW, + charges)", "SOC (%)"), strict=False):
        axes.set_ylabel(label)
    for axes in panels[:2]:
        if len(axes.patches) <= _MOST_LABELS:
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    panels[-1].set_xlabel("Hours from the start")
    save(figure, path)
