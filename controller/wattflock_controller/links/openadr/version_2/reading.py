"""Reads an OpenADR 2.0b event, as openleadr has parsed it."""

from datetime import timedelta
from typing import Any

from wattflock_controller.links.openadr.events import (
    FOR_EVER_S,
    LOWEST_PRIORITY,
    MOST_STEPS,
    Event,
    NotUnderstoodError,
    Order,
    Step,
    fraction_of,
    printable,
)
from wattflock_controller.links.openadr.settings import OpenAdr2Settings
from wattflock_controller.links.openadr.values import level_w, ordered

_ORDERS: dict[tuple[str, str], Order] = {
    ("SIMPLE", "level"): "change_w",
    ("LOAD_DISPATCH", "setpoint"): "power_w",
    ("LOAD_DISPATCH", "delta"): "change_w",
    ("ELECTRICITY_PRICE", "price"): "price_per_mwh",
    ("ENERGY_PRICE", "price"): "price_per_mwh",
    ("CHARGE_STATE", "setpoint"): "reserve_soc",
}
_PREFIXES = {"none": "", "k": "K", "M": "M"}


def read_event(body: dict[str, Any], settings: OpenAdr2Settings) -> Event | None:
    """None if the server has cancelled it, or says that it is over. The message has passed the standard's schema."""
    about, period = body["event_descriptor"], body["active_period"]
    if about["event_status"] in ("cancelled", "completed"):
        return None
    event = Event(
        id=str(about["event_id"]),
        name=printable(about.get("vtn_comment") or "", 64) or printable(f"Event {about['event_id']}", 64),
        revision=str(about["modification_number"]),
        priority=min(int(about.get("priority") or LOWEST_PRIORITY), LOWEST_PRIORITY),  # 0 is none here
    )
    spread = ((period.get("tolerance") or {}).get("tolerate") or {}).get("startafter") or timedelta()
    start_s = period["dtstart"].timestamp() + round(
        fraction_of(settings.client_name, event.id) * spread.total_seconds()
    )
    event.end_s = start_s + (period["duration"].total_seconds() or FOR_EVER_S)
    if about.get("test_event") not in (None, False, "false"):
        event.set_aside.append("it is marked as a test")
        return event
    signals = body["event_signals"]
    for signal in signals if isinstance(signals, list) else signals["event_signals"]:
        try:
            _read_signal(event, signal, start_s, settings)
        except NotUnderstoodError as error:
            event.set_aside.append(f"{printable(signal['signal_name'], 40)} is set aside, because {error}")
            event.misses_an_order |= (str(signal["signal_name"]).upper(), signal["signal_type"]) in _ORDERS
    return event


def _read_signal(event: Event, signal: dict[str, Any], start_s: float, settings: OpenAdr2Settings) -> None:
    name = str(signal["signal_name"]).upper()
    if (order := _ORDERS.get((name, signal["signal_type"]))) is None:
        raise NotUnderstoodError(f"wattflock has no use for it as a {printable(signal['signal_type'], 20)}")
    unit, currency = _unit(signal.get("measurement") or {}, order)
    if order == "price_per_mwh" and not (currency := currency or settings.currency):
        raise NotUnderstoodError("neither it nor the config names a currency")
    if len(signal["intervals"]) > MOST_STEPS:
        raise NotUnderstoodError(f"it has more than {MOST_STEPS:,} values")
    steps = []
    for interval in signal["intervals"]:
        end_s = start_s + (interval["duration"].total_seconds() or FOR_EVER_S)
        value = interval.get("signal_payload")
        amount = level_w(value, settings) if name == "SIMPLE" else ordered(order, value, unit, settings)
        steps += [] if amount is None else [Step(start_s, end_s, amount)]
        start_s = end_s
    # A server may send a simple level beside a power, for clients that know no better. The power then counts.
    if name == "LOAD_DISPATCH" and event.orders.keys() & {"power_w", "change_w"}:
        event.orders = {other: kept for other, kept in event.orders.items() if other not in ("power_w", "change_w")}
    if steps and not (name == "SIMPLE" and event.orders.keys() & {"power_w", "change_w"}):
        event.orders[order] = steps
    event.currency = currency or event.currency


def _unit(measurement: dict[str, Any], order: Order) -> tuple[str | None, str | None]:
    """As OpenADR 3 would write it, and the currency."""
    if not measurement:
        if order == "reserve_soc":
            raise NotUnderstoodError("it names no unit")
        return None, None
    unit, scale = str(measurement.get("unit")), str(measurement.get("scale") or "none")
    if measurement.get("name") == "currencyPerKWh" and scale == "none":
        return "KWH", unit
    return "PERCENT" if unit == "%" else f"{_PREFIXES.get(scale, f'{scale}-')}{unit}", None
