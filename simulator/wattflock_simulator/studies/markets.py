"""Revenue and the owners' returns: sections V-C and V-D of the IEEE Access paper, and the e-Energy paper."""

import math
from datetime import date
from pathlib import Path

import numpy as np

from wattflock_controller.accounts.owners import owners_returns
from wattflock_controller.accounts.rules import RULES, RulesName, hourly_credits
from wattflock_controller.accounts.score import mileage
from wattflock_controller.feeds import Series, read_series
from wattflock_controller.planning import Battery
from wattflock_controller.planning.arbitrage_planner import plan_price_series
from wattflock_controller.planning.bid import LEAST_SIGNAL_HOURS, STEP_S, follow, life_years

from .finding import Finding, Inputs

_PAPER_PROFITS = {2: 70_864, 4: 121_564, 6: 155_191, 8: 171_627, 10: 178_735}
_ZONES = ("WEST", "GENESE", "CENTRL", "NORTH", "MHK VL", "CAPITL", "HUD VL", "MILLWD", "DUNWOD", "N.Y.C.", "LONGIL")
_MILEAGE_RATIO = 19.317 / 6.105  # of PJM's RegD and RegA test signals
# Yearly revenue; how many batteries of 0.5 and 1 kWh; the NPV of a 0.5 kWh one at shares of 10% to 100%.
_PAPER_NPV = {
    "IEEE Access, NYISO": (
        221_411.48,
        (1000, 0),
        (-116.07, -32.14, 51.80, 135.73, 219.66, 303.59, 387.53, 471.46, 555.39, 639.32),
    ),
    "e-Energy, PJM": (
        289_198.16,
        (482, 518),
        (-127.78, -55.56, 16.66, 88.88, 161.10, 233.32, 305.53, 377.75, 449.97, 522.19),
    ),
    "e-Energy, NYISO": (
        336_574.52,
        (482, 518),
        (-115.95, -31.90, 52.15, 136.20, 220.25, 304.30, 388.35, 472.40, 556.45, 640.50),
    ),
}


def _battery(mwh: float, mw: float, soc: float) -> Battery:
    one_way = math.sqrt(0.9)
    losses = {"charge_efficiency": one_way, "discharge_efficiency": one_way}
    return Battery(
        capacity_wh=1e6 * mwh, charge_w=1e6 * mw, discharge_w=1e6 * mw, soc=soc, soc_min=0.05, soc_max=0.95, **losses
    )


def _profit(prices: Series, mwh: float) -> float:
    return plan_price_series(_battery(mwh, 1, 0.9), prices).plan.profit


def regulation(inputs: Inputs) -> Finding:
    signal, battery = inputs.recording(), _battery(0.5, 1, 0.5)
    finding = Finding(
        "Regulation revenue",
        f"1 MW with half an hour of storage, all of it assigned, follows the signal ({signal.name}) 2 s late. "
        f"Its score is applied to every hour of the price file, with a mileage ratio of {_MILEAGE_RATIO:.2f} for PJM.",
    )
    finding.not_reproduced.append(
        "The papers' revenue: NYISO's signal and both markets' prices for 2018 to 2019 were not to be had. "
        "Ours is for other dates, so the two can only be set side by side."
    )
    followed = follow(battery, signal, np.array([1e6]))
    signal_w = followed.signal_w[:, 0]
    response_w = followed.response_w[:, 0]
    columns = STEP_S * np.arange(len(signal_w), dtype=np.float64), signal_w, response_w, np.full(len(signal_w), 1e6)
    prices = read_series(inputs.regulation_prices) if inputs.regulation_prices else None
    names: list[RulesName] = (
        ["paper-nyiso"] if prices and prices.layout == "NYISO" else ["paper-pjm", "pjm-classic", "pjm-2025"]
    )
    paper = {
        "paper-pjm": f"{792.32 / 1.518:.2f}",
        "paper-nyiso": f"606.61, and {922.12 / 1.518:.2f}",
    }  # its fleet had 1.518 MW
    rows = finding.tables["For each MW"] = []
    axes = finding.plot(title="Daily revenue", xlabel="Day of the price file", ylabel="USD") if prices else None
    for name in names:
        rules, daily = RULES[name], None
        score = rules.score(*columns) or 0.0
        if prices and axes:
            factor = _MILEAGE_RATIO if rules.pays_on_ratio else 3600 * mileage(signal.values) / signal.duration_s
            earned = hourly_credits(rules, prices, 1e6, score, factor)[1]
            daily = round(24 * float(np.nanmean(earned)), 2)
            by_day = np.add.reduceat(np.nan_to_num(earned), np.arange(0, len(earned), 24))
            axes.plot(np.arange(1, len(by_day) + 1), by_day, ".-", label=name)
            axes.legend()
        rows.append(
            {"Rules": name, "Score": round(score, 3), "USD a day": daily, "The papers, 2018 to 2019": paper.get(name)}
        )
    if prices is None:
        finding.not_reproduced.append("Any revenue at all, because no --regulation-prices were given.")
    return finding


