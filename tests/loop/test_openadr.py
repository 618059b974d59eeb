"""A live simulated fleet under an OpenADR server's orders."""

import asyncio
import threading
from contextlib import asynccontextmanager
from datetime import UTC, datetime, timedelta

import pytest
from openleadr import OpenADRServer, objects, utils

from tests.support.application import client, cycling, token_for
from tests.support.vtn import SECRET, Vtn
from tests.support.waiting import until
from wattflock_controller.foundation.embedded_broker import free_port
from wattflock_controller.links import http
from wattflock_controller.services.programs import Plan
from wattflock_protocols.secret_files import write_private
from wattflock_simulator.fleet.live import SimulatedFleet
from wattflock_simulator.physics.homes import Home

NOW_FOR_EVER = {"start": "0001-01-01T00:00:00Z", "duration": "P9999Y"}
GRID = {"nodes": {"t1": {"rating_kw": 50, "units": ["feeder-1/*"]}}}


def order(kind, value, period=NOW_FOR_EVER, **more):
    return {"intervalPeriod": period, "intervals": [{"id": 0, "payloads": [{"type": kind, "values": [value]}]}], **more}


def linked(folder, vtn, **settings):
    write_private(folder / "secret", f"{SECRET}\n".encode())
    link = {"url": vtn.url, "client_id": "fleet", "client_secret_file": folder / "secret", "poll_s": 0.1} | settings
    return cycling(folder, dispatch={"cycle_s": 0.2}, grid=GRID, links={"openadr3": {"utility": link}})


@asynccontextmanager
async def fleet_of(application):
    simulated = SimulatedFleet([Home(lag_s=0.05, device="solis")] * 3)
    async with simulated.running(application.broker, range(3), 0.2):
        await until(lambda: application.controller.snapshot.totals.units_online == 3)
        yield simulated.physics


async def delivers(physics, power_w):
    await until(lambda: physics.delivered_w() == pytest.approx(power_w, abs=100))


def link_state(application):
    return application.controller.links["utility"][1].state


def running(application):
    return [p for p in application.controller.operator_state.programs() if p.state(datetime.now(UTC)) == "running"]


async def polls(vtn, count=2):
    before = vtn.listings
    await until(lambda: vtn.listings > before + count)


@pytest.mark.parametrize(("version", "folder"), [("3.1", "3.1.0"), ("3.0.1", "3.0.1")])
async def test_an_event_is_followed_changed_displaced_and_reported(tmp_path, data, version, folder):
    with Vtn(data / "integrations/openadr3" / folder / "openadr3.yaml").running() as vtn:
        for number in range(55):  # so that ours is on the second page
            vtn.publish(f"old-{number}", **order("PRICE", 1, {"start": "2023-02-10T00:00:00Z", "duration": "PT1H"}))

        def targets(name):
            return [name] if version == "3.1" else [{"type": "GROUP", "values": [name]}]

        async with (
            linked(tmp_path, vtn, version=version, positive="discharges", targets=["ours"], report_s=1) as application,
            fleet_of(application) as physics,
        ):
            reports = [{"payloadType": kind} for kind in ("DEMAND", "STORAGE_CHARGE_LEVEL")]
            vtn.publish("theirs", **order("DISPATCH_SETPOINT", -9, priority=0, targets=targets("theirs")))
            vtn.publish(
                "a", **order("DISPATCH_SETPOINT", 3, priority=5, targets=targets("ours"), reportDescriptors=reports)
            )
            await delivers(physics, -3000)

            def reported(kind):
                payloads = (r["resources"][0]["intervals"][0]["payloads"][0] for r in vtn.reports)
                return [payload["values"][0] for payload in payloads if payload["type"] == kind]

            await until(lambda: vtn.invalid or pytest.approx(3, abs=0.1) in reported("DEMAND"))
            assert (vtn.invalid, reported("STORAGE_CHARGE_LEVEL")[-1]) == ([], pytest.approx(100 * Home().soc, abs=2))
            assert len({report["reportName"] for report in vtn.reports}) == len(vtn.reports)
            if version == "3.0.1":
                return
            vtn.events["a"] = vtn.events["a"] | order("DISPATCH_SETPOINT", 1.5)
            await delivers(physics, -1500)
            vtn.publish("emergency", **order("DISPATCH_SETPOINT", 1e6, priority=0))
            await delivers(physics, -15_000)
            await until(lambda: "shortfall" in [alarm.kind for alarm in application.controller.operator_state.alarms()])
            application.controller.operator_state.emergency_stop("test")
            await until(lambda: physics.units_forced() == 0)
            vtn.events["emergency"] = vtn.events["emergency"] | order("DISPATCH_SETPOINT", 2)
            await polls(vtn, 6)
            assert physics.units_forced() == 0
            application.controller.operator_state.resume("test")
            del vtn.events["emergency"]
            await delivers(physics, -1500)
            assert [program.id for program in running(application)] == [1]


