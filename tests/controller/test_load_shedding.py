"""Timetables, stages and learnt hours in a whole controller, over real HTTP and through a restart."""

import time
from contextlib import asynccontextmanager
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from tests.support.application import client, fixed, opened, plan, token_for
from tests.support.fleet import AtOnce, info, telemetry
from wattflock_controller.grid.baseline_profile import Baselines
from wattflock_controller.runtime.learning import Learning
from wattflock_controller.store import schema
from wattflock_protocols.topics import Address

UNITS = [Address("a", "1"), Address("a", "2"), Address("a", "3"), Address("b", "1")]


@asynccontextmanager
async def room(folder, token, units=UNITS):
    async with opened(folder) as application, client(application.url, token) as api:
        controller = application.controller
        controller.runner.workers = AtOnce()
        for address in units:
            controller.inbox.take_info(address, info())
        report(controller)
        yield application, api


def report(controller, cut=(), load_w=lambda address: None):
    for address in UNITS:
        message = telemetry(
            seq=time.monotonic_ns() // 1000 % 2**31, grid_present=address not in cut, load_w=load_w(address)
        )
        controller.inbox.take_telemetry(address, message.encode(), time.monotonic())
    controller.observe()


def reserves(controller):
    report(controller)
    return {unit.address.group: round(controller.table.reserve_soc[unit.row], 2) for unit in controller.inbox.units}


def hours_from_now(first_h, last_h):
    return ",".join(f"{datetime.now(UTC) + timedelta(hours=hours):%H:%M}" for hours in (first_h, last_h))


async def test_a_table_of_stages_is_previewed_saved_staged_kept_and_deleted(tmp_path):
    token, table = token_for(tmp_path), f"start,end,stage\n{hours_from_now(0.4, 2)},3"
    viewers_token = token_for(tmp_path, "viewer")
    options = {"area": "coct", "soc": 0.9}
    async with room(tmp_path, token) as (application, api):
        controller = application.controller
        previewed = (await api.post("timetables/a/preview", content=table, params=options)).json()
        assert (previewed["stage"], previewed["next"], previewed["warning"][:8]) == (None, [], "No stage")
        assert (await api.get("load-shedding")).json()["timetables"] == []
        assert (await api.put("timetables/nobody", content=table)).status_code == 409
        assert (await api.put("timetables/a", content=table, params=options)).status_code == 200
        refused = await api.put("timetables/a", content="start,end\nnoon,13:00")
        assert (refused.status_code, "The file, line 2" in refused.text) == (422, True)
        async with client(application.url, viewers_token) as viewer:
            assert (await viewer.put("timetables/a", content=table)).status_code == 403

        span = "start: 2020-01-01T00:00, finsh: 2999-01-01T00:00"
        stages = f"changes: [{{stage: 6, {span}, exclude: coct}}, {{stage: 2, {span}, include: coct}}]"
        assert (await api.put("stages", content=stages)).json()["timetables"][0]["stage"] == 2
        assert reserves(controller) == {"a": 0, "b": 0}
        assert (await api.post("stages", json={"stage": 4, "area": "cotc"})).status_code == 409
        assert (await api.post("stages", json={"stage": 4})).json()["timetables"][0]["stage"] == 4
        assert reserves(controller) == {"a": 0.91, "b": 0}

        in_the_slot = plan(fixed(-6000), after_s=3600)
        assert "an expected outage leaves can give 5.0 kW" in (await api.post("programs", json=in_the_slot)).text
        estimate = (await api.post("programs/preview", json=in_the_slot)).json()
        assert (estimate["outages"], estimate["power_w"][0]) == (1, pytest.approx(-5000))

    async with room(tmp_path, token) as (application, api):
        assert reserves(application.controller) == {"a": 0.91, "b": 0}
        coming = (await api.get("outages/coming")).json()
        assert len(coming) >= 7
        assert {(outage["group"], outage["source"]) for outage in coming} == {("a", "timetable")}
        assert (await api.get("outages")).json() == {}
        assert [(await api.delete("timetables/a")).status_code for _ in range(2)] == [204, 404]
        assert reserves(application.controller) == {"a": 0, "b": 0}
    async with room(tmp_path, token) as (application, api):
        assert application.controller.operator_state.outages == ()


async def test_usual_hours_are_learnt_from_reports_kept_and_turned_off(tmp_path):
    token, quarter_s = token_for(tmp_path), time.time() // 900 * 900
    async with room(tmp_path, token) as (application, api):
        learning = Learning(application.controller, application.context.engine)
        for days_ago in (3, 2, 1):
            for quarter, cut in enumerate([UNITS[:2], UNITS[:2], UNITS[:1]]):  # one home of three is not its group
                report(application.controller, cut)
                learning.look(quarter_s - 86_400 * days_ago + 900 * quarter, 900)
            assert bool(application.controller.operator_state.outages) == (days_ago == 1)

    async with room(tmp_path, token) as (application, api):
        hours = "-".join(time.strftime("%H:%M", time.gmtime(at_s)) for at_s in (quarter_s, quarter_s + 1800))
        learnt = {"group": "a", "hours": [hours], "days_cut": 3, "days_watched": 3, "enabled": True, "in_use": True}
        assert (await api.get("load-shedding")).json()["learnt"] == [learnt]
        assert {outage["source"] for outage in (await api.get("outages/coming")).json()} == {"learnt"}
        for group in ("a", None):
            for enabled in (False, True):
                await api.put("load-shedding/learning", json={"group": group, "enabled": enabled})
                assert reserves(application.controller) == {"a": int(enabled), "b": 0}
        await api.put("timetables/a", content=f"start,end\n{hours_from_now(12, 13)}")
        assert reserves(application.controller) == {"a": 0, "b": 0}


async def test_each_home_s_load_forecast_and_the_baselines_survive_a_restart(tmp_path, caplog):
    token, earlier_s = token_for(tmp_path), time.time() - 5 * 3600
    loads_w = dict(zip(UNITS, (100, 200, 300, 400), strict=True))
    async with room(tmp_path, token) as (application, _):
        controller, grid = application.controller, application.controller.runner.grid
        report(controller, load_w=loads_w.get)
        grid.profiles.learn(controller.table, time.monotonic(), earlier_s, 60)
        grid.baselines.learn(controller.table, time.monotonic(), earlier_s)
        newer = {"kind": "loads", "name": "c", "format": 2, "saved_ms": schema.to_ms(time.time()), "arrays": b""}
        controller.writer.put(schema.learnt, newer)

    async with room(tmp_path, token, UNITS[::-1]) as (application, _):
        controller, grid = application.controller, application.controller.runner.grid
        forecast_w = grid.profiles.hourly_w(controller.table)[:, int(earlier_s // 3600 % 24)]
        assert {unit.address: forecast_w[unit.row] for unit in controller.inbox.units} == pytest.approx(loads_w)
        present = Baselines.of(controller.table, controller.table.continuous)
        tomorrow = grid.baselines.range(np.array([time.time(), earlier_s + 86_400]), present)
        assert tomorrow.least.imported_w[1] == pytest.approx(1000 / 40_000)
    assert "the loads of c must be learnt again" in caplog.text
