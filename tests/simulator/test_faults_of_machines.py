"""The campaign's disks, links, rows and second start, and its checks of the grid and the alarms, each made to fail."""

import asyncio
import errno
import math
import os
from collections import Counter
from contextlib import ExitStack

import numpy as np
import pytest
from sqlalchemy.exc import IntegrityError

from tests.support.waiting import until
from wattflock_controller.foundation.embedded_broker import free_port
from wattflock_controller.store import schema
from wattflock_protocols.broker import Broker
from wattflock_simulator.cluster.local_cluster import ManagedProcess
from wattflock_simulator.faults import run as campaign_run
from wattflock_simulator.faults.alarms import AlarmChecks
from wattflock_simulator.faults.disks import MountError, full, own_disk
from wattflock_simulator.faults.findings import Findings
from wattflock_simulator.faults.grid import GridChecks, Transformer
from wattflock_simulator.faults.relay import Relay
from wattflock_simulator.faults.rows import REFUSED, refuse_rows
from wattflock_simulator.faults.schedule import draw_outage
from wattflock_simulator.faults.second_start import start_again
from wattflock_simulator.physics.batteries import Physics
from wattflock_simulator.physics.homes import Home


def checks(findings):
    return [violation.check for violation in findings.violations]


def test_a_full_disk_takes_no_more_until_it_is_freed(tmp_path):
    disk = tmp_path / "a"
    with ExitStack() as stack:
        try:
            stack.enter_context(own_disk(disk))
        except MountError as error:
            pytest.skip(f"a tmpfs cannot be mounted: {error}")
        with full(disk):
            assert (disk / "filler").stat().st_size < 5e6
            with pytest.raises(OSError, match=os.strerror(errno.ENOSPC)):
                (disk / "more").write_bytes(b"x")
        (disk / "more").write_bytes(bytes(6_000_000))
    assert not os.path.ismount(disk)


def test_a_folder_on_a_real_disk_is_never_filled(tmp_path):
    with pytest.raises(MountError, match="not a disk of its own"), full(tmp_path):
        pass
    assert not list(tmp_path.iterdir())


async def test_a_relay_stalls_a_connection_without_loss_and_then_cuts_it():
    async def echo(reader, writer):
        while data := await reader.read(100):
            writer.write(data)
        writer.close()

    counts = Counter()
    relay = Relay(free_port(), counts)
    server = await asyncio.start_server(echo, "127.0.0.1", 0)
    async with server, relay.serving([Broker(*server.sockets[0].getsockname())]):
        reader, writer = await asyncio.open_connection("127.0.0.1", relay.port)
        relay.begin("stall_link")
        writer.write(b"ping")
        await until(lambda: counts["controller_bytes_held"])
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(reader.read(4), 0.1)
        relay.active.clear()
        assert await reader.readexactly(4) == b"ping"
        relay.begin("cut_link")
        assert await reader.read() == b""
        writer.close()


@pytest.mark.parametrize(
    ("script", "found"),
    [
        ("echo a controller is already running; exit 2", []),
        ("echo the port is in use; exit 2", ["second_start"]),
        ("echo already running; exit 1", ["second_start"]),
        ("exec sleep 60", ["second_start"]),
    ],
)
async def test_a_second_start_must_exit_with_2_and_say_why(tmp_path, script, found):
    second = ManagedProcess(["sh", "-c", script], tmp_path / "second.log")
    await start_again(second, findings := Findings(), 0.1 if "sleep" in script else 30)
    assert checks(findings) == found
    assert second.process is None


@pytest.mark.parametrize(
    ("writer_is_blocked", "alarms", "found"),
    [(False, ["rejected_rows"], []), (True, ["rejected_rows"], ["rows"]), (False, ["database"], ["rows"])],
)
async def test_a_refused_row_must_be_shown_and_hold_up_no_other(
    tmp_path, monkeypatch, writer_is_blocked, alarms, found
):
    run = campaign_run.CampaignRun(tmp_path, None, 1, 7)
    engine = run._cluster.engine
    refuse_rows(engine)

    def store(program):
        with engine.begin() as connection:
            connection.execute(schema.programs.insert(), {"id": 1, "program": program, "over_ms": 0})

    async def coordinator(method, route, program=None):
        if route == "status":
            return {"alarms": [{"kind": kind, "cleared_at": None} for kind in alarms]}
        if program["name"] == REFUSED:
            with pytest.raises(IntegrityError):
                store(program)
        elif not writer_is_blocked:
            store(program)
        return None

    monkeypatch.setattr(run._cluster, "call", coordinator)
    monkeypatch.setattr(campaign_run, "_PATIENCE_S", 0)
    await run._check_later_rows()
    engine.dispose()
    assert checks(run.findings) == found


