"""Controllers that share a fleet, through a real broker and PostgreSQL, with real agents."""

import asyncio
from contextlib import AsyncExitStack, asynccontextmanager, nullcontext
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest
from sqlalchemy import select
from sqlalchemy.exc import OperationalError

from tests.support.application import EVERY_DAY, client, fixed, in_background, opened, plan, token_for, until_accepted
from tests.support.brokers import Nats
from tests.support.fleet import AtOnce
from tests.support.vtn import SECRET, Vtn
from tests.support.waiting import eventually, until
from wattflock_controller.cluster.seats import rearrange
from wattflock_controller.store import schema
from wattflock_controller.store.database import open_database
from wattflock_protocols.secret_files import write_private
from wattflock_simulator.fleet.live import SimulatedFleet
from wattflock_simulator.physics.homes import Home

# Two homes in feeder-1, and two fuller ones in feeder-2.
NUMBERS, HOMES = [0, 1, 50, 51], [Home(soc=soc, lag_s=0.02) for soc in (0.5, 0.5, 0.55, 0.55)]
DISPATCH = {"cycle_s": 0.2, "lease_s": 2}
GRID = {"nodes": {f"t{n}": {"rating_kw": 50, "units": [f"feeder-{n}/*"]} for n in (1, 2)}}


@asynccontextmanager
async def member(folder, name, database_url, broker, links=None):
    cluster = {"name": name, "lease_s": 1.5}
    config = {"cluster": cluster, "database": {"url": database_url}, "broker": {"url": broker}, "grid": GRID}
    async with (
        opened(folder / name, dispatch=DISPATCH, links=links or {}, **config) as application,
        in_background(application.run()) as application.task,
    ):
        yield application


@pytest.fixture
def vtn(request):
    """An OpenADR server, for a test that asks for one by its parameter."""
    with Vtn().running() if getattr(request, "param", False) else nullcontext() as vtn:
        yield vtn


def links_to(vtn, folder):
    write_private(folder / "secret", SECRET.encode())
    link = {"url": vtn.url, "client_id": "fleet", "client_secret_file": folder / "secret", "poll_s": 0.1, "node": "t2"}
    return {"openadr3": {"utility": link}}


@pytest.fixture
async def cluster(postgres, tmp_path, vtn):
    url, broker, simulated = postgres.new_database(), Nats(tmp_path), SimulatedFleet(HOMES)
    engine, token = open_database(url, tmp_path), token_for(tmp_path, url=url)
    rearrange(engine, 2, [], "test")
    async with AsyncExitStack() as stack:
        stack.callback(engine.dispose)
        await broker.start()
        stack.push_async_callback(broker.stop)
        links = vtn and links_to(vtn, tmp_path)
        plants = [await stack.enter_async_context(member(tmp_path, name, url, broker.address, links)) for name in "abc"]
        await until(lambda: {application.controller.assignment.seat for application in plants} == {0, 1, None})
        await stack.enter_async_context(simulated.running(broker.address, NUMBERS, 0.2))
        apis = {
            application.url: await stack.enter_async_context(client(application.url, token)) for application in plants
        }

        def holder(seat):
            return max(
                (p for p in plants if p.controller.assignment.seat == seat), key=lambda p: p.controller.assignment.epoch
            )

        await until(lambda: holder(0).controller.snapshot.totals.units_online == 4)
        yield SimpleNamespace(
            physics=simulated.physics,
            plants=plants,
            holder=holder,
            apis=apis,
            api=lambda: apis[holder(0).url],
            engine=engine,
        )


def gives(cluster, *powers_w):
    return until(lambda: list(cluster.physics.power_w) == pytest.approx(powers_w, abs=100))


def cut_from_database(application):
    def fail():
        raise OperationalError("", None, ConnectionError("cut"))

    application.resources.cluster.seats.look = fail


# By hand: 10 kWh x 0.95 over a quarter of an hour is 38 kW for a whole SOC, so 5% more gives 1,900 W more.
LEVELLED_W = -1050, -1050, -2950, -2950


