"""Unit commitment with transfers between batteries: sections II and VI of Hazra and others."""

from dataclasses import replace

import numpy as np

from wattflock_controller.planning.network.check import flows_mw
from wattflock_controller.planning.network.examples import DAY, congested, ieee30, two_bus
from wattflock_controller.planning.network.planner import NetworkResult, plan_network
from wattflock_controller.planning.network.problem import NetworkProblem

from .finding import Finding, Inputs

_TITLES = {"none": "No storage", "grid_only": "Grid only", "transfers": "With transfers"}
# Cost, starts and stops, and losses in MWh.
_PAPER = {"none": (86_811, 3300, 74), "grid_only": (85_400, 2300, None), "transfers": (84_659, 1200, 70)}
_PAPER_TWO_BUS_MWH = {"grid_only": 0.2295 + 0.9182, "transfers": 0.4499 + 0.5877}
# Section VI-B, with transfers: the cycles, and Eq. 6's L in millionths.
_PAPER_AGEING = {"b15": (2.9, 3.26), "b19": (2.8, 3.13), "b24": (2.6, 3.05)}


def network_cases(inputs: Inputs) -> Finding:
    finding = Finding(
        "Transfers between batteries",
        "MATPOWER's 30-bus case, with the paper's Table I and three batteries of 5 MWh. The load is the IEEE "
        "Reliability Test System's winter weekday, stretched to run from 60 MW to 189.2 MW, since the paper's Table II "
        "implies nights below the generators' combined minimum of 65 MW. Line losses cost 100 USD/MWh.",
        not_reproduced=[
            "The paper's load curve is only a figure, so its totals cannot be reproduced. What storage saves depends "
            "on how low the nights are, as the unstretched curve shows.",
            "The paper gives Eq. 6 no constants. With those of Millner's model at 25 °C, a cycle takes more capacity "
            "than the paper reports. We divide by 2Q in Eq. 5, where the paper prints Q/2. The plan prices wear by "
            "the cycle, at the paper's own 691.39 USD for 8.3 cycles. Our round trip of 90% and starting SOC of 50% "
            "are assumed.",
            "The two-bus losses hold only with both generators at the first bus, lossless batteries, and losses priced "
            "outside the balance. The paper's battery losses there are inconsistent, and are left out.",
        ],
    )
    problem = ieee30()
    result = plan_network(problem)
    plans = result.plans
    finding.not_reproduced.insert(
        0,
        f"Transfers save {_PAPER['grid_only'][0] - _PAPER['transfers'][0]} USD a day in the paper, and "
        f"{plans['grid_only'].cost - plans['transfers'].cost:.2f} USD here. A transfer leaves the generators' total "
        "output as it was, and no line is full, so it can only lower the line losses. That is worth far less than the "
        "wear and the energy that it costs. Transfers can pay on a congested line.",
    )
    finding.tables["30 buses, for a day"] = [
        {
            "Case": _TITLES[case],
            "Cost (USD)": round(plan.cost),
            "The paper's cost": _PAPER[case][0],
            "Proven gap (USD)": None if plan.gap is None else round(plan.gap * plan.cost, 2),
            "Starts and stops (USD)": round(result.cases[case].cost.start_and_stop),
            "The paper's starts and stops": _PAPER[case][1],
            "AC losses (MWh)": round(result.cases[case].ac.losses_mwh, 1),
            "The paper's losses": _PAPER[case][2],
        }
        for case, plan in plans.items()
    ]
    finding.tables["What one transferred MWh costs and saves on 30 buses"] = [transfer_margin(problem, result)]
    finding.tables["Ageing by Eq. 5 and 6, with transfers"] = [
        {
            "Battery": name,
            "Cycles": round(aged.cycles, 2),
            "The paper's cycles": _PAPER_AGEING[name][0],
            "Capacity lost (millionths)": round(1e6 * aged.capacity_lost, 2),
            "The paper's loss": _PAPER_AGEING[name][1],
        }
        for name, aged in result.cases["transfers"].ageing.items()
    ]
    unstretched = plan_network(replace(problem, load_mw=DAY * problem.load_mw.max())).plans
    finding.tables["Cost (USD) with the curve unstretched"] = [
        {_TITLES[case]: round(plan.cost) for case, plan in unstretched.items()}
    ]
    finding.tables["Two buses"] = [
        {
            "Case": _TITLES[case],
            "Line losses (MWh)": round(checked.losses_mwh, 4),
            "The paper's": round(_PAPER_TWO_BUS_MWH[case], 4),
        }
        for case, checked in plan_network(two_bus()).cases.items()
    ]
    finding.tables["Two buses with a congested line, and the 30-bus batteries' wear and efficiency"] = [
        {
            "Case": _TITLES[case],
            "Cost (USD)": round(checked.plan.cost, 2),
            "Generation (USD)": round(checked.cost.generation, 2),
            "Wear (USD)": round(checked.cost.wear, 2),
            "Line losses (USD)": round(checked.cost.losses, 2),
        }
        for case, checked in plan_network(congested()).cases.items()
    ]
    axes = finding.plot(title="Generation", xlabel="Hours", ylabel="MW")
    for (case, plan), style in zip(plans.items(), ("-", "--", ":"), strict=False):
        axes.stairs(plan.schedule.output_mw.sum(axis=1), baseline=None, linestyle=style, label=_TITLES[case])
    axes.legend()
    return finding


def transfer_margin(problem: NetworkProblem, result: NetworkResult) -> dict[str, object]:
    """For one MWh from one battery to another, where the batteries are alike. The saving is the best of any hour."""
    grid = problem.grid
    battery = problem.batteries[0]
    at_batteries = problem.at_buses(problem.batteries)
    flow_per_mw = grid.flows_mw(at_batteries) - grid.flows_mw(0 * at_batteries)
    flows = np.vstack([flows_mw(problem, plan.schedule) for plan in result.plans.values()])
    marginal_loss = 2 * (flows * grid.loss_per_mw2) @ flow_per_mw.T  # for each hour and battery
    energy_price = result.cases["transfers"].cost.generation / (problem.load_mw.sum() * problem.step_h)
    lost_share = 1 - battery.charge_efficiency * battery.discharge_efficiency
    return {
        "Wear of both batteries (USD)": round(2 * battery.wear_cost_per_mwh, 2),
        "Energy lost in them (USD)": round(lost_share * energy_price, 2),
        "Line losses saved, at most (USD)": round(problem.loss_price_per_mwh * np.ptp(marginal_loss, axis=1).max(), 2),
        "Fullest line (%)": round(100 * (np.abs(flows) / grid.limit_mw).max()),
    }
