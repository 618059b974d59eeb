"""How each market scores and pays for regulation. docs/guides/money.md says what each set rests on."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from wattflock_controller.feeds import Series
from wattflock_controller.foundation.arrays import Floats
from wattflock_protocols import InputError

from .score import score_pjm_2025, score_pjm_classic

RulesName: TypeAlias = Literal["pjm-2025", "pjm-classic", "paper-pjm", "paper-nyiso"]


@dataclass(frozen=True)
class Rules:
    market: str
    score: Callable[[Floats, Floats, Floats, Floats], float | None]
    scoring_period_s: float
    score_scales_capacity_pay: bool = True
    unpaid_below: float = 0.0
    disqualified_below: float = 0.0  # a limit on the rolling score
    pays_on_ratio: bool = True  # of mileage to a reference mileage; otherwise on mileage itself

    def credits(
        self, prices: Series, start_s: Floats, end_s: Floats, assigned_w: Floats, score: Floats, mileage: Floats
    ) -> Floats:
        """What each span earns, or NaN where it has no price. `mileage` is the ratio, or else the mileage an hour."""
        if prices.unit is None or not prices.unit.endswith("/MW"):
            raise InputError(
                f"{prices.source} holds no regulation prices: they are PJM's reg_ccp, or NYISO's ancillary ones"
            )
        if prices.layout in ("PJM", "NYISO"):
            if prices.layout != self.market:
                fitting = " or ".join(name for name, rules in RULES.items() if rules.market == prices.layout)
                raise InputError(f"{prices.source} holds {prices.layout}'s prices. Give --rules {fitting}")
            if not re.search("reg.ccp|regulation.capacity", prices.name, re.IGNORECASE):
                raise InputError(f"{prices.source}: {prices.name} is not the price of regulation capacity")
        capacity = prices.mean_over(start_s, end_s)
        # NYISO's day-ahead file has no movement price, because movement is only settled in real time.
        performance = prices.mean_over(start_s, end_s, prices.extras["performance"]) if prices.extras else 0.0
        per_mw_h = (score if self.score_scales_capacity_pay else 1) * capacity + score * mileage * performance
        earned: Floats = assigned_w / 1e6 * (end_s - start_s) / 3600 * per_mw_h * (score >= self.unpaid_below)
        return earned


def _classic(time_s: Floats, signal_w: Floats, response_w: Floats, assigned_w: Floats) -> float | None:
    parts = score_pjm_classic(time_s, signal_w, response_w, assigned_w)
    return parts.score if parts else None


RULES: dict[RulesName, Rules] = {
    "pjm-2025": Rules("PJM", score_pjm_2025, 1800, unpaid_below=0.25, disqualified_below=0.40),
    "pjm-classic": Rules("PJM", _classic, 3600, disqualified_below=0.40),
    "paper-pjm": Rules("PJM", _classic, 3600, score_scales_capacity_pay=False),
    "paper-nyiso": Rules("NYISO", _classic, 3600, score_scales_capacity_pay=False, pays_on_ratio=False),
}


def hourly_credits(
    rules: Rules, prices: Series, assigned_w: float, score: float, mileage: float | Series
) -> tuple[Floats, Floats]:
    """The start of each hour that has prices, and what it earns. NaN where a mileage file lacks the hour.

    The score is the same in every hour, so it is also the rolling score.
    """
    if score < rules.disqualified_below:
        assigned_w = 0.0
    if isinstance(mileage, Series):
        by_hour = mileage.values
        if rules.pays_on_ratio:  # a floor of our own, so that an hour in which RegA stood still has a ratio
            by_hour = by_hour / np.maximum(mileage.extras["rega"], 0.1)
        factor = mileage.mean_over(prices.start_s, prices.end_s, by_hour)
    else:
        factor = np.full(len(prices), mileage)
    constant = np.ones(len(prices))
    earned = rules.credits(prices, prices.start_s, prices.end_s, assigned_w * constant, score * constant, factor)
    hours, of_row = np.unique(prices.start_s // 3600, return_inverse=True)
    return 3600 * hours, np.bincount(of_row, earned).astype(np.float64)
