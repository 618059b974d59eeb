"""Peak shaving beside regulation: section V of Shi, Xu, Wang and Zhang."""

import math
from dataclasses import replace
from itertools import product

import numpy as np

from wattflock_controller.accounts.ageing import LEAST_DAYS_FOR_A_YEAR
from wattflock_controller.feeds import read_series
from wattflock_controller.foundation.arrays import Floats
from wattflock_controller.planning import Battery
from wattflock_controller.planning.forecast import Forecaster
from wattflock_controller.planning.peak.comparison import Bills, foreseen_bills
from wattflock_controller.planning.peak.joint import Market, Site
from wattflock_controller.planning.peak.joint_planner import plan_joint
from wattflock_controller.planning.peak.scenarios import STEP_S, signal_days
from wattflock_controller.planning.peak.tariff import Tariff, wear_cost_per_mwh
from wattflock_protocols import InputError

from .finding import Finding, Inputs

_CYCLES, _DEPTH = 10_000, 0.6
_HOUR_STEPS = round(3600 / STEP_S)
_PAPER_TABLE_III = {3: (52_282, 3.58), 5: (80_547, 1.34), 10: (105_140, 0.86)}
_SETTING = (
    "1 MW with 3 minutes of storage, SOC 20% to 80% and a round trip of 90%. Energy costs 47 USD/MWh and demand "
    "12 USD/kW a month. Regulation pays 50 USD/MWh, and a mismatch costs 130. Cells cost 0.5 USD/Wh."
)
_UNSTATED = (
    "The paper states neither its efficiency nor its mismatch penalty, which it sets for a score of 80% or more. Ours "
    "gives a pjm-classic score near 85% on RegD, and the results depend much on it. The paper's wear cost of "
    "83 USD/MWh is twice what its Eq. 7 gives, and we use the equation."
)


def _site(minutes: float = 3, cell_price: float = 0.5, demand_charge: float = 12, capacity_price: float = 50) -> Site:
    losses = dict.fromkeys(("charge_efficiency", "discharge_efficiency"), math.sqrt(0.9))
    battery = Battery(
        capacity_wh=1e6 * minutes / 60, charge_w=1e6, discharge_w=1e6, soc=0.5, soc_min=0.2, soc_max=0.8, **losses
    )
    wear = wear_cost_per_mwh(cell_price, _CYCLES, _DEPTH)
    tariff = Tariff(energy_price_per_mwh=47, demand_charge_per_kw=demand_charge, wear_cost_per_mwh=wear)
    return Site(battery, tariff, Market(capacity_price_per_mwh=capacity_price, mismatch_penalty_per_mwh=130))


def _rectangle_w(peak_minutes: float) -> Floats:
    """An hour's four windows at 0.5 MW, with 1 MW for part of the third."""
    return np.array([0.5e6, 0.5e6, 0.5e6 * (1 + peak_minutes / 15), 0.5e6])


