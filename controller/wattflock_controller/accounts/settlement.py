"""From stored measurements and prices to the fleet's revenue and each owner's pay."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal, NamedTuple, Self, TypeAlias

import numpy as np
from pydantic import BaseModel, model_validator

from wattflock_controller.feeds import Series
from wattflock_controller.feeds.series import price_per_mwh
from wattflock_controller.foundation.arrays import Flags, Floats
from wattflock_protocols import InputError

from .ageing import age, hours_with_soc, metered_life_years, rests_on_too_little
from .agreements import Agreements
from .fairness import entropy_index, jain_index
from .intervals import Intervals
from .owners import share_out
from .qualification import PeriodScore, disqualified
from .repayment import Repayment, repay
from .rules import RULES, Rules, RulesName
from .score import mileage, score_pjm_2025

Basis: TypeAlias = Literal["contribution", "power", "capacity"]

_PAY_INTERVAL_S = 300


class Cycles(NamedTuple):
    """The fleet's, while it regulated."""

    time_s: Floats
    span_s: Floats
    signal_w: Floats
    response_w: Floats
    assigned_w: Floats


class RegulationPay(NamedTuple):
    cents: int = 0
    hours_disqualified: float = 0.0
    scores: Sequence[PeriodScore] = ()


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
    agreements: Agreements = field(default_factory=Agreements)
    event_price_per_kw: float | None = None  # of mean power over all the events
    events: Sequence[tuple[float, float]] = ()  # the start and end of each
    unprotected_until: Mapping[str, int] = field(default_factory=dict)  # by unit, from earlier repayments


class UnitLine(BaseModel):
    unit: str
    charged_kwh: float
    discharged_kwh: float
    energy_value: float  # at market prices
    held_back_kwh: float  # not counted, because of its clock or its size
    weight: float
    cycles: float
    capacity_lost: float
    life_years: float | None  # None if too little time was metered
    baseline_share: float = 0.0  # of its metered time. The rest is settled on the energy under a lease
    grid_change_kwh: float | None = None  # in that time
    event_kw: float | None = None  # its mean reduction over the events
    event_share: float | None = None  # of the events' time, for which it has payable intervals
    repayment: Repayment | None = None  # None where it has no baseline, or nothing was agreed


class Statement(BaseModel):
    owner: str
    pay_cents: int  # the repayment, the wear and the share together
    units: list[UnitLine]

    @property
    def repayment_cents(self) -> int:
        return sum(line.repayment.repaid_cents for line in self.units if line.repayment)

    @property
    def wear_cents(self) -> int:
        return sum(line.repayment.wear_cents for line in self.units if line.repayment)

    @property
    def share_cents(self) -> int:
        return self.pay_cents - self.repayment_cents - self.wear_cents

    @property
    def net_gain_cents(self) -> int | None:
        """The pay, less the wear and the change in the bill. None unless that change is known for all its work."""
        changes = [line.repayment.bill_change_cents if line.repayment else None for line in self.units]
        if not changes or None in changes or any(line.repayment and line.repayment.unseen_kwh for line in self.units):
            return None
        return self.pay_cents - self.wear_cents - sum(filter(None, changes))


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
    event_cents: int = 0
    hours_disqualified: float = 0.0  # of regulation, unpaid because of the rolling score
    regulation_scores: list[PeriodScore] = []  # for later periods' rolling score, once these cycles are thinned

    @model_validator(mode="after")
    def _without_unfounded_lives(self) -> Self:
        """Release 0.1.0 stored a life however little time had been metered."""
        period_hours = (self.end - self.start).total_seconds() / 3600
        for line in (line for statement in self.statements for line in statement.units):
            if line.life_years is not None and rests_on_too_little(line.life_years, line.capacity_lost, period_hours):
                line.life_years = None
        return self

    @property
    def revenue_cents(self) -> int:
        return self.energy_cents + self.regulation_cents + self.event_cents

    @property
    def repaid_cents(self) -> int:
        """For bills and wear, before anything is shared."""
        return sum(statement.repayment_cents + statement.wear_cents for statement in self.statements)


