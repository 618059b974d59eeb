# The tables of events are easier to check with a row a line.
# ruff: noqa: E501
"""What OpenADR 3 events mean. The expected values are from the specification's User Guide."""

import json
from datetime import UTC, datetime
from itertools import islice

import pytest

from wattflock_controller.links.openadr.events import NotUnderstoodError
from wattflock_controller.links.openadr.settings import OpenAdr3Settings
from wattflock_controller.links.openadr.version_3.reading import read_event
from wattflock_controller.links.openadr.version_3.reports import reports_from

NOW_S = datetime(2026, 3, 2, tzinfo=UTC).timestamp()
HOUR_S = 3600


def read(body, program=None, **settings):
    usual = {"url": "https://vtn.example", "client_id": "a", "client_secret_file": "none", "node": "t1"}
    return read_event({"id": "1", **body}, program or {}, OpenAdr3Settings(**usual | settings), NOW_S)


def hourly(kind, *values, start="2026-03-02T00:00:00Z", duration="PT1H", **more):
    intervals = [{"id": n, "payloads": [{"type": kind, "values": [value]}]} for n, value in enumerate(values)]
    return {"intervalPeriod": {"start": start, "duration": duration}, "intervals": intervals, **more}


def hours(event, order, since_s=NOW_S, for_h=1000):
    steps = event.steps(order, since_s, since_s + for_h * HOUR_S)
    return [((a - since_s) / HOUR_S, (b - since_s) / HOUR_S, pytest.approx(value)) for a, b, value in steps]


def test_every_event_of_the_guide_is_understood_or_set_aside_with_a_reason(data):
    examples = json.loads((data / "integrations/openadr3/3.1.0/user_guide_examples.json").read_bytes())
    events = [
        read(e["body"], currency="USD", levels_kw=(-1, -2, -3)) for e in examples if e["schema"] == "eventRequest"
    ]
    found = [(event.name, sorted(event.orders), len(event.reports), len(event.set_aside)) for event in events]
    price, power = ["price_per_mwh"], ["power_w"]
    assert found == [
        *[("simplePriceEvent", price, 0, 0)] * 2,
        ("multiPriceEvent", price, 0, 0),
        ("variableIntervalsEvent", price, 0, 0),
        ("payloadDescriptorsEvent", price, 0, 1),  # greenhouse gases
        ("reportDescriptorsEvent", price, 1, 0),
        ("alertEvent", [], 0, 1),
        ("simpleEvent", ["change_w"], 0, 0),
        ("pricingEvent", price, 1, 0),
        ("inverterEvent", [], 0, 1),
        ("loadControlEvent", power, 0, 0),
        ("SOC_report_Event", [], 4, 0),
        ("capability_report_Event", [], 1, 1),
        ("ops_forecast_Event", [], 0, 1),
        ("fast_dr_Event", power, 0, 0),
        ("setpoint_Event", power, 0, 0),
        ("setpoint_Event", [], 0, 2),  # a setpoint in kWh, and its report in volts
        ("capacity_limit_Event", ["export_limit_w", "import_limit_w"], 1, 2),
        ("capacity_subscription_Event", [], 0, 1),  # it does not say whether of import or of export
        ("capacity_reservation_reportReq_Event", [], 0, 1),
        ("capacity_reservation_Event", [], 0, 3),
        ("capacity_available_Event", [], 0, 3),
        *[("eventWithInstructions", [], 0, 1)] * 2,
        *[("EVENT_0999", [], 0, 1)] * 2,
    ]
    june, february = (datetime(*day, tzinfo=UTC).timestamp() for day in ((2025, 6, 25), (2023, 2, 10)))
    assert hours(events[2], "price_per_mwh", june) == [(0, 1, 170), (1, 2, 30), (2, 3, 110)]
    assert hours(events[3], "price_per_mwh", february) == [(0, 1, 170), (1, 3, 220)]
    assert hours(events[14], "power_w") == [(0, 1000, 500)]
    assert hours(events[17], "export_limit_w", february) == [(0, 0.5, 4000), (0.5, 1, 6000)]
    assert "emergency conditions" in events[6].set_aside[0]


