"""From stored measurements and prices to the fleet's revenue and each owner's pay."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from pydantic import BaseModel

from wattflock_controller.dispatch.table import OVER_RATING
from wattflock_controller.feeds import Series
from wattflock_controller.feeds.series import price_per_mwh
from wattflock_controller.foundation.arrays import Flags, Floats
from wattflock_protocols import InputError

from .ageing import age
from .fairness import entropy_index, jain_index
from .owners import share_out
from .rules import RULES, RulesName
from .score import mileage, score_pjm_2025

Basis: TypeAlias = Literal["contribution", "power", "capacity"]

POLL_SLACK_S = 10
_PAY_INTERVAL_S = 300
_ARRIVES_WITHIN_S = 60
_ROUNDING_WH = 1
_NOISE = 0.01  # of the larger rating, so that a unit with none in one direction may still show a little


class Intervals(NamedTuple):
    """One unit's, in order."""

    start_s: Floats
    received_s: Floats
    duration_s: Floats
    clock_trusted: Floats
    charged_wh: Floats  # under a lease
    discharged_wh: Floats  # under a lease
    total_wh: Floats  # both ways, with a lease or without
    soc: Floats
    capacity_wh: Floats
    max_charge_w: Floats
    max_discharge_w: Floats
    paid_until_s: float = -np.inf  # by intervals that began before these

    def payable(self) -> Flags:
        # An interval that arrived just as it says it ended has a right clock, whatever its agent knew.
        end_s = self.start_s + self.duration_s
        timed = (self.clock_trusted > 0) | (np.abs(self.received_s - end_s) <= _ARRIVES_WITHIN_S)
        # No time is paid for twice, however many intervals claim it.
        taken_until_s = np.maximum.accumulate(np.append(self.paid_until_s, np.where(timed, end_s, -np.inf)))[:-1]
        own_s = np.maximum(end_s - np.maximum(self.start_s, taken_until_s), 0.0)
        spare_s = own_s - needed_s(self.charged_wh, self.discharged_wh, self.max_charge_w, self.max_discharge_w)
        # Energy is counted at polls, so some of the interval before may fall into this one.
        rated: Flags = spare_s + np.append(0.0, spare_s * timed)[:-1].clip(0, POLL_SLACK_S) >= 0
        return timed & rated & (self.charged_wh + self.discharged_wh <= self.total_wh + _ROUNDING_WH)

    def mean(self, column: Floats) -> float:
        return float(np.average(column, weights=self.duration_s + 1e-9))


def needed_s(
    charged_wh: Floats | float,
    discharged_wh: Floats | float,
    max_charge_w: Floats | float,
    max_discharge_w: Floats | float,
) -> Floats:
    """The least time in which a unit of these ratings could have moved that energy."""
    noise_w = _NOISE * np.maximum(max_charge_w, max_discharge_w) + 1e-9
    hours = charged_wh / (OVER_RATING * max_charge_w + noise_w) + discharged_wh / (
        OVER_RATING * max_discharge_w + noise_w
    )
    return np.multiply(3600, hours)


class Cycles(NamedTuple):
    """The fleet's, while it regulated."""

    time_s: Floats
    span_s: Floats
    signal_w: Floats
    response_w: Floats
    assigned_w: Floats


@dataclass(frozen=True)
class Terms:
    start: datetime
    end: datetime
    share: float
    basis: Basis = "contribution"
    energy_prices: Series | None = None
    regulation_prices: Series | None = None
    rules: RulesName = "pjm-2025"
    mileage_ratio: float | None = None
    owners: Mapping[str, str] = field(default_factory=dict)  # by unit; any other unit is its own owner


class UnitLine(BaseModel):
    unit: str
    charged_kwh: float
    discharged_kwh: float
    energy_value: float  # at market prices
    held_back_kwh: float  # not counted, because of its clock or its size
    weight: float
    cycles: float
    capacity_lost: float
    life_years: float


class Statement(BaseModel):
    owner: str
    pay_cents: int
    units: list[UnitLine]


class Settlement(BaseModel):
    """Stored as it is, so a field that is added needs a default."""

    start: datetime
    end: datetime
    currency: str
    share: float
    basis: Basis
    rules: RulesName
    energy_cents: int
    regulation_cents: int
    owners_cents: int
    jain: float | None
    entropy: float | None
    statements: list[Statement]

    @property
    def revenue_cents(self) -> int:
        return self.energy_cents + self.regulation_cents


