"""Unit commitment with transfers between batteries: sections II and VI of Hazra and others."""

from dataclasses import replace

from wattflock_controller.planning.network.examples import DAY, ieee30, two_bus
from wattflock_controller.planning.network.planner import plan_network

from .finding import Finding, Inputs

_TITLES = {"none": "No storage", "grid_only": "Grid only", "transfers": "With transfers"}
# Cost, starts and stops, and losses in MWh.
_PAPER = {"none": (86_811, 3300, 74), "grid_only": (85_400, 2300, None), "transfers": (84_659, 1200, 70)}
_PAPER_TWO_BUS_MWH = {"grid_only": 0.2295 + 0.9182, "transfers": 0.4499 + 0.5877}


def network_cases(inputs: Inputs) -> Finding:
    finding = Finding(
        "Transfers between batteries",
        "MATPOWER's 30-bus case, with the paper's Table I and three batteries of 5 MWh. The load is the IEEE "
        "Reliability Test System's winter weekday, stretched to run from 60 MW to 189.2 MW, since the paper's Table II "
        "implies nights below the generators' combined minimum of 65 MW. Line losses cost 100 USD/MWh.",
        not_reproduced=[
            "The paper's load curve is only a figure, so its totals cannot be reproduced. What storage saves depends "
            "on how low the nights are, as the unstretched curve shows.",
            "Eq. 6 has no parameters. Our wear is in proportion to the cycles of Eq. 5, divided by 2Q and not Q/2, at "
            "the paper's own 691.39 USD for 8.3 cycles. Our round trip of 90% and starting SOC of 50% are assumed.",
            "The two-bus losses hold only with both generators at the first bus, lossless batteries, and losses priced "
            "outside the balance. The paper's battery losses there are inconsistent, and are left out.",
        ],
    )
    problem = ieee30()
    result = plan_network(problem)
    plans = result.plans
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
    axes = finding.plot(title="Generation", xlabel="Hours", ylabel="MW")
    for (case, plan), style in zip(plans.items(), ("-", "--", ":"), strict=False):
        axes.stairs(plan.schedule.output_mw.sum(axis=1), baseline=None, linestyle=style, label=_TITLES[case])
    axes.legend()
    return finding
