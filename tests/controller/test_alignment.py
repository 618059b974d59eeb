"""Delivered power at the instant of each cycle, from reports that were made at other instants."""

import numpy as np
import pytest

from tests.support.application import opened, plan
from tests.support.fleet import Reporting, info, telemetry
from wattflock_controller.accounts.alignment import Alignment
from wattflock_controller.dispatch.target import Target
from wattflock_controller.services.precedence import InForce as InForceProgram
from wattflock_controller.services.programs import Program
from wattflock_controller.store import schema
from wattflock_protocols import InForce
from wattflock_protocols.topics import Address

LEASED = InForce(power_w=0, epoch=1, seq=1, remaining_s=9)


def aligned_w(reports, until=40):
    """`reports` has each one's time of arrival, and its fields. There is a cycle every 2 s."""
    fleet, alignment, delivered_w = Reporting(1), Alignment(), {}
    fleet.describe(0, poll_s=5.0, max_report_s=60.0)
    for now in range(2, until + 30, 2):
        for heard_at, fields in reports:
            if now - 2 < heard_at <= now:
                fleet.report(0, heard_at, setpoint=LEASED, **fields)
        delivered_w[now] = fleet.table.measured_w(now)
        for age_s, power_w in alignment.update(fleet.table, "battery", now, scored=True):
            delivered_w[now - age_s] += power_w
    return delivered_w


def test_a_ramp_that_is_polled_every_five_seconds_is_found_at_each_cycle():
    delivered_w = aligned_w([(at, {"power_w": 100.0 * at}) for at in range(1, 42, 5)])
    assert [delivered_w[now] for now in range(2, 41, 2)] == pytest.approx(np.arange(200, 4001, 200))


def test_a_report_that_stalled_counts_for_the_time_at_which_it_was_made():
    arrivals = {1: 1, 6: 6, 11: 20.5, 16: 20.6, 21: 22.5, 26: 26}
    delivered_w = aligned_w([(heard, {"power_w": 100.0 * at, "clock_s": at}) for at, heard in arrivals.items()])
    assert [delivered_w[now] for now in range(2, 27, 2)] == pytest.approx(np.arange(200, 2601, 200), abs=10)


def test_a_unit_that_reports_slowly_is_taken_to_have_changed_within_its_last_poll():
    delivered_w = aligned_w([(1, {"power_w": 0, "report_s": 60}), (31, {"power_w": 500, "report_s": 60})])
    assert [delivered_w[now] for now in (24, 26, 28, 30, 32)] == pytest.approx([0, 0, 200, 400, 500])


def test_nothing_is_counted_for_a_long_silence():
    delivered_w = aligned_w([(1, {"power_w": 900}), (41, {"power_w": 900})], until=60)
    assert [delivered_w[now] for now in (12, 14, 30, 40, 42)] == [900, 0, 0, 0, 900]


async def test_the_history_that_is_settled_holds_the_aligned_power(tmp_path, monkeypatch):
    home, clock = Address("g", "u"), [1000.0]
    async with opened(tmp_path) as application:
        controller = application.controller
        controller.inbox.take_info(home, info(poll_s=5.0))
        regulation = Program(**plan({"kind": "regulation", "up_w": 1000, "down_w": 1000}), id=1, created_by="me")
        monkeypatch.setattr(controller.operator_state.program_list, "in_force", lambda _: [InForceProgram(regulation)])
        monkeypatch.setattr(controller.runner, "target_of", lambda *_: Target(0.0, assigned_w=1000))
        monkeypatch.setattr(controller.writer, "add_history", (rows := []).append)
        with monkeypatch.context() as patch:
            patch.setattr("time.monotonic", lambda: clock[0])
            patch.setattr("time.time", lambda: clock[0])
            for second in range(40):
                clock[0] = 1000.0 + second
                if second % 5 == 0:
                    report = telemetry(seq=second, power_w=100.0 * second, setpoint=LEASED)
                    controller.inbox.take_telemetry(home, report.encode(), clock[0])
                if second % 2 == 0:
                    controller.cycle(clock[0])
    stored = {row["time_ms"]: row["delivered_w"] for row in rows}
    assert [stored[schema.to_ms(1000 + second)] for second in (0, 2, 4, 6, 8)] == pytest.approx([0, 200, 400, 600, 800])