def settle(terms: Terms, units: Iterable[tuple[str, Intervals]], regulation_cents: int) -> Settlement:
    lines, use = [], []
    for name, intervals in units:
        lines.append(line := _unit_line(terms, name, intervals))
        if line.weight:
            use.append((line.charged_kwh + line.discharged_kwh) / intervals.mean(intervals.capacity_wh))
    by_owner = defaultdict[str, list[UnitLine]](list)
    for line in lines:
        by_owner[terms.owners.get(line.unit, line.unit)].append(line)
    owners = sorted(by_owner)

    energy_cents = round(100 * sum(line.energy_value for line in lines))
    pool_cents = max(round(terms.share * (energy_cents + regulation_cents)), 0)  # owners never pay for a loss
    pay_cents = share_out(pool_cents, [sum(line.weight for line in by_owner[owner]) for owner in owners])
    jain, entropy = jain_index(use), entropy_index(use)
    return Settlement(
        start=terms.start,
        end=terms.end,
        currency=_currency(terms),
        share=terms.share,
        basis=terms.basis,
        rules=terms.rules,
        energy_cents=energy_cents,
        regulation_cents=regulation_cents,
        owners_cents=sum(pay_cents),
        jain=jain and round(jain, 6),
        entropy=entropy and round(entropy, 6),
        statements=[Statement(owner=o, pay_cents=c, units=by_owner[o]) for o, c in zip(owners, pay_cents, strict=True)],
    )


def regulation_revenue_cents(terms: Terms, cycles: Cycles) -> int:
    """Each five minutes is paid at the score of the period that it falls in."""
    if terms.regulation_prices is None or not len(cycles.time_s):
        return 0
    rules, total = RULES[terms.rules], 0.0
    if rules.pays_on_ratio and terms.mileage_ratio is None:
        raise InputError(f"the fleet regulated in this period, and {terms.rules} pays on mileage. Give --mileage-ratio")
    for period in _groups(cycles, rules.scoring_period_s):
        columns = period.time_s, period.signal_w, period.response_w, period.assigned_w
        if (score := rules.score(*columns)) is None:  # too short or too flat to correlate, which precision never is
            score = score_pjm_2025(*columns) or 0.0
        spans = []
        for part in _groups(period, _PAY_INTERVAL_S):
            start_s, served_s = (
                part.time_s[0] // _PAY_INTERVAL_S * _PAY_INTERVAL_S,
                min(part.span_s.sum(), _PAY_INTERVAL_S),
            )
            hourly_mileage = mileage(part.signal_w / part.assigned_w) * 3600 / served_s
            assigned_w = part.assigned_w.mean() * served_s / _PAY_INTERVAL_S
            factor = terms.mileage_ratio if rules.pays_on_ratio else hourly_mileage
            spans.append((start_s, start_s + _PAY_INTERVAL_S, assigned_w, score, factor))
        table = np.array(spans).T
        total += _priced(rules.credits(terms.regulation_prices, *table), table[0], terms.regulation_prices).sum()
    return round(100 * total)


def _groups(cycles: Cycles, length_s: float) -> list[Cycles]:
    edges = np.flatnonzero(np.diff(cycles.time_s // length_s)) + 1
    return [Cycles(*part) for part in np.split(np.array(cycles), edges, axis=1)]


def _unit_line(terms: Terms, name: str, intervals: Intervals) -> UnitLine:
    end_s, moved_wh = intervals.start_s + intervals.duration_s, intervals.charged_wh + intervals.discharged_wh
    payable = intervals.payable()
    counted = payable & (moved_wh > 0)
    charged_wh, discharged_wh, value = intervals.charged_wh[counted], intervals.discharged_wh[counted], 0.0
    if prices := terms.energy_prices:
        per_mwh = prices.mean_over(intervals.start_s[counted], end_s[counted], price_per_mwh(prices))
        value = float((_priced(per_mwh, intervals.start_s[counted], prices) * (discharged_wh - charged_wh)).sum()) / 1e6
    weight = {
        "contribution": moved_wh[counted].sum(),
        "power": intervals.mean(intervals.max_charge_w + intervals.max_discharge_w) / 2,
        "capacity": intervals.mean(intervals.capacity_wh),
    }[terms.basis]
    ageing = age(intervals.soc)
    return UnitLine(
        unit=name,
        charged_kwh=round(charged_wh.sum() / 1000, 6),
        discharged_kwh=round(discharged_wh.sum() / 1000, 6),
        energy_value=round(value, 6),
        held_back_kwh=round(moved_wh[~payable].sum() / 1000, 6),
        weight=round(weight, 3) if counted.any() else 0.0,
        cycles=ageing.cycles,
        capacity_lost=round(ageing.capacity_lost, 10),
        life_years=round(ageing.life_years(intervals.duration_s.sum() / 3600), 1),
    )


def _priced(amounts: Floats, start_s: Floats, prices: Series) -> Floats:
    if np.isnan(amounts).any():
        when = np.datetime64(int(start_s[np.isnan(amounts)][0]), "s")
        raise InputError(
            f"{prices.source} lacks a price in the interval from {when} UTC, when the fleet was working. "
            "Give a file that covers it"
        )
    return amounts


def _currency(terms: Terms) -> str:
    given = [prices for prices in (terms.energy_prices, terms.regulation_prices) if prices]
    for prices in given:
        if not (prices.dated and prices.clock_known):
            raise InputError(f"{prices.source} does not say what clock its times are on. Give --timezone")
    currencies = {prices.currency for prices in given if prices.currency}
    if len(currencies) > 1:
        raise InputError(f"the prices are in {' and '.join(sorted(currencies))}. Give them in one currency")
    return currencies.pop() if currencies else ""
