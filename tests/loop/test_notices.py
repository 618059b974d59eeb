"""Notices reach a real agent through a broker that enforces each unit's permissions."""

import asyncio
from datetime import UTC, datetime, timedelta

import pytest

from tests.support.application import fixed, in_background, plan
from tests.support.prices import prices_from
from tests.support.secured import Fleet
from tests.support.waiting import eventually, until
from wattflock_agent.household import local_socket
from wattflock_agent.service import run_agent
from wattflock_controller.accounts.settlement import Terms
from wattflock_controller.identity.members import Enrolment
from wattflock_controller.services.programs import Plan
from wattflock_controller.store import schema
from wattflock_controller.store.settlements import settle_stored
from wattflock_simulator.devices import DEVICES
from wattflock_simulator.devices.serving import serve
from wattflock_simulator.fleet.household import agent_config
from wattflock_simulator.physics.homes import Home

DAY = datetime(2026, 3, 1, tzinfo=UTC)


def settle_a_sale(engine, unit):
    """0.5 kWh at 1,000 for each MWh earns 0.50, and the owner's share is half."""
    row = {"unit": unit, "journal_id": "j", "counter": 1, "start_ms": schema.to_ms(DAY.timestamp()), "duration_s": 600}
    row |= {"leased_charged_wh": 0, "leased_discharged_wh": 500, "charged_wh": 0, "discharged_wh": 500}
    with engine.begin() as connection:
        connection.execute(schema.intervals.insert(), row | {"clock_trusted": True, "received_ms": 0, "soc": 0.5})
    settle_stored(
        engine, Terms(DAY, DAY + timedelta(days=1), 0.5, energy_prices=prices_from(DAY, 3600, [1000])), "test"
    )


@pytest.mark.parametrize("broker", ["nats", "mosquitto"])
async def test_an_agent_gets_its_notices_once_an_older_fleet_s_permissions_follow(broker, tmp_path, monkeypatch):
    monkeypatch.setattr("wattflock_agent.network.uplink._ASK_FOR_NOTICES_S", (0.1, 0.2))
    monkeypatch.setattr("wattflock_controller.runtime.notices._REPEAT_S", (0.2, 0.4))
    topics = Enrolment.topics
    device = DEVICES["sunspec"].alone(Home())

    async def status():
        return await asyncio.to_thread(local_socket.ask, tmp_path / "journal.sock", {})

    async with Fleet(tmp_path, broker, dispatch={"cycle_s": 0.2}).running() as fleet, serve(device) as address:
        with monkeypatch.context() as older:
            older.setattr(Enrolment, "topics", lambda member: (topics(member)[0], topics(member)[1][:2]))
            identity = await fleet.join("street/home")
            config = agent_config(device.home, "", "", identity.path, address, 0.1)
            async with in_background(run_agent(config.model_copy(update={"journal": tmp_path / "journal.db"}))):
                state = fleet.controller.operator_state
                state.add_program(Plan(**plan(fixed(-500), name="ours")), "test", None)
                state.add_program(Plan(**plan(fixed(-500), 900, name="theirs"), groups=["other"]), "test", None)
                await until(lambda: device.forced)
                assert (await status())["events"] is None

                older.undo()
                fleet.certificates._written = None  # as in the upgraded controller's first moment
                fleet.certificates.sync()

                async def is_told():
                    assert [event["name"] for event in (await status())["events"] or ()] == ["ours"]

                await eventually(is_told)
                if broker == "nats":
                    return
                await asyncio.to_thread(settle_a_sale, fleet.engine, "street/home")

                async def is_paid():
                    assert [statement["pay_cents"] for statement in (await status())["statements"]] == [25]

                await eventually(is_paid)