async def test_a_failing_server_changes_nothing_and_an_event_outlives_a_restart(tmp_path, monkeypatch, caplog):
    caplog.set_level("DEBUG")
    monkeypatch.setattr(http, "PATIENCE_S", 1.0)
    for_an_hour, token, never = NOW_FOR_EVER | {"duration": "PT1H"}, token_for(tmp_path), threading.Event()
    troubles = {
        "HTTP 503": lambda path, query: (503, f"down, {SECRET}".encode()),
        "not JSON": lambda path, query: (200, b"<html>Sign in</html>"),
        "not a list": lambda path, query: path == "/events" and (200, {"error": SECRET}),
        "larger than": lambda path, query: (200, b" " * 6_000_000),
        "HTTP 500": lambda path, query: (500, {}) if query.get("skip") == ["1"] else None,
        "reading an event": lambda path, query: (
            (200, []) if path == "/events" else "/events/" in path and (404, b"<h1>")
        ),
        "does not answer": lambda path, query: never.wait(1.5),
        "refuses client_id": lambda path, query: (401, {"detail": SECRET}),
    }
    with Vtn().running() as vtn:
        vtn.publish("a", **order("DISPATCH_SETPOINT", -3, for_an_hour))
        async with linked(tmp_path, vtn) as application, client(application.url, token) as api:
            [program] = await until(lambda: running(application))
            vtn.trouble = lambda path, query: (
                path == "/events" and (vtn.__dict__.update(listings=vtn.listings + 1) or (200, []))
            )
            await polls(vtn)  # the listing leaves it out, and the event is still there
            for cause, vtn.trouble in troubles.items():
                await until(lambda: cause in (link_state(application).problem or ""))  # noqa: B023
            await until(lambda: "link" in [alarm.kind for alarm in application.controller.operator_state.alarms()])
            assert running(application) == [program]
            assert SECRET not in (await api.get("status")).text + caplog.text
        async with linked(tmp_path, vtn) as application:
            await until(lambda: application.controller.links and link_state(application).problem)
            vtn.trouble = lambda path, query: None
            await polls(vtn)
            assert running(application) == [program]  # and "now" has not moved

            vtn.events["a"] = vtn.events["a"] | {"intervalPeriod": {"start": "tomorrow", "duration": "PT1H"}}
            await until(lambda: "stays as it was" in (link_state(application).problem or ""))
            application.controller.operator_state.stop_program(program.id, "operator")
            await until(lambda: "an operator has stopped it" in str(link_state(application).notes))
            assert running(application) == []
            vtn.publish("a", **order("DISPATCH_SETPOINT", -4))
            await until(lambda: running(application))
            del vtn.events["a"]
            await until(lambda: not running(application) and not link_state(application).problem)


async def test_the_programs_of_a_link_stop_when_it_is_taken_out_of_the_config(tmp_path):
    with Vtn().running() as vtn:
        vtn.publish("a", **order("DISPATCH_SETPOINT", -3))
        async with linked(tmp_path, vtn) as application:
            [program] = await until(lambda: running(application))
            own = Plan(name="own", service=program.service, start=program.start, end=program.end, priority=1)
            application.controller.operator_state.add_program(own, "operator", None)
    async with cycling(tmp_path, dispatch={"cycle_s": 0.2}) as application:
        await until(lambda: [program.name for program in running(application)] == ["own"])