def arbitrage(inputs: Inputs) -> Finding:
    finding = Finding(
        "Arbitrage", "1 MW, SOC 5% to 95% from a start of 90%, a round trip of 90%, and one plan for each local day."
    )
    if inputs.long_island:
        _by_size(finding, inputs.long_island)
    else:
        finding.not_reproduced.append("Profit by size, because no --long-island prices were given.")
    if inputs.zones:
        _by_zone(finding, inputs.zones)
    else:
        finding.not_reproduced.append("Profit by zone, because no --zones prices were given.")
    return finding


def _by_size(finding: Finding, path: Path) -> None:
    prices = read_series(path, select="LONGIL").between(date(2016, 1, 1), date(2018, 12, 31))
    ours = {mwh: _profit(prices, mwh) for mwh in _PAPER_PROFITS}
    finding.tables["Long Island, 2016 to 2018"] = [
        {
            "MWh": mwh,
            "Ours (USD)": round(ours[mwh]),
            "The paper (USD)": paper,
            "Difference (%)": round(100 * (ours[mwh] / paper - 1), 4),
        }
        for mwh, paper in _PAPER_PROFITS.items()
    ]
    if len(prices) < 26_304:
        finding.not_reproduced.append(f"The three years in full: the file has {len(prices):,} of their 26,304 hours.")
    axes = finding.plot(title="Profit by size", xlabel="MWh", ylabel="USD in three years")
    axes.plot(list(ours), list(ours.values()), label="Ours")
    axes.plot(list(ours), list(_PAPER_PROFITS.values()), "o", label="The paper")
    axes.legend()


def _by_zone(finding: Finding, path: Path) -> None:
    prices = {zone: read_series(path, select=zone) for zone in _ZONES}
    profits = {zone: _profit(series, 2) for zone, series in prices.items()}
    ranked = sorted(profits, key=profits.__getitem__, reverse=True)
    finding.tables[f"By zone: 2 MWh over {len(prices['WEST']):,} hours"] = [
        {
            "Zone": zone,
            "Mean price (USD/MWh)": round(float(prices[zone].values.mean()), 2),
            "Profit (USD)": round(profits[zone]),
            "The paper": {"LONGIL": "most profit, highest price", "NORTH": "lowest price"}.get(zone),
        }
        for zone in ranked
    ]
    finding.plot(title="Profit by zone", ylabel="USD").bar(ranked, [profits[zone] for zone in ranked])
    finding.not_reproduced.append("The paper's profit for each zone, which it shows only as a plot.")


def npv(inputs: Inputs) -> Finding:
    signal = inputs.recording()
    life = life_years(_battery(0.5, 1, 0.5), signal, 1.0)
    lives = {"With five years (%)": 5.0}
    if life is None:
        wear = f"the signal ({signal.name}) is too short to give one, which takes {LEAST_SIGNAL_HOURS} hours"
    else:
        wear = f"by their ageing table, following the signal ({signal.name}) at full power wears it to 80% in "
        wear += f"{life:.2f} years"
        lives[f"With {life:.2f} years (%)"] = life
    finding = Finding(
        "The owners' net present value",
        "A 0.5 kWh, 1 kW battery at 400 USD/kWh, five year-end payments and a discount rate of 10%, on the papers' own "
        f"revenue. They leave its life open: {wear}.",
    )
    shares, rows, break_even = np.arange(1, 11) / 10, list[dict[str, object]](), []
    rows += [{"Share (%)": round(100 * share)} for share in shares]
    axes = finding.plot(title="NPV of a 0.5 kWh battery (dots: the papers)", xlabel="Owners' share (%)", ylabel="USD")
    for name, (revenue, counts, paper) in _PAPER_NPV.items():
        capacity_kwh = np.repeat([0.5, 1.0], counts)
        ours = [
            float(owners_returns(capacity_kwh, 400 * capacity_kwh, revenue, share, 5, 0.1).npv[0]) for share in shares
        ]
        for row, our_npv, paper_npv in zip(rows, ours, paper, strict=True):
            row |= {f"{name}: ours": round(our_npv, 2), f"{name}: paper": paper_npv}
        (line,) = axes.plot(100 * shares, ours, label=name)
        axes.plot(100 * shares, paper, "o", color=line.get_color())
        needed = [
            owners_returns(capacity_kwh, 400 * capacity_kwh, revenue, 1, years, 0.1).break_even_share
            for years in lives.values()
        ]
        percent = [round(100 * (share or 0), 2) for share in needed]
        break_even.append({"Case": name, **dict(zip(lives, percent, strict=True))})
    axes.legend()
    finding.tables = {"NPV (USD)": rows, "The share at which owners break even": break_even}
    return finding
