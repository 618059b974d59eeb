"""From the server's numbers to wattflock's units and sign, for every version."""

import math

from .events import NotUnderstoodError, Order, printable
from .settings import OpenAdrSettings

WATTS_IN = {"W": 1.0, "KW": 1e3, "MW": 1e6}
_MOST_W = 1e12
_MOST_PER_MWH = 1e12  # in any currency


def ordered(order: Order, value: object, unit: str | None, settings: OpenAdrSettings) -> float:
    """`unit` is as OpenADR 3 writes it, such as KW or KWH."""
    amount, unit = number(value), unit and unit.upper()
    if order == "reserve_soc":
        if unit not in (None, "PERCENT", "PERCENTAGE") or not 0 < amount <= 100:
            raise NotUnderstoodError("a state of charge must be a percentage above 0")
        return amount / 100
    is_price = order.endswith("per_mwh")
    unit = unit or settings.unit.upper() + "H" * is_price
    watts = WATTS_IN.get(unit.removesuffix("H")) if unit.endswith("H") == is_price else None
    if watts is None:
        raise NotUnderstoodError(f"{printable(unit, 20)} is no unit of {'energy' if is_price else 'real power'}")
    if is_price:
        if abs(price_per_mwh := amount * 1e6 / watts) > _MOST_PER_MWH:
            raise NotUnderstoodError("a price is too large to be true")
        return price_per_mwh
    if order.endswith("limit_w") and amount < 0:
        raise NotUnderstoodError("a limit cannot be negative")
    sign = 1 if order.endswith("limit_w") else settings.sign
    return min(max(sign * amount * watts, -_MOST_W), _MOST_W) + 0.0


def level_w(value: object, settings: OpenAdrSettings) -> float | None:
    """The change from the baseline that a simple level asks for. Level 0 is normal operation, and asks for nothing."""
    if (level := number(value)) not in (0, 1, 2, 3):
        raise NotUnderstoodError("a simple level is 0, 1, 2 or 3")
    if level and settings.levels_kw is None:
        raise NotUnderstoodError("the config has no levels_kw to say what each level means")
    return 1000 * settings.levels_kw[int(level) - 1] if level and settings.levels_kw else None


def number(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e30 or math.isnan(value):
        raise NotUnderstoodError("a value is not a number")
    return float(value)