def settle(terms: Terms, units: Iterable[tuple[str, Intervals]], regulation_cents: int) -> Settlement:
    """Each owner's change in bill and wear is repaid first, and a share of what is left comes on top."""
    currency = _currency(terms)
    lines, use = [], []
    for name, intervals in units:
        lines.append(line := _unit_line(terms, name, intervals))
        if line.weight:
            moved_kwh = intervals.moved_wh.sum(where=intervals.payable()) / 1000
            use.append(moved_kwh / intervals.mean(intervals.capacity_wh))
    by_owner = defaultdict[str, list[UnitLine]](list)
    for line in lines:
        by_owner[terms.agreements.of(line.unit).owner].append(line)
    owners = sorted(by_owner)

    energy_cents = round(100 * sum(line.energy_value for line in lines))
    # Added up before it is floored, or each home's noise would be paid for.
    event_kw = max(sum(line.event_kw or 0.0 for line in lines), 0.0)
    event_cents = round(100 * event_kw * (terms.event_price_per_kw or 0.0))
    repaid_cents = [sum(line.repayment.total_cents for line in by_owner[o] if line.repayment) for o in owners]
    left_cents = energy_cents + regulation_cents + event_cents - sum(repaid_cents)
    pool_cents = max(round(terms.share * left_cents), 0)  # owners never pay for a loss
    share_cents = share_out(pool_cents, [sum(line.weight for line in by_owner[owner]) for owner in owners])
    statements = [
        Statement(owner=owner, pay_cents=repaid + share, units=by_owner[owner])
        for owner, repaid, share in zip(owners, repaid_cents, share_cents, strict=True)
    ]
    jain, entropy = jain_index(use), entropy_index(use)
    return Settlement(
        start=terms.start,
        end=terms.end,
        currency=currency,
        share=terms.share,
        basis=terms.basis,
        rules=terms.rules,
        energy_cents=energy_cents,
        regulation_cents=regulation_cents,
        event_cents=event_cents,
        owners_cents=sum(statement.pay_cents for statement in statements),
        jain=jain and round(jain, 6),
        entropy=entropy and round(entropy, 6),
        statements=statements,
    )


def regulation_revenue_cents(terms: Terms, cycles: Cycles) -> int:
    """For a fleet that has not regulated before."""
    return regulation_pay(terms, cycles).cents


def regulation_pay(terms: Terms, cycles: Cycles, earlier: Sequence[PeriodScore] = ()) -> RegulationPay:
    """Each five minutes is paid at the score of the period that it falls in, unless the rolling score is too low."""
    if terms.regulation_prices is None or not len(cycles.time_s):
        return RegulationPay()
    rules, total = RULES[terms.rules], 0.0
    if rules.pays_on_ratio and terms.mileage_ratio is None:
        raise InputError(f"the fleet regulated in this period, and {terms.rules} pays on mileage. Give --mileage-ratio")
    periods = _groups(cycles, rules.scoring_period_s)
    scores, record = zip(*(_scored(rules, period) for period in periods), strict=True)
    unpaid = disqualified([*earlier, *record], rules.disqualified_below)[len(earlier) :]
    for period, score, is_unpaid in zip(periods, scores, unpaid, strict=True):
        spans = []
        for part in _groups(period, _PAY_INTERVAL_S):
            start_s, served_s = (
                part.time_s[0] // _PAY_INTERVAL_S * _PAY_INTERVAL_S,
                min(part.span_s.sum(), _PAY_INTERVAL_S),
            )
            hourly_mileage = mileage(part.signal_w / part.assigned_w) * 3600 / served_s
            assigned_w = 0.0 if is_unpaid else part.assigned_w.mean() * served_s / _PAY_INTERVAL_S
            factor = terms.mileage_ratio if rules.pays_on_ratio else hourly_mileage
            spans.append((start_s, start_s + _PAY_INTERVAL_S, assigned_w, score, factor))
        table = np.array(spans).T
        total += _priced(rules.credits(terms.regulation_prices, *table), table[0], terms.regulation_prices).sum()
    unpaid_s = sum(entry.served_s for entry, is_unpaid in zip(record, unpaid, strict=True) if is_unpaid)
    return RegulationPay(round(100 * total), round(unpaid_s / 3600, 4), record)


def period_scores(rules: Rules, cycles: Cycles) -> list[PeriodScore]:
    if not len(cycles.time_s):
        return []
    return [_scored(rules, period)[1] for period in _groups(cycles, rules.scoring_period_s)]


