"""Fairness and ageing: sections V-A and V-B of the IEEE Access paper."""

import math
from functools import cache
from typing import NamedTuple, get_args

import numpy as np

from wattflock_controller.accounts import age, entropy_index, jain_index
from wattflock_controller.dispatch import Fleet, Scheme, allocate
from wattflock_controller.foundation.arrays import Floats

from .finding import Finding, Inputs

_SIZES, _HOURS = (10, 100, 1000), 1000
_CHECKED_AT = (1, 2, 3, 5, 7, 10, 15, 20, 30, 50, 100, 200, 500, _HOURS)
_UNITS_AGED = 10  # of each fleet: rainflow counting is slow
_SCHEMES: tuple[Scheme, ...] = get_args(Scheme)
_LINES = ("-", "--", "-.", ":", (0, (1, 4)))
_SETTING = (
    "Random fleets of 2 to 10 kWh, at 10% to 90% SOC, with a round trip of 90% and no power limit. Each hour for "
    f"{_HOURS:,} hours, the target is drawn evenly from ±20% of the fleet's capacity."
)
_UNSTATED = (
    "The paper states neither its random signal nor its SOC limits (we use 0 and 1), and shows results only as plots."
)


class _Outcome(NamedTuple):
    """Means over the runs."""

    indices: Floats  # for each of _CHECKED_AT: Jain and entropy of charging, then of discharging
    wear: Floats  # cycles, depth, and capacity lost on average and by the worst unit


@cache
def _run(scheme: Scheme, units: int, runs: int, seed: int) -> _Outcome:
    rng, indices, wear = np.random.default_rng([seed, units]), [], []
    for _ in range(runs):
        capacity_wh, one_way = 1000.0 * rng.integers(2, 11, units), math.sqrt(0.9)
        soc = rng.integers(1, 10, units) / 10
        fleet = Fleet(
            capacity_wh=capacity_wh,
            charge_w=1e9,
            discharge_w=1e9,
            soc=soc,
            charge_efficiency=one_way,
            discharge_efficiency=one_way,
        )
        use, socs, run_indices = np.zeros((2, units)), [soc[:_UNITS_AGED]], []
        for hour, target_wh in enumerate(rng.uniform(-0.2, 0.2, _HOURS) * capacity_wh.sum(), 1):
            energy_wh = allocate(fleet, target_wh, 1, scheme).energy_wh
            fleet.soc = np.clip(fleet.soc_after(energy_wh), 0, 1)
            use[int(target_wh < 0)] += np.abs(energy_wh) / capacity_wh  # Eq. 41, 42
            socs.append(fleet.soc[:_UNITS_AGED])
            if hour in _CHECKED_AT:
                run_indices.append([index(way) or np.nan for way in use for index in (jain_index, entropy_index)])
        indices.append(run_indices)
        aged = np.array([list(vars(age(history)).values()) for history in np.array(socs).T])
        wear.append([*aged.mean(axis=0), aged[:, 2].max()])
    return _Outcome(np.ma.masked_invalid(indices).mean(axis=0).filled(np.nan), np.mean(wear, axis=0))


def fairness(inputs: Inputs) -> Finding:
    finding = Finding(
        "Fairness", f"{_SETTING} Use is throughput over capacity, and figures are means of {inputs.runs} fleets."
    )
    paper = {"level": "not in it", "wbs3": "lower"}
    rows = finding.tables[f"After {_HOURS:,} hours"] = []
    for units in _SIZES:
        for scheme in _SCHEMES:
            final = _run(scheme, units, inputs.runs, inputs.seed).indices[-1].round(3).tolist()
            names = ("Jain, charging", "Entropy, charging", "Jain, discharging", "Entropy, discharging")
            ours = dict(zip(names, final, strict=True))
            rows.append({"Units": units, "Scheme": scheme, **ours, "The paper": paper.get(scheme, "near 1")})
    axes = finding.plot(title="Fairness of charging, 100 units", xlabel="Hours", ylabel="Jain's index", xscale="log")
    for scheme, line in zip(_SCHEMES, _LINES, strict=True):
        axes.plot(_CHECKED_AT, _run(scheme, 100, inputs.runs, inputs.seed).indices[:, 0], linestyle=line, label=scheme)
    axes.legend()
    finding.not_reproduced.append(f"{_UNSTATED} With no power limit, level and wbs1 are the same scheme.")
    return finding


def ageing(inputs: Inputs) -> Finding:
    finding = Finding(
        "Ageing", f"The same runs as for fairness. {_UNITS_AGED} units of each fleet are aged by the paper's Table 3."
    )
    paper = {"level": "not in it", "wbs3": "wears most"}
    rows = finding.tables[f"After {_HOURS:,} hours"] = []
    for units in _SIZES:
        for scheme in _SCHEMES:
            cycles, depth, lost, worst = _run(scheme, units, inputs.runs, inputs.seed).wear.tolist()
            left = {
                "Capacity left (%)": round(100 * (1 - lost), 3),
                "In the worst unit (%)": round(100 * (1 - worst), 3),
            }
            ours = {"Cycles": round(cycles, 1), "Mean depth (%)": round(100 * depth, 1), **left}
            rows.append({"Units": units, "Scheme": scheme, **ours, "The paper": paper.get(scheme, "alike")})
    axes = finding.plot(title=f"Capacity lost in {_HOURS:,} hours, 100 units", ylabel="% of new")
    wear = 100 * np.array([_run(scheme, 100, inputs.runs, inputs.seed).wear for scheme in _SCHEMES])
    axes.bar(np.arange(5) - 0.2, wear[:, 2], 0.4, label="Mean")
    axes.bar(np.arange(5) + 0.2, wear[:, 3], 0.4, label="Worst unit", hatch="//")
    axes.set_xticks(range(5), _SCHEMES)
    axes.legend()
    finding.not_reproduced.append(
        f"{_UNSTATED} It looks its table up at the mean depth, and does not say how below 20%. "
        "We add up each cycle's own loss, on a line that falls to nothing at no depth."
    )
    return finding
