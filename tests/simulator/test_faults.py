"""The fault campaign: once for real, once against a broken guard, and each check against a made-up breach."""

import asyncio
import json
import math
import os
import subprocess
from datetime import UTC, datetime
from typing import get_args

import psutil
import pytest

from tests.support import command
from tests.support.needs import missing
from tests.support.waiting import until
from wattflock_agent.safety.guard import Guard
from wattflock_controller.foundation.processes import in_task
from wattflock_protocols import InForce, Interval, Setpoint, Telemetry
from wattflock_simulator.cluster.local_cluster import ManagedProcess
from wattflock_simulator.cluster.postgres import pg_ctl
from wattflock_simulator.faults import campaign
from wattflock_simulator.faults import run as campaign_run
from wattflock_simulator.faults.energy import EnergyRecords
from wattflock_simulator.faults.findings import Findings
from wattflock_simulator.faults.leases import Leases
from wattflock_simulator.faults.limits import LimitChecks
from wattflock_simulator.faults.load import Wave
from wattflock_simulator.faults.proxy import Packet
from wattflock_simulator.faults.schedule import Fault, Kind, draw
from wattflock_simulator.physics.batteries import Physics
from wattflock_simulator.physics.homes import Home


def checks(findings):
    return [violation.check for violation in findings.violations]


@pytest.mark.timeout(300)
def test_the_short_campaign_passes_and_leaves_no_process():
    if not pg_ctl():
        missing("PostgreSQL is not installed")
    mark = f"{os.getpid()}"
    arguments = [*command.WATTFLOCK, "study", "faults", "--units", "7", "--duration", "12", "--json"]
    arguments += ["--no-outage", "--jobs", "2"]
    done = subprocess.run(arguments, capture_output=True, text=True, env=os.environ | {"FAULTS_TEST": mark})
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert (result["runs"], result["violations"]) == (1, 0)
    assert "PostgreSQL" in result["plant"]
    assert result["exercised"]["faults"] == len(draw(1, 12)) - len(result["not_injected"])
    # Not a watchdog's: the one agent that is killed may hold no lease just then.
    for name in (
        "leases_ended_by_guard",
        "packets_delayed",
        "intervals_stored",
        "second_starts",
        "rows_refused",
        "rating_bound",
    ):
        assert result["exercised"][name] > 0, name
    assert not [p for p in psutil.process_iter(["environ"]) if (p.info["environ"] or {}).get("FAULTS_TEST") == mark]


async def test_it_fails_without_the_guard_s_lease_check_and_cleans_up_when_stopped(monkeypatch):
    """On SQLite, as after a plain install. It is stopped at the violation, with its controller frozen."""
    decision, campaign_runs, said = Guard._decision, [], []

    def without_the_check(guard, now):
        lease = guard._newest
        guard._newest = lease and lease._replace(until=math.inf)
        try:
            decided = decision(guard, now)
        finally:
            guard._newest = lease
        return (
            type(decided)(decided.power_w, lease.until, decided.reserve_soc) if hasattr(decided, "until") else decided
        )

    def noted(*arguments):
        campaign_runs.append(campaign_run.CampaignRun(*arguments))
        return campaign_runs[0]

    monkeypatch.setattr(Guard, "_decision", without_the_check)
    monkeypatch.setattr(campaign, "pg_ctl", lambda: None)
    monkeypatch.setattr(campaign, "CampaignRun", noted)
    monkeypatch.setattr(campaign, "draw", lambda *_: [Fault(0, "kill_database", 1), Fault(0, "freeze_controller", 60)])
    before = set(psutil.Process().children())
    running = asyncio.create_task(campaign.Campaign(range(1), 7, 12, outage=False).run(said.append))
    try:
        await until(lambda: running.done() or (campaign_runs and campaign_runs[0].findings.violations), 100)
        ours = set(psutil.Process().children()) - before
        assert psutil.STATUS_STOPPED in [process.status() for process in ours]
    finally:
        running.cancel()
        await asyncio.wait([running])
    assert running.cancelled()
    assert set(checks(campaign_runs[0].findings)) == {"lease"}
    assert "SQLite" in said[0]
    assert not any(process.is_running() for process in ours)


@pytest.mark.parametrize("duration_s", [12, 20, 65])
def test_a_seed_always_draws_the_same_schedule_with_every_fault(duration_s):
    for seed in range(20):
        schedule = draw(seed, duration_s)
        assert schedule == draw(seed, duration_s) != draw(seed + 1, duration_s)
        assert {fault.kind for fault in schedule} == set(get_args(Kind)) - {"cut_homes"}
        assert all(0 <= fault.at_s <= duration_s + 0.01 - fault.for_s for fault in schedule)
        assert any(a.at_s < b.at_s < a.at_s + a.for_s for a in schedule for b in schedule if a.kind != "lower_epoch")
        for clock in ("agent_clock", "controller_clock"):
            assert {fault.hours > 0 for fault in schedule if fault.kind == clock} == {True, False}


async def test_packets_are_found_in_a_stream():
    # 321 is the standard's own example of a length in two bytes.
    publish, ping, reader = b"\x30\xc1\x02\x00\x05a/ack" + bytes(314), b"\xc0\x00", asyncio.StreamReader()
    reader.feed_data(publish + ping)
    first, second = await Packet.read(reader), await Packet.read(reader)
    assert (first.kind, first.payload, first.encode()) == ("ack", bytes(314), publish)
    assert (second.kind, second.encode()) == (None, ping)


