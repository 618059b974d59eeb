"""The OpenADR link between a server on loopback and the operator's state, on a virtual clock."""

import threading
import time
from contextlib import closing
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest
from sqlalchemy import create_engine

from tests.support.vtn import SECRET, Vtn
from wattflock_controller.feeds.catalog import SeriesCatalog
from wattflock_controller.links.base import LinkContext, LinkError, LinkHealth
from wattflock_controller.links.http import Http
from wattflock_controller.links.openadr.settings import OpenAdr2Settings, OpenAdr3Settings
from wattflock_controller.links.openadr.version_2 import link as link_2
from wattflock_controller.links.openadr.version_2.reading import read_event as read_event_2
from wattflock_controller.links.openadr.version_3 import link, server
from wattflock_controller.operations.operator_state import OperatorState
from wattflock_controller.store import schema
from wattflock_controller.store.queries import Stored
from wattflock_protocols.secret_files import write_private

HOUR_S = 3600
START_S = (time.time() // HOUR_S + 24) * HOUR_S  # ahead, since the operator's state keeps the real time
AT_ONCE = "0001-01-01T00:00:00Z"


def event(kind, *values, at_h=0.0, start=None, each="PT1H", **more):
    start = start or datetime.fromtimestamp(START_S + at_h * HOUR_S, UTC).isoformat()
    intervals = [{"id": n, "payloads": [{"type": kind, "values": [value]}]} for n, value in enumerate(values)]
    return {"intervalPeriod": {"start": start, "duration": each}, "intervals": intervals, **more}


@pytest.fixture(scope="module")
def http():
    with closing(Http()) as http:
        yield http


@pytest.fixture
def vtn():
    with Vtn().running() as vtn:
        yield vtn


@pytest.fixture
def context(tmp_path):
    catalog = SeriesCatalog({}, {})
    writer = SimpleNamespace(put=lambda *_: None, delete=lambda *_, **__: None, problem=None)
    runner = SimpleNamespace(catalog=catalog, grid=SimpleNamespace(topology=SimpleNamespace(names=["", "t1"])))
    state = OperatorState(Stored(), writer, tmp_path, catalog)
    engine = create_engine("sqlite://")
    schema.history.create(engine)
    yield LinkContext("utility", LinkHealth(), threading.Event(), state, runner, lambda: None, writer, engine, {})
    engine.dispose()


@pytest.fixture
def poll(vtn, http, context, tmp_path, monkeypatch):
    """Each poll is by a new client, as after a restart."""
    write_private(tmp_path / "secret", SECRET.encode())
    usual = {"url": vtn.url, "client_id": "fleet", "client_secret_file": tmp_path / "secret", "node": "t1"}

    def poll_at(hours, **changes):
        monkeypatch.setattr(link, "time", SimpleNamespace(time=lambda: START_S + hours * HOUR_S))
        settings = OpenAdr3Settings(**usual, currency="USD", **changes)
        link.Client(settings, context, server.Server(settings, http)).poll()

    return poll_at


def hours(moment):
    return (moment.timestamp() - START_S) / HOUR_S


def orders(context):
    programs = [program for program in context.operator_state.programs() if not program.stopped_at]
    return [(hours(each.start), hours(each.end), each.service.steps[0].power_w) for each in programs]


def prices(context):
    series = context.runner.catalog.prices["utility"]
    return list(zip((series.start_s - START_S) / HOUR_S, series.values, strict=True))


def test_an_order_for_now_runs_once_however_long_it_is_listed(vtn, poll, context):
    vtn.publish("a", **event("DISPATCH_SETPOINT", -3, start=AT_ONCE))
    poll(0)
    poll(2, outage_soc=0.9)
    poll(30)
    poll(31)
    assert [(hours(each.start), hours(each.end)) for each in context.operator_state.programs()] == [(0, 1)]


def test_a_first_interval_with_no_time_of_its_own_starts_with_its_event(vtn, poll, context):
    vtn.publish("a", **event("DISPATCH_SETPOINT", -3, at_h=5))
    vtn.events["a"]["intervals"][0]["intervalPeriod"] = {"start": AT_ONCE}
    poll(0)
    assert orders(context) == [(5, 6, -3000)]


def test_a_program_that_slips_out_of_the_listing_still_gives_the_unit(vtn, poll, context):
    program = vtn.programs.pop() | {"payloadDescriptors": [{"payloadType": "DISPATCH_SETPOINT", "units": "W"}]}
    vtn.trouble = lambda path, query: path == "/programs/44" and (200, program)
    vtn.publish("a", **event("DISPATCH_SETPOINT", -3))
    poll(0)
    assert orders(context) == [(0, 1, -3)]


def test_a_deleted_peak_price_stays_for_the_time_in_which_it_held(vtn, poll, context):
    vtn.publish("tariff", **event("PRICE", 1, 1, 1, 1))
    vtn.publish("peak", **event("PRICE", 9, 9, 9, priority=0))
    poll(0)
    poll(0.5)
    del vtn.events["peak"]
    poll(1.5)
    poll(1.75)
    assert prices(context) == [(0, 9000), (1, 9000), (1.5, 1000), (2, 1000), (3, 1000)]


def test_a_reserve_that_has_repeated_for_weeks_holds_now(vtn, poll, context):
    vtn.publish("a", **event("CHARGE_STATE_SETPOINT", 60, 80, at_h=-1000, each="PT5M", duration="P9999Y"))
    poll(0.01)
    assert [each.soc for each in context.operator_state.outages if hours(each.start) == 0] == [0.6]


def test_a_state_of_charge_does_not_lower_the_reserve_of_a_warning(vtn, poll, context):
    vtn.publish("a", **event("ALERT_POSSIBLE_OUTAGE", "Storm"))
    vtn.events["a"]["intervals"][0]["payloads"].append({"type": "CHARGE_STATE_SETPOINT", "values": [20, 30]})
    poll(0)
    assert {each.soc for each in context.operator_state.outages} == {1.0}


def test_a_power_counts_before_a_simple_level(vtn, poll, context):
    vtn.publish("a", **event("SIMPLE", 3))
    vtn.events["a"]["intervals"][0]["payloads"].append({"type": "DISPATCH_SETPOINT", "values": [-1]})
    poll(0, levels_kw=(-10, -20, -30))
    assert orders(context) == [(0, 1, -1000)]


def test_a_limit_keeps_its_sign_and_the_more_urgent_event_wins(vtn, poll, context):
    vtn.publish("usual", **event("IMPORT_CAPACITY_LIMIT", 9, priority=5))
    vtn.publish("urgent", **event("IMPORT_CAPACITY_LIMIT", 4, priority=1))
    poll(0, positive="discharges")
    assert context.operator_state.node_limits == (("t1", START_S, START_S + HOUR_S, 4000, None),)


@pytest.mark.parametrize(
    "body",
    [
        event("DISPATCH_SETPOINT", float("nan"), reportDescriptors=[{"payloadType": "DEMAND"}]),
        event("DISPATCH_SETPOINT", -3, each="-PT1H"),
        event("DISPATCH_SETPOINT", -3, -4, at_h=-1000, each="PT1S", duration="P9999Y"),
        event("IMPORT_CAPACITY_LIMIT", -3),
        event("CHARGE_STATE_SETPOINT", 101),
        event("PRICE", 1e25),
    ],
)
def test_an_order_that_cannot_be_followed_raises_the_alarm(vtn, poll, context, body):
    vtn.publish("a", **body)
    poll(0)
    state = context.operator_state
    assert context.health.state.problem == "Set aside: “Event a”"
    assert not any((orders(context), state.node_limits, state.outages, context.runner.catalog.prices))


def test_an_export_price_in_another_currency_does_not_rename_the_price(vtn, poll, context):
    vtn.publish("a", **event("PRICE", 1, payloadDescriptors=[{"payloadType": "EXPORT_PRICE", "currency": "EUR"}]))
    vtn.events["a"]["intervals"][0]["payloads"].append({"type": "EXPORT_PRICE", "values": [2]})
    poll(0)
    assert {name: each.unit for name, each in context.runner.catalog.prices.items()} == {"utility": "USD/MWh"}


def test_one_odd_event_does_not_hold_up_the_others(vtn, poll, context):
    vtn.publish("ours", **event("DISPATCH_SETPOINT", -3))
    odd = {"id": "odd", "targets": [{"type": "GROUP", "values": 7}], **event("DISPATCH_SETPOINT", 5)}
    vtn.trouble = lambda path, query: path == "/events" and query["skip"] == ["1"] and (200, [odd])
    poll(0)
    assert orders(context) == [(0, 1, -3000)]


def test_years_of_past_reports_are_skipped_and_not_counted_through(vtn, poll, context):
    reports = [{"payloadType": "DEMAND", "frequency": 1}]
    vtn.publish("a", **event("PRICE", 1, start="1000-01-01T00:00:00Z", duration="P9999Y", reportDescriptors=reports))
    poll(0)
    starts = [report["resources"][0]["intervals"][0]["intervalPeriod"]["start"] for report in vtn.reports]
    assert [hours(datetime.fromisoformat(start)) for start in starts[:2]] == [-25, -24]


def test_energy_is_reported_only_for_an_interval_in_which_units_were_heard(vtn, poll, context):
    usual = {"span_s": 60, "delivered_w": -6000, "base_w": 0, "assigned_w": 0, "up_w": 0, "down_w": 0, "stored_wh": 0}
    rows = [usual | {"time_ms": int(1000 * (START_S + 60 * n)), "units_online": 3 * (n < 45)} for n in range(60)]
    with context.engine.begin() as connection:
        connection.execute(schema.history.insert(), rows)
    vtn.publish("a", **event("PRICE", 1, 1, each="PT30M", reportDescriptors=[{"payloadType": "USAGE"}]))
    poll(1.1)
    poll(1.2)
    [report] = vtn.reports
    assert [interval["payloads"] for interval in report["resources"][0]["intervals"]] == [
        [{"type": "USAGE", "values": [-3]}],
        [{"type": "DATA_QUALITY", "values": ["MISSING"]}],
    ]


def test_a_shortened_or_deleted_order_ends_after_a_restart(vtn, poll, context):
    vtn.publish("a", **event("SIMPLE", 1, 0, 1))
    poll(0, levels_kw=(-1, -2, -3))
    vtn.publish("a", **event("SIMPLE", 1))
    poll(0.1, levels_kw=(-1, -2, -3))
    assert orders(context) == [(0, 1, -1000)]
    del vtn.events["a"]
    poll(0.2, levels_kw=(-1, -2, -3))
    assert orders(context) == []


def test_the_priority_the_basis_and_the_size_of_an_order(vtn, poll, context):
    vtn.publish("a", **event("DISPATCH_SETPOINT", -1e20, priority=1))
    vtn.publish("b", **event("DISPATCH_SETPOINT_RELATIVE", -2, priority=7))
    poll(0)
    found = [(each.priority, each.service.basis) for each in context.operator_state.programs()]
    assert found == [(499, "battery"), (493, "grid")]
    assert orders(context) == [(0, 1, -1e12), (0, 1, -2000)]


def test_an_event_of_a_program_that_we_have_not_joined_is_ignored(vtn, poll, context):
    vtn.programs.append({"id": "45", "programName": "other"})
    vtn.publish("ours", **event("DISPATCH_SETPOINT", -3))
    vtn.publish("theirs", **event("DISPATCH_SETPOINT", 5, programID="45"))
    poll(0, programs=["peak"])
    assert orders(context) == [(0, 1, -3000)]


def test_a_listing_is_bounded_over_all_its_pages(vtn, poll, context, monkeypatch):
    monkeypatch.setattr(server, "_MOST_LISTING_BYTES", 2500)
    vtn.trouble = lambda path, query: path == "/events" and (200, [{"id": "a", "eventName": 1000 * "x"}])
    poll(0)
    assert "larger than" in context.health.state.problem


def test_a_controller_that_has_lost_its_seat_changes_nothing(vtn, poll, context):
    vtn.publish("a", **event("DISPATCH_SETPOINT", -3))
    context.stopping.set()
    poll(0)
    assert (orders(context), context.recall()) == ([], None)


def event_2(status="active", **about):
    intervals = [{"duration": timedelta(), "signal_payload": -3.0}]
    return {
        "event_descriptor": {"event_id": "a", "event_status": status, "modification_number": 0, **about},
        "active_period": {"dtstart": datetime.now(UTC), "duration": timedelta()},  # which means that it has no end
        "event_signals": [{"signal_name": "LOAD_DISPATCH", "signal_type": "setpoint", "intervals": intervals}],
    }


@pytest.mark.parametrize(
    ("body", "is_followed"),
    [
        (event_2(), True),
        (event_2("completed"), False),
        (event_2("cancelled"), False),
        (event_2(test_event=True), False),
    ],
)
def test_version_2_follows_only_an_event_that_is_real_and_not_over(body, is_followed):
    found = read_event_2(body, OpenAdr2Settings(url="https://vtn.example"))
    assert bool(found and found.orders) == is_followed


def test_version_2_cancels_nothing_when_the_answer_is_not_a_listing(context, monkeypatch):
    settings = OpenAdr2Settings(url="https://vtn.example")
    client = link_2._Client(settings, context, None)
    client.mapping.take([read_event_2(event_2(), settings)])
    registered = "oadrCreatedPartyRegistration", {"registration_id": "r", "ven_id": "v"}
    monkeypatch.setattr(client, "_ask", lambda *_, **__: registered)
    with pytest.raises(LinkError, match="not a list of events"):
        client._register()
    assert list(client.mapping.events) == ["a"]
