"""The XML in which ENTSO-E's API gives prices, as a table with a row for each interval."""

import math
import re
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from wattflock_controller.feeds.rows import Row, Rows
from wattflock_controller.feeds.table import Table
from wattflock_protocols import InputError

START_HEADING = "ENTSO-E interval start"

_ROOT = re.compile(r"<(\w+:)?(publication|acknowledgement)_marketdocument\b", re.IGNORECASE)
_DAY_AHEAD = "A01"
_EVERY_POINT = "A01"
_ONLY_CHANGES = "A03"
_QUARTERS_SINCE = datetime(2025, 9, 30, 22, tzinfo=UTC)  # before this, the coupled auction had hourly prices
_SPARE_INTERVALS = 3000


class RefusalError(InputError):
    """ENTSO-E's answer when it gives no prices. The text quotes its reason, which may quote the request."""


class NoMatchingDataError(RefusalError):
    """The request was right, and there are no prices for it."""


class Period(NamedTuple):
    area: str
    is_day_ahead: bool
    sequence: int  # of the auction, where a zone has several
    unit: str
    start: datetime
    step: timedelta
    prices: list[float | None]

    @property
    def end(self) -> datetime:
        return self.start + len(self.prices) * self.step


def is_entsoe_xml(head: str) -> bool:
    return head.startswith("<") and bool(_ROOT.search(head))


def entsoe_table(name: str, text: str) -> Table:
    periods = read_periods(name, text)
    return table_of_periods(name, periods, min(period.sequence for period in _of_one_market(periods)))


def read_periods(name: str, text: str) -> list[Period]:
    root = _root(name, text)
    periods = []
    intervals_left = len(text) + _SPARE_INTERVALS  # or a few bytes could ask for all our memory
    for number, series in enumerate(root.findall("{*}TimeSeries"), 1):
        for element in series.findall("{*}Period"):
            try:
                periods.append(_period(series, element, intervals_left))
            except (ValueError, OverflowError) as error:
                raise InputError(f"{name}, TimeSeries {number}: {error}") from None
            intervals_left -= len(periods[-1].prices)
    if not periods:
        raise InputError(f"{name} is a document of ENTSO-E's with no prices in it")
    return periods


def table_of_periods(name: str, periods: Sequence[Period], sequence: int) -> Table:
    """The prices of one auction. A row's line is its place among the intervals."""
    chosen = [period for period in _of_one_market(periods) if period.sequence == sequence]
    if not chosen:
        raise InputError(f"{name} has no prices of auction {sequence}")
    units = sorted({period.unit for period in chosen})
    if len(units) > 1:
        raise InputError(f"{name} has prices in {' and '.join(units)}. Ask for one zone at a time")
    notes = []
    if len(chosen) < len(periods):
        notes.append(f"It has several auctions, and only the prices of auction {sequence} are read.")
    cells = list(_cells(chosen))
    if left_out := sum(price is not None for period in chosen for price in period.prices) - len(cells):
        notes.append(f"{left_out} prices are left out, because their time also has a price at another resolution.")
    header = [START_HEADING, "Seconds", "Area", f"Price ({units[0]})"]
    return Table(name, Rows(Row(line, row) for line, row in enumerate([header, *cells])), notes=tuple(notes))


def _of_one_market(periods: Sequence[Period]) -> Sequence[Period]:
    return [period for period in periods if period.is_day_ahead] or periods


def _cells(periods: Sequence[Period]) -> Iterator[list[str]]:
    """Where two resolutions overlap, the one that the coupled auction had at that time is taken."""
    has_several_steps = len({period.step for period in periods}) > 1
    for period in periods:
        others = [other for other in periods if _overlap(period, other)] if has_several_steps else []
        for place, price in enumerate(period.prices):
            start = period.start + place * period.step
            preferred = (other for other in others if (other.step < period.step) == (start >= _QUARTERS_SINCE))
            is_covered = any(other.start < start + period.step and start < other.end for other in preferred)
            if price is not None and not is_covered:
                yield [start.isoformat(), f"{period.step.total_seconds():.0f}", period.area, repr(price)]


def _overlap(period: Period, other: Period) -> bool:
    return (
        other.step != period.step
        and other.area == period.area
        and other.start < period.end
        and period.start < other.end
    )