def report(seq, epoch=None):
    in_force = epoch and InForce(power_w=1, epoch=epoch, seq=1, remaining_s=0)
    nothing = {"soc": None, "power_w": None, "available_charge_w": 0, "available_discharge_w": 0}
    return Telemetry(boot_id="b", seq=seq, setpoint=in_force, **nothing)


def setpoint(answers, epoch=5):
    return Setpoint(power_w=1, ttl_s=10, epoch=epoch, seq=1, boot_id="b", answers=answers)


@pytest.mark.parametrize(
    ("delivered_at", "forced_until", "agent_alive", "found"),
    [
        (0, 10.8, True, []),
        (0, 11.3, True, ["lease"]),
        (8, 11.3, True, ["lease"]),  # a lease runs from the report, not from its own arrival
        (9, 11.3, True, []),  # the agent first reads back its write to flash
        (9, 11.8, True, ["lease"]),
        (0, 11.8, False, []),
        (0, 12.3, False, ["lease"]),
    ],
)
def test_a_device_may_be_forced_only_until_its_lease_ends(delivered_at, forced_until, agent_alive, found):
    leases = Leases("home", Home(), findings := Findings())
    leases.reported(report(1), 0)
    leases.delivered(setpoint(1), delivered_at)
    for tenths in range(10 * delivered_at, 200):
        leases.step(tenths / 10, 0.1, forced=tenths / 10 < forced_until, agent_alive=agent_alive)
    assert checks(findings) == found


@pytest.mark.parametrize(("epoch", "at", "found"), [(4, 2, ["epoch"]), (6, 2, []), (4, 11, [])])
def test_a_lower_epoch_must_wait_for_the_lease(epoch, at, found):
    leases = Leases("home", Home(), findings := Findings())
    leases.reported(report(1), 0)
    leases.delivered(setpoint(1), 0)
    leases.reported(report(2, 5), 1)
    leases.delivered(setpoint(2, epoch), at)
    leases.reported(report(3, epoch), at)
    assert checks(findings) == found


def driven(power_w, **home):
    physics = Physics([Home(**home)], 0)
    physics.forced_until[0], physics.command_w[0] = math.inf, power_w
    physics.obey()
    return physics


@pytest.mark.parametrize(
    ("power_w", "soc", "found"),
    [(-5000, 0.5, []), (-5000, 0.201, ["limit"]), (5000, 0.9499, ["limit"]), (5200, 0.5, ["limit"])],
)
def test_a_reserve_a_ceiling_and_a_rating_are_each_checked(power_w, soc, found):
    physics = driven(power_w, soc=soc)
    physics.advance(20)
    LimitChecks(["home"], physics, findings := Findings()).step()
    assert checks(findings) == found


@pytest.mark.parametrize(
    ("metered_wh", "to_database", "found"),
    [
        (100, lambda entry: [entry], []),
        (100, lambda entry: [], ["energy"]),
        (100, lambda entry: [entry, entry], ["energy"]),
        (100, lambda entry: [entry, entry._replace(counter=2)], ["energy"]),
        (100, lambda entry: [entry._replace(charged_wh=100.001)], ["energy"]),
        (110, lambda entry: [entry], ["energy"]),
        (90, lambda entry: [entry], ["energy"]),
    ],
    ids=["right", "lost", "doubled", "doubled under another number", "changed", "meter high", "meter low"],
)
def test_energy_is_stored_once_and_agrees_with_the_physics(metered_wh, to_database, found):
    physics = driven(3600)  # for 100 s, which is 100 Wh
    records = EnergyRecords(["home"], physics, findings := Findings())
    records.booted(0)
    for second in range(1, 101):
        physics.advance(second)
        records.step()
    zeros = dict.fromkeys(("discharged_wh", "leased_charged_wh", "leased_discharged_wh"), 0)
    when = {"start": datetime.fromtimestamp(0, UTC), "duration_s": 100, "clock_trusted": True}
    records.metered(0, "j", Interval(counter=1, charged_wh=metered_wh, soc=None, **zeros, **when))
    records.audit(records.entries, to_database(records.entries[0]))
    assert checks(findings) == found


@pytest.mark.parametrize(
    ("low_w", "high_w", "tracks"), [(-900, 1000, True), (1000, 1000, False), (-450, 500, False), (1000, -900, False)]
)
def test_only_a_fleet_that_follows_both_ways_tracks(low_w, high_w, tracks):
    wave = Wave(1000, 0)
    assert any(wave.followed(high_w if tenths // 40 % 2 else low_w, tenths / 10) for tenths in range(400)) == tracks


@pytest.mark.parametrize(("last_words", "found"), [("cannot open the database", []), ("Server is ready", ["crash"])])
async def test_only_a_process_that_had_started_can_crash(tmp_path, last_words, found):
    run = campaign_run.CampaignRun(tmp_path, None, 1, 7)
    broker = run._cluster.machines[0].broker = ManagedProcess(["echo", last_words], tmp_path / "nats.log")
    broker.start()
    async with in_task(run._supervise()):
        await until(lambda: run.findings.counts["restarts"])
    broker.kill()
    run._cluster.engine.dispose()
    assert checks(run.findings) == found