def _scored(rules: Rules, period: Cycles) -> tuple[float, PeriodScore]:
    """The score that the period is paid at, and what the period adds to the rolling score."""
    columns = period.time_s, period.signal_w, period.response_w, period.assigned_w
    precision = score_pjm_2025(*columns) or 0.0
    if (score := rules.score(*columns)) is None:  # too short or too flat to correlate, which precision never is
        score = precision
    # The classic score finds a flat response accurate and on time, so alone it would never disqualify an idle fleet.
    counted = max(min(score, precision), 0.0)
    served_s = min(float(period.span_s.sum()), rules.scoring_period_s)
    return score, PeriodScore(float(period.time_s[0]), round(served_s, 6), round(counted, 6))


def _groups(cycles: Cycles, length_s: float) -> list[Cycles]:
    edges = np.flatnonzero(np.diff(cycles.time_s // length_s)) + 1
    return [Cycles(*part) for part in np.split(np.array(cycles), edges, axis=1)]


def _unit_line(terms: Terms, name: str, intervals: Intervals) -> UnitLine:
    end_s = intervals.start_s + intervals.duration_s
    moved_wh = intervals.moved_wh
    change_wh = intervals.more_charged_wh - intervals.more_discharged_wh
    payable = intervals.payable()
    counted = payable & (moved_wh > 0)
    value = 0.0
    if prices := terms.energy_prices:
        per_mwh = prices.mean_over(intervals.start_s[counted], end_s[counted], price_per_mwh(prices))
        value = float((_priced(per_mwh, intervals.start_s[counted], prices) * -change_wh[counted]).sum()) / 1e6
    weight = {
        "contribution": moved_wh[counted].sum(),
        "power": intervals.mean(intervals.max_charge_w + intervals.max_discharge_w) / 2,
        "capacity": intervals.mean(intervals.capacity_wh),
    }[terms.basis]
    ageing = age(intervals.soc)
    life_years = metered_life_years(ageing, hours_with_soc(intervals))
    with_baseline = payable & intervals.has_baseline
    event_kw, event_share = _in_events(terms, intervals, payable, change_wh) if terms.events else (None, None)
    return UnitLine(
        unit=name,
        charged_kwh=round(intervals.charged_wh.sum(where=payable) / 1000, 6),
        discharged_kwh=round(intervals.discharged_wh.sum(where=payable) / 1000, 6),
        energy_value=round(value, 6),
        held_back_kwh=round(moved_wh[~payable].sum() / 1000, 6),
        weight=round(weight, 3) if counted.any() else 0.0,
        cycles=ageing.cycles,
        capacity_lost=round(ageing.capacity_lost, 10),
        life_years=None if life_years is None else round(life_years, 1),
        baseline_share=round(intervals.mean(intervals.has_baseline.astype(np.float64)), 4),
        grid_change_kwh=round(change_wh.sum(where=with_baseline) / 1000, 6) if with_baseline.any() else None,
        event_kw=event_kw,
        event_share=event_share,
        repayment=repay(
            intervals, payable, terms.agreements, name, terms.start, terms.end, terms.unprotected_until.get(name)
        ),
    )


def _in_events(terms: Terms, intervals: Intervals, payable: Flags, change_wh: Floats) -> tuple[float, float]:
    """The unit's mean reduction in kW over all the events' time, and the share of that time which it metered."""
    end_s = intervals.start_s + intervals.duration_s
    inside_s = sum(
        np.maximum(np.minimum(end_s, last) - np.maximum(intervals.start_s, first), 0) for first, last in terms.events
    )
    inside_s = inside_s * payable
    events_s = sum(last - first for first, last in terms.events)
    reduction_wh = -float(change_wh @ (inside_s / np.maximum(intervals.duration_s, 1e-9)))
    return round(reduction_wh * 3.6 / events_s, 6) + 0.0, round(float(inside_s.sum()) / events_s, 4)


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
    currencies |= {tariff.currency for tariff in terms.agreements.tariffs}
    if len(currencies) > 1:
        what = "the prices and tariffs" if terms.agreements.tariffs else "the prices"
        raise InputError(f"{what} are in {' and '.join(sorted(currencies))}. Give them in one currency")
    return currencies.pop() if currencies else ""
