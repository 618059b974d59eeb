"""A fault in a service's code releases the fleet and raises an alarm, and the controller goes on."""

import math

import numpy as np
import pytest
from pydantic import BaseModel

from tests.support.application import client, cycling, fixed, plan, token_for
from tests.support.fleet import Reporting
from tests.support.waiting import until
from wattflock_controller.cluster.messages import Report
from wattflock_controller.dispatch.target import Parts, Target
from wattflock_controller.feeds.catalog import SeriesCatalog
from wattflock_controller.services.kinds import fixed as fixed_kind
from wattflock_controller.services.programs import Plan, Program
from wattflock_controller.services.runner import Runner, SignalSettings
from wattflock_controller.services.sites import Sites
from wattflock_simulator.fleet.live import SimulatedFleet
from wattflock_simulator.physics.homes import Home


def divide_by_zero(*_):
    return 1 / 0


@pytest.fixture
def run():
    fleet, runner = Reporting(1), Runner(SignalSettings(), SeriesCatalog({}, {}), None, Sites())

    asked = plan(fixed(-700), name="Evening")

    def run(now, program_id=1):
        program = Program(**asked, id=program_id, created_by="me")
        fleet.report(0, now)
        return runner.target(program, fleet.table, now, program.start.timestamp()).power_w, runner.failure

    return run


@pytest.mark.parametrize(
    ("owner", "method", "broken", "cause"),
    [
        (fixed_kind.FixedService, "start", divide_by_zero, "ZeroDivisionError"),
        (fixed_kind._Fixed, "target", divide_by_zero, "ZeroDivisionError"),
        (fixed_kind._Fixed, "status", divide_by_zero, "ZeroDivisionError"),
        (fixed_kind._Fixed, "target", lambda *_: None, "AttributeError"),
        (fixed_kind._Fixed, "target", lambda *_: Target(math.nan), "not a finite number"),
        (fixed_kind._Fixed, "target", lambda *_: Target(1, parts=Parts(np.array([3]), np.ones(1))), "each unit a part"),
    ],
)
def test_any_fault_of_a_service_gives_no_target_and_names_its_cause(run, monkeypatch, owner, method, broken, cause):
    monkeypatch.setattr(owner, method, broken)
    power_w, failure = run(0)
    assert power_w is None
    assert "Evening" in failure
    assert cause in failure


def test_a_failed_service_is_tried_again_ever_more_rarely_and_another_program_at_once(run, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(fixed_kind._Fixed, "target", divide_by_zero)
        assert [run(now)[0] for now in (0, 60)] == [None, None]
    assert run(179)[0] is None
    assert run(180) == (-700, None)
    with monkeypatch.context() as patch:
        patch.setattr(fixed_kind._Fixed, "target", divide_by_zero)
        assert run(182)[0] is None
    assert run(184, program_id=2) == (-700, None)


async def test_the_fleet_is_released_and_the_control_room_stays_up_through_a_restart(tmp_path, monkeypatch):
    token, simulated = token_for(tmp_path), SimulatedFleet([Home(lag_s=0.05)] * 2)
    settings = {"cycle_s": 0.2, "lease_s": 60}  # so that only a release can free the units in time
    async with (
        cycling(tmp_path, dispatch=settings) as application,
        simulated.running(application.broker, range(2), 0.2),
    ):
        application.controller.operator_state.add_program(Plan.model_validate(plan(fixed(-2000))), "test", None)
        await until(lambda: simulated.physics.units_forced() == 2)
        monkeypatch.setattr(fixed_kind._Fixed, "target", divide_by_zero)
        monkeypatch.setattr(fixed_kind.FixedService, "describe", divide_by_zero)
        await until(lambda: simulated.physics.units_forced() == 0, timeout_s=30)

    async with cycling(tmp_path, dispatch=settings) as application, client(application.url, token) as api:
        await until(lambda: application.controller.cycles > 3)
        status = (await api.get("status")).json()
    (alarm,) = [alarm for alarm in status["alarms"] if alarm["kind"] == "program_failed"]
    assert (status["target_w"], alarm["cleared_at"]) == (None, None)
    assert "division by zero" in alarm["message"]


async def test_a_newer_alarm_does_not_spoil_the_report_for_an_older_controller(tmp_path):
    class Peers:
        name = url = "a"

        def send(self, report):
            self.text = report.model_dump_json()

    class ReleasedReport(BaseModel):
        conditions: list[tuple[str, str, str]]

    async with cycling(tmp_path) as application:
        application.controller._report(peers := Peers(), {("program_failed", ""): "x", ("broker", ""): "y"})
    assert ReleasedReport.model_validate_json(peers.text).conditions == [("broker", "", "y")]
    assert Report.model_validate_json(peers.text).all_conditions() == [("broker", "", "y"), ("program_failed", "", "x")]
    from_the_future = Report.model_validate_json(peers.text.replace("program_failed", "meteor"))
    assert from_the_future.all_conditions()[1] == ("controller", "", "x")
