"""Which acks make the agent drop metered intervals from its journal."""

import asyncio
from contextlib import asynccontextmanager
from datetime import UTC, datetime

import aiomqtt

from tests.support.application import in_background
from tests.support.household import Household
from wattflock_agent.network.broker_access import BrokerAccess
from wattflock_agent.network.uplink import Uplink
from wattflock_protocols import Ack, Interval, Metered


def interval(counter):
    energy = {"charged_wh": 0, "discharged_wh": 50, "leased_charged_wh": 0, "leased_discharged_wh": 50}
    start = datetime(2026, 3, 1, 0, 5 * counter, tzinfo=UTC)
    return Interval(counter=counter, start=start, duration_s=300, clock_trusted=True, **energy)


def waiting(journal):
    batch = journal.unconfirmed()
    return [interval.counter for interval in batch.intervals] if batch else []


@asynccontextmanager
async def having_sent_two_intervals(broker):
    """An agent's uplink and journal, once intervals 1 and 2 of the series "boot" have reached the broker."""
    home = await Household("sunspec").start()
    for counter in (1, 2):
        home.journal.add_interval("boot", interval(counter))
    access = BrokerAccess(home.config)
    access.brokers = [broker]
    uplink = Uplink(access, home.agent)
    async with aiomqtt.Client(broker.host, broker.port) as controller:
        await controller.subscribe(access.address.topic("energy"))
        async with in_background(uplink.run()):
            message = await asyncio.wait_for(anext(controller.messages), 30)
            assert [sent.counter for sent in Metered.decode(message.payload).intervals] == [1, 2]
            yield uplink, home.journal
    await home.stop()


async def test_an_ack_for_intervals_that_were_not_sent_deletes_nothing(broker):
    async with having_sent_two_intervals(broker.address) as (uplink, journal):
        journal.add_interval("boot", interval(3))
        for stray in (Ack(journal_id="boot", counter=3), Ack(journal_id="another boot", counter=2)):
            uplink.receive("ack", stray.encode())
            assert waiting(journal) == [1, 2, 3]

        uplink.receive("ack", Ack(journal_id="boot", counter=2).encode())
        assert waiting(journal) == [3]
