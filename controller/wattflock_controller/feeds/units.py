"""The unit that a heading or a cell names, however it is spelt."""

import re

from wattflock_protocols import InputError

RUPEES = "Rs"  # of a country that the file does not name

_SYMBOLS = {"$": "USD", "€": "EUR", "£": "GBP", "₹": "INR", "rs": RUPEES, "rs.": RUPEES, "rupees": RUPEES}
_SYMBOLS |= {"euro": "EUR", "euros": "EUR", "dollars": "USD", "a$": "AUD", "au$": "AUD", "c$": "CAD", "nz$": "NZD"}
_SYMBOLS |= {"r$": "BRL", "s$": "SGD", "hk$": "HKD", "ca$": "CAD", "r": "ZAR", "zł": "PLN", "kč": "CZK", "円": "JPY"}
_CODES = "aud|bdt|brl|cad|chf|czk|dkk|eur|gbp|huf|inr|jpy|lkr|nok|npr|nzd|pkr|pln|sek|usd|zar"
_RUPEES_OF = {"Asia/Karachi": "PKR", "Asia/Kolkata": "INR", "Asia/Calcutta": "INR", "Asia/Colombo": "LKR"}
_RUPEES_OF |= {"Asia/Kathmandu": "NPR"}
_DOLLARS_OF = {"Australia/": "AUD", "Pacific/Auckland": "NZD", "Asia/Singapore": "SGD"}
_DOLLARS_OF |= {"Canada/|America/(Toronto|Edmonton|Vancouver|Winnipeg|Halifax|Regina|Montreal)": "CAD"}
_SPELT_OUT = re.compile(
    r"(?:(k)ilo|(m)ega|(g)iga|(?<![a-z])(?:(k) ?)?)[ _-]?watts?(?:[ _-]?(h)(?:ours?|rs?|eures?)|(stunden?))?(?![a-z])"
)
_PLAIN = re.compile(r"(?<![a-z])([kmg]?)w(?:[ *·-]?(h)r?s?(?![a-z])|(?![a-z]))(?! ?/ ?(?:m[2²^]|kwp))")
_BRACKETED = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_MULTIPLE = re.compile(
    r"(?i)(?:(?<![\d.])1[ ,.]?000|'000s?|10\^\d|thousands?|millions?|mio\.?|[万億亿]) ?(?:of )?[kmg]?w"
)
_PER = r"[ _]*/[ _]*([mk])wh"
_CURRENCY = r"(?<![a-z])(?:au?|ca?|nz|r|s|hk)\$|[$€£₹円]|(?<![a-z])(?:rs\.?|rupees|euros?|dollars|r|zł|kč|[a-z]{3})"
_MONEY = re.compile(r"(?<![a-z])(?:kr|cost|rate|tariff?|preis|pris|prix|precio)(?![a-z])")  # "Energy / kWh" is no price
_ONLY_A_UNIT = re.compile(r"[\[(]?\s*(?:[^\s/]{1,6} ?/ ?)?(?:[kmg]?(?:w|va|var)h?|v|a|hz|%|°?[cf]|s|h|min)\s*[\])]?")


def unit_in(text: str) -> str | None:
    """A power, an energy or a price, written as kW, kWh or EUR/MWh."""
    if _MULTIPLE.search(text):  # "1000 kWh" is not kWh
        return None
    unit = _first_unit_in(text)
    if unit is None or "/" in unit:
        return unit
    # The brackets hold the unit in "Phase W (kW)", and a rating in "Roof (5 kW) kWh".
    stated = (_first_unit_in(inside) for inside in _BRACKETED.findall(text) if not re.search(r"\d", inside))
    without_ratings = re.sub(r"(?i)(?<![a-z\d])\d+(?:[.,]\d+)? ?[km]wh?(?![a-z])", " ", text)
    return next(filter(None, stated), None) or _first_unit_in(without_ratings) or unit


def _first_unit_in(text: str) -> str | None:
    text = _SPELT_OUT.sub(_abbreviated, words_apart(text).lower())
    text = re.sub(r"\b([km])[ _]w", r"\1w", text)
    text = re.sub(r"[ _]per[ _]", "/", text)
    text = re.sub(r"(?<![a-z])(rs\.?|pkr|inr|paisa|paise) ?/ ?unit", r"\1/kwh", text)  # as South Asia's bills say
    if minor := re.search(
        rf"(?:¢|(?<![a-z])(?:c|cts?|cents?|p|pence|pais[ae]|[oöø]re|rp\.|rappen))(?:[ _]+([mk])wh|{_PER})", text
    ):
        return "cents/kWh" if "k" in minor.groups() else "cents/MWh"
    if price := re.search(f"({_CURRENCY}){_PER}", text):
        return f"{_SYMBOLS.get(price[1], price[1].upper())}/{'k' if price[2] == 'k' else 'M'}Wh"
    if (per := re.search(_PER, text)) and _MONEY.search(text[: per.start()]):
        return f"{currency_in(text) or ''}/{'k' if per[1] == 'k' else 'M'}Wh"
    if plain := _PLAIN.search(text):
        unit = f"{plain[1].replace('m', 'M').replace('g', 'G')}W{plain[2] or ''}"
        return (
            f"{currency_in(text) or ''}/{unit}"
            if re.search(f"price|unit[ _]rate|(?<![a-z])({_CODES})[ _]{plain[1]}w", text)
            else unit
        )
    return None


def currency_in(text: str) -> str | None:
    found = re.search(rf"[$€£₹]|(?<![a-z])(?:rs|{_CODES})(?![a-z])", words_apart(text).lower())
    return found and _SYMBOLS.get(found[0], found[0].upper())


def is_only_a_unit(cell: str) -> bool:
    """As in a row of units under the header. It may be a unit that wattflock has no use for."""
    return bool(_ONLY_A_UNIT.fullmatch(cell.lower()))


def given_unit(text: str) -> str:
    if (unit := unit_in(text)) is None or unit.startswith("/"):
        raise InputError(
            f"--unit {text!r} is not known. Write it as W, kW, MW, Wh, kWh, MWh, or a price such as PKR/kWh"
        )
    return unit


def rupees_of(zone: str | None) -> str | None:
    return _RUPEES_OF.get(zone or "")


def dollars_of(zone: str | None) -> str | None:
    """The currency of a place whose dollar is not that of the United States."""
    return next((code for places, code in _DOLLARS_OF.items() if re.match(places, zone or "")), None)


def words_apart(text: str) -> str:
    """With a space between words that are run together, as in ConsumptionKwh or GMTIntervalEnd."""
    text = re.sub(r"(?i)(?<=[a-z])(?<!pea)([km]wh?)(?![a-z])", r" \1", text)
    pieces = re.split(r"((?<![A-Za-z])[kKmMG]Wh?(?![a-z]))", text)  # each second one is a unit, which stays whole
    boundary = r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})"
    return "".join(piece if place % 2 else re.sub(boundary, " ", piece) for place, piece in enumerate(pieces))


def _abbreviated(spelt: re.Match[str]) -> str:
    return f" {spelt[1] or spelt[2] or spelt[3] or spelt[4] or ''}w{'h' if spelt[5] or spelt[6] else ''} "