def _root(name: str, text: str) -> Element:
    if "<!DOCTYPE" in text:  # whose entities could grow without bound
        raise InputError(f"{name} has a DOCTYPE, which ENTSO-E's XML never has. It may be an error page")
    try:
        root = ElementTree.fromstring(text.lstrip())
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(f"{name} is not whole, valid XML: {error}. Download it again") from None
    kind = root.tag.rpartition("}")[2]
    if kind == "Acknowledgement_MarketDocument":
        reason = " ".join(root.findtext("{*}Reason/{*}text", "no reason").split())[:300]
        refusal = NoMatchingDataError if "no matching data" in reason.lower() else RefusalError
        raise refusal(f"{name} has no prices. ENTSO-E answered: {reason}")
    if kind != "Publication_MarketDocument" or root.findtext("{*}type", "").strip() != "A44":
        raise InputError(f"{name} is XML, but not ENTSO-E's document of prices, whose type is A44")
    return root


def _period(series: Element, period: Element, most_intervals: int) -> Period:
    start = _moment(period, "start")
    step = _step(_text(period, "resolution"))
    count, rest = divmod(_moment(period, "end") - start, step)
    if rest or count < 1:
        raise ValueError("a period does not last a whole number of its intervals")
    if count > most_intervals:
        raise ValueError(f"a period has {count:,} intervals, which is too many for so few points")
    energy = _text(series, "price_Measure_Unit.name").upper()
    currency = _text(series, "currency_Unit.name").upper()
    if energy not in ("MWH", "KWH") or not re.fullmatch("[A-Z]{3}", currency):
        raise ValueError("its prices are not in a currency for a MWh or a kWh")
    return Period(
        area=_text(series, "in_Domain.mRID"),
        is_day_ahead=_text(series, "contract_MarketAgreement.type", _DAY_AHEAD) == _DAY_AHEAD,
        sequence=_whole(_text(series, "classificationSequence_AttributeInstanceComponent.position", "1")),
        unit=f"{currency}/{'MWh' if energy == 'MWH' else 'kWh'}",
        start=start,
        step=step,
        prices=_prices(period, count, _text(series, "curveType", _EVERY_POINT)),
    )


def _prices(period: Element, count: int, curve: str) -> list[float | None]:
    """On curve A03, a point that is left out repeats the one before. On A01, it is a gap."""
    if curve not in (_EVERY_POINT, _ONLY_CHANGES):
        raise ValueError(f"its curve type is neither {_EVERY_POINT} nor {_ONLY_CHANGES}")
    prices: list[float | None] = [None] * count
    for point in period.findall("{*}Point"):
        position = _whole(_text(point, "position"))
        if not 1 <= position <= count:
            raise ValueError(f"position {position} is outside its period of {count} intervals")
        if prices[position - 1] is not None:
            raise ValueError(f"position {position} comes twice")
        amount = _text(point, "price.amount")
        if not (re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)", amount) and math.isfinite(float(amount))):
            raise ValueError(f"the price at position {position} is {amount!r}, which is not a number")
        prices[position - 1] = float(amount)
    if curve == _ONLY_CHANGES:
        for place in range(1, count):
            if prices[place] is None:
                prices[place] = prices[place - 1]
    return prices


def _text(element: Element, path: str, default: str = "") -> str:
    text = element.findtext("/".join(f"{{*}}{tag}" for tag in path.split("/")), "").strip() or default
    if not text:
        raise ValueError(f"{path} is missing")
    return text


def _whole(text: str) -> int:
    if not text.isdecimal() or len(text) > 9:
        raise ValueError(f"a position is {text!r}, which is not a whole number")
    return int(text)


def _moment(period: Element, which: str) -> datetime:
    moment = datetime.fromisoformat(_text(period, f"timeInterval/{which}"))
    if moment.tzinfo is None:
        raise ValueError(f"a period's {which} names no time zone")
    return moment.astimezone(UTC)


def _step(resolution: str) -> timedelta:
    if not (found := re.fullmatch(r"PT([1-9]\d{0,3})([MH])", resolution)):
        raise ValueError(f"its resolution is {resolution!r}, and only minutes or hours are read, such as PT15M")
    return timedelta(minutes=int(found[1]) * (60 if found[2] == "H" else 1))