async def test_the_fleet_is_levelled_as_one_and_the_control_room_shows_all_of_it(cluster):
    api = cluster.api()
    await until_accepted(api, plan(fixed(-8000)))
    await gives(cluster, *LEVELLED_W)
    assert [len(cluster.holder(seat).controller.table) for seat in (0, 1, None)] == [2, 2, 0]

    async def shows_all():
        assert "the 4 units in service can give 20.0 kW" in (await api.post("programs", json=plan(fixed(-21_000)))).text
        status = (await api.get("status")).json()
        assert (status["up_w"], status["stored_wh"], status["soc_histogram"][5]) == (20_000, pytest.approx(21_000), 4)
        assert sorted((c["role"], c["units"]) for c in status["controllers"]) == [
            ("coordinator", 2),
            ("group controller", 2),
            ("standby", 0),
        ]
        page = (await api.get("units", params={"sort": "soc", "descending": True, "offset": 1, "limit": 2})).json()
        assert (page["total"], [unit["id"] for unit in page["units"]]) == (4, ["home-52", "home-1"])
        assert [group["units"] for group in (await api.get("groups")).json()] == [{"active": 2}] * 2
        assert [(node["name"], node["units"]) for node in (await api.get("grid")).json()["nodes"]] == [
            ("t1", 2),
            ("t2", 2),
        ]
        referred = await cluster.apis[cluster.holder(None).url].get("units?limit=1")
        assert (referred.status_code, referred.headers["location"]) == (307, f"{api.base_url}units?limit=1")

    await eventually(shows_all)
    for unit in ("feeder-1/home-1", "feeder-2/home-51"):
        assert (await api.put(f"units/{unit}/service", json={"in_service": False})).status_code == 200
    await gives(cluster, 0, -3050, 0, -4950)


async def test_programs_with_a_target_for_each_part_run_on_every_seat(cluster):
    api, steps = cluster.api(), [{"after_s": 0, "power_w": {"feeder-1": 4000, "feeder-2": -2000}}]
    await until_accepted(api, plan({"kind": "groups", "steps": steps}))
    await gives(cluster, 2000, 2000, -1000, -1000)
    await until(lambda: cluster.holder(0).controller.snapshot.totals.target_w == 2000)
    await api.post("programs/1/stop")

    hour = datetime.now(UTC).replace(microsecond=0) - timedelta(minutes=1)
    rows = [f"{(hour + timedelta(hours=n)).isoformat()},{price}" for n, price in enumerate([990, 900, 10, 10, 10, 10])]
    (await api.put("series/lmp", content="time,price (USD/MWh)\n" + "\n".join(rows))).raise_for_status()
    await until_accepted(api, plan({"kind": "feeder", "prices": "lmp"}, lasts_s=4 * 3600))
    await until(lambda: cluster.physics.units_forced() == 4 and max(cluster.physics.power_w) < -1200)


@pytest.mark.parametrize("seat", [0, 1])
async def test_a_standby_takes_over_from_a_leader_that_has_lost_the_database_which_then_steps_down(cluster, seat):
    await until_accepted(cluster.api(), plan(fixed(-8000)))
    await gives(cluster, *LEVELLED_W)
    leader, standby = cluster.holder(seat), cluster.holder(None)
    epoch = leader.controller.assignment.epoch
    cut_from_database(leader)
    await until(lambda: (leader.controller.assignment.seat, standby.controller.assignment.seat) == (None, seat))
    units = standby.controller.inbox.units
    await until(
        lambda: [u.report and u.report.setpoint and u.report.setpoint.epoch > epoch for u in units] == [True] * 2
    )
    await gives(cluster, *LEVELLED_W)