async def test_prices_limits_and_an_outage(tmp_path):
    with Vtn().running() as vtn:
        async with linked(tmp_path, vtn, node="t1", currency="PKR") as application, fleet_of(application) as physics:
            controller = application.controller

            async def flow_settles(least_w, most_w):
                seen = []
                inside = lambda: least_w < physics.load_w.sum() + physics.power_w.sum() < most_w  # noqa: E731
                await until(lambda: seen.append(inside()) or (len(seen) > 8 and all(seen[-8:])), every_s=0.05)

            vtn.publish("subscribed", **order("IMPORT_CAPACITY_SUBSCRIPTION", 8))
            vtn.publish("export", **order("EXPORT_CAPACITY_LIMIT", 2))
            vtn.publish("charge", **order("DISPATCH_SETPOINT", 12))
            await flow_settles(7300, 8000)
            vtn.publish("limit", **order("IMPORT_CAPACITY_LIMIT", 5))
            await flow_settles(4400, 5000)
            vtn.publish("charge", **order("DISPATCH_SETPOINT", -12))
            await flow_settles(-2000, -1400)

            tomorrow = {"start": (datetime.now(UTC) + timedelta(days=1)).isoformat(), "duration": "PT1H"}
            vtn.publish("storm", eventName="Storm", **order("ALERT_POSSIBLE_OUTAGE", "High winds", tomorrow))
            vtn.publish("price", **order("PRICE", 40, tomorrow))
            prices = await until(lambda: controller.runner.catalog.prices.get("utility"))
            assert (prices.unit, list(prices.values)) == ("PKR/MWh", [40_000])
            await until(lambda: [outage.name for outage in controller.operator_state.outages] == ["Storm"])
            vtn.events.clear()
            await until(lambda: not (controller.operator_state.outages or controller.runner.catalog.prices))
            await until(lambda: physics.units_forced() == 0)


async def test_an_event_of_openleadr_s_server_is_followed_changed_cancelled_and_reported(tmp_path):
    port, readings, answers = free_port(), [], []
    server = OpenADRServer("VTN", http_host="127.0.0.1", http_port=port, requested_poll_freq=timedelta(seconds=1))
    server.add_handler("on_create_party_registration", lambda info: ("ven-1", "registration-1"))

    def on_register_report(ven_id, resource_id, measurement, unit, scale, min_sampling_interval, max_sampling_interval):
        readings.append(mine := [])
        return (lambda data: mine.extend(value for _, value in data)), min_sampling_interval

    def answered(ven_id, event_id, opt_type):
        answers.append(opt_type)

    def publish(signal_name, signal_type, value):
        interval = {"dtstart": datetime.now(UTC), "duration": timedelta(minutes=10), "signal_payload": value}
        return server.add_event("ven-1", signal_name, signal_type, [interval], callback=answered)

    server.add_handler("on_register_report", on_register_report)
    await server.run()
    link = {"url": f"http://127.0.0.1:{port}/OpenADR2/Simple/2.0b"}
    try:
        async with (
            cycling(tmp_path, dispatch={"cycle_s": 0.2}, links={"openadr2": {"utility": link}}) as application,
            fleet_of(application) as physics,
        ):
            publish("LOAD_CONTROL", "x-loadControlCapacity", 1.0)
            event_id = publish("LOAD_DISPATCH", "setpoint", -3.0)
            await delivers(physics, -3000)
            await until(lambda: readings and pytest.approx(-3000, abs=100) in readings[0])
            assert (sorted(answers), "LOAD_CONTROL is set aside" in link_state(application).notes[0]) == (
                ["optIn", "optOut"],
                True,
            )

            event = utils.find_by(server.events["ven-1"], "event_descriptor.event_id", event_id)
            signal = event.event_signals[0]
            attributes = objects.PowerAttributes(hertz=50, voltage=230, ac=True)
            signal.measurement = objects.Measurement(
                "powerReal", "RealPower", "W", scale="none", power_attributes=attributes
            )
            signal.intervals[0]["signal_payload"] = 1500.0
            utils.increment_event_modification_number(event)
            server.events_updated["ven-1"] = True
            await delivers(physics, 1500)
            server.cancel_event("ven-1", event_id)
            await until(lambda: physics.units_forced() == 0)

            publish("LOAD_DISPATCH", "setpoint", -2.0)
            await delivers(physics, -2000)
            await server.stop()
            await until(lambda: "cannot be reached" in (link_state(application).problem or ""))
            assert len(running(application)) == 1
    finally:
        await asyncio.gather(server.stop(), return_exceptions=True)