def peak_shape(inputs: Inputs) -> Finding:
    finding = Finding(
        "A narrow and a wide peak",
        f"An hour at 0.5 MW with one peak of 1 MW, and everything foreseen. {_SETTING} Figures are means over "
        "hours of the signal, as a share of the bill with the battery idle.",
        not_reproduced=[
            _UNSTATED + " Nor does it state the length of these runs.",
            "The paper's contrast between the two peaks. On RegD of July 2020, we found the gain as likely for either.",
        ],
    )
    signal = inputs.recording()
    if not (hours := min(inputs.runs, int(signal.duration_s // 3600))):
        finding.not_reproduced.append("The signal is shorter than an hour.")
        return finding
    sampled = signal.values[signal.time_s.searchsorted(STEP_S * np.arange(hours * _HOUR_STEPS) + 1e-6) - 1]
    rows = finding.tables[f"Bills, over {hours} hours"] = []
    for minutes in (3, 6, 9, 12, 15):
        runs = [foreseen_bills(_site(), _rectangle_w(minutes), hour) for hour in sampled.clip(-1, 1).reshape(hours, -1)]
        mean = Bills.mean(runs)
        shares = {
            name: round(getattr(mean, key).total / mean.original.total, 3)
            for name, key in (("Regulation", "regulation"), ("Peak shaving", "peak_shaving"), ("Both", "joint"))
        }
        superlinear = round(100 * np.mean([run.superlinear() for run in runs]))
        paper = {3: "not superlinear", 15: "superlinear"}.get(minutes)
        rows.append(
            {
                "Peak (minutes)": minutes,
                **shares,
                "q (%)": round(100 * mean.q(), 2),
                "Superlinear (%)": superlinear,
                "The paper": paper,
            }
        )
    axes = finding.plot(title="Bill by the peak's length", xlabel="Minutes", ylabel="Share of the idle bill")
    for name, style in (("Regulation", "o--"), ("Peak shaving", "s:"), ("Both", "o-")):
        axes.plot(*np.array([(row["Peak (minutes)"], row[name]) for row in rows]).T, style, label=name)
    axes.legend()
    return finding


def peak_durations(inputs: Inputs) -> Finding:
    finding = Finding(
        "How long peaks last", "A peak is a stretch in which the load is within 10% of that day's highest."
    )
    finding.not_reproduced.append("The paper's two loads are not published, and it does not say what it calls a peak.")
    if inputs.load is None:
        finding.not_reproduced.append("Give --load for this study.")
        return finding
    days_w = Forecaster(read_series(inputs.load), 900).load_w
    days_w = days_w[~np.isnan(days_w).any(axis=1)]
    if not len(days_w):
        raise InputError(f"{inputs.load} has no whole day without gaps or zeros")
    edges = np.diff(np.pad(days_w >= 0.9 * days_w.max(axis=1, keepdims=True), ((0, 0), (1, 1))).astype(int)).ravel()
    hours = (np.flatnonzero(edges < 0) - np.flatnonzero(edges > 0)) / 4
    finding.plot(title="Peak durations", xlabel="Hours", ylabel="Share of peaks no longer").ecdf(hours)
    finding.tables["Mean duration"] = [
        {"Load": inputs.load.name, "Hours": round(float(hours.mean()), 2)},
        {"Load": "The paper's data centre", "Hours": 0.75},
        {"Load": "The paper's university building", "Hours": 8.33},
    ]
    return finding


def price_sensitivity(inputs: Inputs) -> Finding:
    finding = Finding(
        "When the gain is superlinear",
        f"The wide peak again, with {inputs.runs} signals of Gaussian noise with a variance of 0.12, cut at ±1. "
        "The paper finds the gain likelier with cheap cells, a high demand "
        "charge and a low capacity price.",
        not_reproduced=[
            "The paper's trends, which it shows only as plots. With the default seed, we found the gain likelier "
            "with dear cells, and never at the lowest capacity price."
        ],
    )
    signals = np.random.default_rng(inputs.seed).normal(0, math.sqrt(0.12), (inputs.runs, _HOUR_STEPS)).clip(-1, 1)
    cell_prices = (0.25, 0.5, 1.0, 2.0)
    for name, label, values in (
        ("demand_charge", "Demand charge (USD/kW)", (6, 12, 24, 48)),
        ("capacity_price", "Capacity price (USD/MWh)", (10, 25, 50, 100)),
    ):
        rows: dict[float, dict[str, object]] = {value: {label: value} for value in values}
        for value, cell_price in product(values, cell_prices):
            site = _site(cell_price=cell_price, **{name: value})
            chance = np.mean([foreseen_bills(site, _rectangle_w(15), signal).superlinear() for signal in signals])
            rows[value][f"Cells at {cell_price:g} USD/Wh"] = round(100 * chance)
        finding.tables[f"Superlinear runs (%), by {label[0].lower()}{label[1:].partition(' (')[0]}"] = list(
            rows.values()
        )
    return finding


def saving_and_life(inputs: Inputs) -> Finding:
    finding = Finding(
        "Bill saving against battery life",
        f"The load is scaled to a peak of 1 MW. {_SETTING} Up to {inputs.runs} days from across its history are "
        "planned without their own load or signal and run online. Cells last 10,000 cycles of 60%.",
        not_reproduced=[
            _UNSTATED + " Its load is not published, and it does not say how it finds a life. Ours is the energy that "
            "Eq. 7 lets the cells move, over what they move in a year."
        ],
    )
    recording = inputs.recording()
    if inputs.load is None or recording.duration_s < 2 * 86_400:
        finding.not_reproduced.append("Give --load, and a --signal of two days or more, for this study.")
        return finding
    load = read_series(inputs.load)
    signals = signal_days(recording)
    loads = Forecaster(replace(load, values=load.values / load.values.max(), unit="MW"), 900)
    candidates = loads.dates[28 : loads.dates.index(loads.next_day())]
    dates = candidates[:: max(len(candidates) // inputs.runs, 1)][: inputs.runs]
    for minutes, (paper_saving, paper_life) in _PAPER_TABLE_III.items():
        site = _site(minutes)
        result = plan_joint(site, loads, dates, signals)
        if not result.days:
            raise InputError(f"{inputs.load} has too little history: this study needs whole days after four weeks")
        mean = result.bills
        if len(result.days) < LEAST_DAYS_FOR_A_YEAR:
            caption = f"In a day, because a year's saving and a life need {LEAST_DAYS_FOR_A_YEAR} days or more"
            row = {"Storage (minutes)": minutes, "Saving (USD)": round(mean.original.total - mean.joint.total, 2)}
            finding.tables.setdefault(caption, []).append({**row, "Days run": len(result.days)})
            continue
        cells_cost = 0.5 * site.battery.capacity_wh
        finding.tables.setdefault("In a year", []).append(
            {
                "Storage (minutes)": minutes,
                "Saving (USD)": round(365 * (mean.original.total - mean.joint.total)),
                "The paper's saving": paper_saving,
                "Life (years)": round(cells_cost / mean.joint.wear / 365, 2) if mean.joint.wear else None,
                "The paper's life": paper_life,
            }
        )
    return finding