async def test_a_timetable_reaches_another_seat_and_outlives_the_coordinator(cluster):
    leader, standby = cluster.holder(0), cluster.holder(None)
    group = next(iter(cluster.holder(1).controller.runner.grid.groups))
    leader.controller.runner.workers = AtOnce()
    hours = ",".join(f"{datetime.now(UTC) + timedelta(minutes=minutes):%H:%M}" for minutes in (20, 120))
    assert (await cluster.api().put(f"timetables/{group}", content=f"start,end\n{hours}")).status_code == 200
    filling_w = [5000 * (group == f"feeder-{number}") for number in (1, 1, 2, 2)]
    await gives(cluster, *filling_w)
    refusal = await cluster.api().post("programs", json=plan(fixed(-11_000), after_s=3600))
    assert "an expected outage leaves can give 10.0 kW" in refusal.text

    week = leader.controller.operator_state.outages[:7]
    cut_from_database(leader)
    await until(lambda: standby.controller.assignment.seat == 0)
    assert standby.controller.operator_state.outages[:7] == week


async def test_a_leader_that_hears_no_other_controller_steps_down_for_what_its_units_report(cluster, caplog):
    await until_accepted(cluster.api(), plan(fixed(-8000)))
    await gives(cluster, *LEVELLED_W)
    leader = cluster.holder(0)
    leader.resources.cluster.peers.receive = leader.resources.cluster.peers.send = lambda *_: None
    cut_from_database(leader)
    await until(lambda: leader.controller.assignment.seat is None)
    assert "its units obey a higher epoch" in caplog.text

    leader.resources.writer.put(schema.state, {"key": "stopped_by", "value": "the deposed"})
    await asyncio.wrap_future(leader.resources.writer.flushed())
    with cluster.engine.connect() as connection:
        assert "stopped_by" not in connection.scalars(select(schema.state.c.key)).all()


async def test_with_no_database_all_go_on_and_an_emergency_stop_outlives_the_coordinator(cluster, postgres):
    await until_accepted(api := cluster.api(), plan(fixed(-8000)))
    leader, standby = cluster.holder(0), cluster.holder(None)
    await asyncio.to_thread(postgres.kill)
    try:
        await until(lambda: leader.resources.cluster.seats.in_doubt)
        cycles = leader.controller.cycles
        await until(lambda: leader.controller.cycles > cycles + 12)  # longer than a unit's lease
        await gives(cluster, *LEVELLED_W)
        await api.post("emergency-stop")
        await until(lambda: cluster.physics.units_forced() == 0 and standby.controller.operator_state.stopped_by)
        cut_from_database(leader)
        leader.resources.writer.may_decide = lambda _: False  # so that the stop never reaches the database
    finally:
        await asyncio.to_thread(postgres.start)
    await until(lambda: standby.controller.assignment.seat == 0 and standby.controller.cycles > 2)
    assert (standby.controller.operator_state.stopped_by, standby.controller.snapshot.target.power_w) == (
        "token operator",
        None,
    )


async def test_the_others_make_up_for_a_seat_that_nobody_can_take(cluster):
    await until_accepted(cluster.api(), plan(fixed(-8000)))
    await gives(cluster, *LEVELLED_W)
    lost, standby = cluster.holder(1), cluster.holder(None)
    theirs = [f"feeder-{1 + row // 2}" in lost.resources.cluster.seats.groups for row in range(4)]
    for application in (standby, lost):
        cut_from_database(application)
        application.task.cancel()
    await gives(cluster, *(0 if gone else -4000 for gone in theirs))
    operator_state = cluster.holder(0).controller.operator_state
    await until(lambda: "No controller is heard from seat 1" in [alarm.message for alarm in operator_state.alarms()])


async def test_a_stop_that_is_pressed_on_a_leader_as_it_is_replaced_holds_until_it_is_reset(cluster):
    await until_accepted(cluster.api(), plan(fixed(-8000)))
    leader, standby, api = cluster.holder(0), cluster.holder(None), cluster.api()
    seats = leader.resources.cluster.seats
    seats.step_down, step_down = lambda *_: None, seats.step_down
    cut_from_database(leader)
    await until(lambda: standby.controller.assignment.seat == 0 and standby.controller.cycles > 3)
    assert (await api.post("emergency-stop")).status_code == 204
    seats.step_down = step_down
    await until(lambda: standby.controller.operator_state.stopped_by and leader.controller.assignment.seat is None)
    await until(lambda: cluster.physics.units_forced() == 0)
    await cluster.api().delete("emergency-stop")
    await gives(cluster, *LEVELLED_W)
    assert leader.controller.operator_state.stopped_by is None