def grid_findings(power_w, for_s, *, rating_w=1e6, max_export_w=1e6, in_reach=True, **home):
    """A home that draws 600 W, with a battery of 5 kW."""
    physics = Physics([Home(lag_s=0.01, **home)], 0)
    physics.forced_until[0] = math.inf
    physics.command_w[0] = power_w
    physics.obey()
    findings = Findings()
    grid = GridChecks(["home"], physics, [Transformer("t", [0], rating_w)], {0: max_export_w}, findings)
    for tenths in range(1, round(10 * for_s)):
        physics.advance(tenths / 10)
        grid.step(0.1, np.array([in_reach]))
    return checks(findings)


@pytest.mark.parametrize(
    ("power_w", "for_s", "conditions", "found"),
    [
        (2400, 4, {"rating_w": 3000}, []),
        (2500, 4, {"rating_w": 3000}, ["rating"]),
        (-3700, 4, {"rating_w": 3000}, ["rating"]),
        (5000, 1.5, {"rating_w": 3000}, []),
        (5000, 4, {"rating_w": 3000, "in_reach": False}, []),
        (-1100, 4, {"max_export_w": 1000, "solar_peak_w": 500}, []),
        (-1300, 4, {"max_export_w": 1000, "solar_peak_w": 500}, ["export"]),
        (-1800, 4, {"max_export_w": 1000, "in_reach": False}, ["export"]),
        (0, 4, {"max_export_w": 1000, "solar_peak_w": 3000}, []),  # the panels alone
        (-3000, 4, {"solar_peak_w": 2000}, []),
        (-3200, 4, {"solar_peak_w": 2000}, ["solar"]),  # more than the AC port of 5 kW
    ],
)
def test_a_rating_an_export_limit_and_lost_solar_are_each_checked(power_w, for_s, conditions, found):
    assert grid_findings(power_w, for_s, **conditions) == found


@pytest.mark.parametrize(
    ("fault", "lasts_s", "fails_s", "alarms", "subjects"),
    [
        ("cut_link", 64, 64, {"broker": (5, 70)}, []),
        ("cut_link", 55, 55, {}, []),
        ("cut_link", 64, 64, {}, ["cut_link", "the fleet"]),
        ("cut_link", 64, 64, {"offline": (5, 70)}, ["cut_link", "the fleet"]),
        ("cut_link", 64, 64, {"broker": (5, 30)}, ["cut_link", "the fleet"]),
        ("cut_link", 64, 64, {"broker": (62, 70)}, ["cut_link", "the fleet"]),
        ("cut_link", 130, 0, {"broker": (5, 70)}, ["cut_link"]),
        ("kill_broker", 64, 0, {}, ["kill_broker"]),
        ("kill_broker", 64, 0, {"redundancy": (20, 70)}, []),
        ("full_disk", 10, 90, {"disk": (2, 16), "offline": (20, 90)}, ["the fleet"]),
        ("full_disk", 10, 90, {"disk": (2, 16), "broker": (20, 90)}, []),
        ("agent_clock", 10, 90, {"offline": (20, 90)}, ["the fleet"]),
    ],
    ids=[
        "named",
        "under a minute",
        "silent",
        "the units are blamed",
        "cleared too soon",
        "raised too late",
        "gone in the second minute",
        "redundancy lost in silence",
        "redundancy lost and named",
        "a broker that never heals, and the units are blamed",
        "a broker that never heals, and is named",
        "no part was broken",
    ],
)
def test_after_a_minute_an_alarm_must_name_the_right_part(fault, lasts_s, fails_s, alarms, subjects):
    watch = AlarmChecks(findings := Findings())
    watch.began(fault, 0)
    for now in range(150):
        if now == lasts_s:
            watch.ended(fault, now)
        if not 0 < now < fails_s:
            watch.done("follow its program", now)
        watch.step([kind for kind, (raised, cleared) in alarms.items() if raised <= now < cleared], now)
    assert [violation.subject for violation in findings.violations] == subjects


def test_ten_seeds_in_a_row_have_ten_outages_of_over_a_minute():
    outages = {draw_outage(seed, clustered=True)[0] for seed in range(7, 17)}
    assert len(outages) == 10
    assert all(outage.for_s > 60 for outage in outages)