@pytest.mark.parametrize(
    ("body", "settings", "expected"),
    [
        (hourly("DISPATCH_SETPOINT", -5, start="0001-01-01T00:00:00Z", duration="P9999Y"), {}, [(0, 1000, -5000)]),
        (hourly("DISPATCH_SETPOINT", 5, duration="P0Y0M0DT1H0M0S"), {"positive": "discharges", "unit": "MW"}, [(0, 1, -5e6)]),
        (hourly("DISPATCH_SETPOINT", 1, 2, start="2026-03-02 05:00:00+05:00") | {"duration": "PT90M"}, {}, [(0, 1, 1000), (1, 1.5, 2000)]),
        (hourly("DISPATCH_SETPOINT", 1, 2, start="2026-03-01T23:00:00") | {"duration": "PT3H"}, {}, [(0, 1, 2000), (1, 2, 1000)]),
        (hourly("DISPATCH_SETPOINT", 5, duration="PT0S"), {}, []),
        (hourly("DISPATCH_SETPOINT", 5, "7"), {}, []),
        (hourly("DISPATCH_SETPOINT", 5, payloadDescriptors=[{"payloadType": "DISPATCH_SETPOINT", "units": "KVAR"}]), {}, []),
    ],
)  # fmt: skip
def test_times_signs_and_units(body, settings, expected):
    assert hours(read(body, **settings), "power_w") == expected


def test_a_daily_tariff_that_repeats_for_ever_takes_its_unit_from_its_program():
    program = {"payloadDescriptors": [{"payloadType": "PRICE", "units": "MWH", "currency": "EUR"}]}
    event = read(
        hourly("PRICE", 10, 30, start="2020-01-01T00:00:00Z", duration="PT12H") | {"duration": "P9999Y"}, program
    )
    assert (event.currency, hours(event, "price_per_mwh", for_h=36)) == (
        "EUR",
        [(0, 12, 10), (12, 24, 30), (24, 36, 10)],
    )


def test_level_0_is_a_gap_and_a_level_means_nothing_without_the_config():
    body = hourly("SIMPLE", 1, 0, 3)
    assert hours(read(body, levels_kw=(-1, -2, -3)), "change_w") == [(0, 1, -1000), (2, 3, -3000)]
    assert (read(body).orders, "levels_kw" in read(body).set_aside[0]) == ({}, True)


def test_a_random_start_is_within_its_bounds_and_does_not_move():
    body = hourly("DISPATCH_SETPOINT", 1, 2)
    body["intervalPeriod"]["randomizeStart"] = "PT10M"
    shifts_s = [read(body, client_name=f"client {n % 50}").intervals[1].start_s - NOW_S - HOUR_S for n in range(100)]
    assert (shifts_s[:50] == shifts_s[50:], -600 <= min(shifts_s) < -300, 300 < max(shifts_s) <= 600) == (True,) * 3


@pytest.mark.parametrize(
    "body",
    [
        {"intervals": 5},
        {"intervals": [{"payloads": []}]},
        hourly("PRICE", 1, start="soon"),
        hourly("PRICE", 1, duration="1h"),
    ],
)
def test_nonsense_is_not_understood(body):
    with pytest.raises(NotUnderstoodError):
        read(body)


@pytest.mark.parametrize(
    ("descriptor", "expected"),
    [
        ({}, [(6, [0, 1, 2, 3, 4, 5])]),
        ({"startInterval": 1, "numIntervals": 3}, [(4, [1, 2, 3])]),
        ({"startInterval": 1, "numIntervals": 2, "frequency": 2, "repeat": 3}, [(2, [0, 1]), (4, [2, 3]), (6, [4, 5])]),
        ({"frequency": 3}, [(3, [0, 1, 2]), (6, [3, 4, 5])]),
        ({"historical": False}, [(0, [0, 1, 2, 3, 4, 5])]),
        ({"startInterval": 0, "numIntervals": 3, "frequency": 1, "repeat": 2, "historical": False}, [(0, [0, 1, 2]), (1, [1, 2, 3])]),
    ],
)  # fmt: skip
def test_when_reports_are_due_and_what_they_cover(descriptor, expected):
    event = read(
        hourly(
            "DISPATCH_SETPOINT", *range(6), reportDescriptors=[{"payloadType": "UP_REGULATION_AVAILABLE", **descriptor}]
        )
    )
    reports = islice(reports_from(event, event.reports[0], 0, 300), 9)
    assert [((due.at_s - NOW_S) / HOUR_S, [each.id for each in due.intervals]) for due in reports] == expected