async def most_given_w(cluster, done):
    given_w = []
    await until(lambda: given_w.append(-cluster.physics.delivered_w()) or done())
    return max(given_w)


async def test_a_seat_that_is_cut_off_from_the_coordinator_is_not_delivered_twice(cluster):
    await until_accepted(cluster.api(), plan(fixed(-8000)))
    await gives(cluster, *LEVELLED_W)
    peers = cluster.holder(1).resources.cluster.peers
    peers.receive = peers.send = lambda *_: None
    made_up = lambda: sorted(cluster.physics.power_w) == pytest.approx([-4000, -4000, 0, 0], abs=100)  # noqa: E731
    assert await most_given_w(cluster, made_up) < 8800


async def test_spreading_the_groups_anew_does_not_overshoot(cluster):
    await until_accepted(cluster.api(), plan(fixed(-8000)))
    await gives(cluster, *LEVELLED_W)
    before = cluster.holder(0).controller.assignment.epoch + cluster.holder(1).controller.assignment.epoch
    rearrange(cluster.engine, 2, [], "test")

    def going_again():
        terms = [
            application.controller
            for application in cluster.plants
            if application.controller.assignment.seat is not None
        ]
        return sum(c.assignment.epoch for c in terms) > before and [c.cycles > 6 for c in terms] == [True, True]

    assert await most_given_w(cluster, going_again) < 8800
    await gives(cluster, *LEVELLED_W)


async def test_an_emergency_displaces_a_daily_program_in_its_groups_which_resumes_after_a_takeover(cluster):
    until_s = (datetime.now(UTC) + timedelta(days=9)).isoformat()
    daily = plan(fixed(-8000)) | {"repeat": {"days": EVERY_DAY, "until": until_s}}
    await until_accepted(cluster.api(), daily)
    await gives(cluster, *LEVELLED_W)
    await until_accepted(cluster.api(), plan(fixed(3000)) | {"priority": 1, "groups": ["feeder-2"]})
    await gives(cluster, -4000, -4000, 1500, 1500)

    leader, standby = cluster.holder(0), cluster.holder(None)
    cut_from_database(leader)
    await until(lambda: standby.controller.assignment.seat == 0 and standby.controller.cycles > 12)  # a whole lease
    await gives(cluster, -4000, -4000, 1500, 1500)
    (await cluster.api().post("programs/2/stop")).raise_for_status()
    assert (await cluster.api().get("programs/2/report")).json()["delivered_wh"] is not None
    assert (await cluster.api().get("history")).status_code == 200
    await until(
        lambda: cluster.physics.delivered_w() == pytest.approx(-8000, abs=100) and max(cluster.physics.power_w) < 0
    )


@pytest.mark.parametrize("vtn", [True], indirect=True)
async def test_an_outside_order_and_a_limit_on_the_other_seat_outlast_a_takeover_with_the_server_down(cluster, vtn):
    def publish(kind, power_kw):
        intervals = [{"id": 0, "payloads": [{"type": kind, "values": [power_kw]}]}]
        vtn.publish(kind, intervalPeriod={"start": "0001-01-01T00:00:00Z", "duration": "PT1H"}, intervals=intervals)

    publish("DISPATCH_SETPOINT", -8)
    await gives(cluster, *LEVELLED_W)
    publish("EXPORT_CAPACITY_LIMIT", 1)

    def is_limited():
        physics = cluster.physics
        return physics.delivered_w() == pytest.approx(-8000, abs=100) and physics.power_w[2:].sum() > -4000

    await until(is_limited)
    await cluster.holder(0).context.stored()
    vtn.trouble = lambda path, query: (503, b"down")
    standby = cluster.holder(None)
    cut_from_database(cluster.holder(0))
    await until(lambda: standby.controller.assignment.seat == 0 and standby.controller.cycles > 12)  # a whole lease
    await until(is_limited)
    assert [program.id for program in standby.controller.operator_state.programs()] == [1]
    vtn.events.clear()
    vtn.trouble = lambda path, query: None
    await until(lambda: cluster.physics.units_forced() == 0)
