"""The agent's MQTT connection. Whatever happens here, the device loop goes on."""

import asyncio
import logging
import random
from collections import deque
from collections.abc import Callable
from contextlib import suppress

import aiomqtt

from wattflock_agent.loop import Agent
from wattflock_agent.storage.journal import JournalError
from wattflock_protocols import Ack, BadMessageError, Info, Telemetry
from wattflock_protocols.broker import KEEPALIVE_S, NO_DELAY, Backoff, Broker

from .broker_access import BrokerAccess
from .mqtt_client import MqttClient

_log = logging.getLogger(__name__)

# A broker may lose its retained messages, or let a new unit in before it has its permissions. Without `info`, no lease
# would ever come. So it is repeated while the controller shows no sign of knowing the unit, ever more rarely.
_REPEAT_INFO_S = (2.0, 60.0)
# Pings would be a third of a UPS's traffic. Its long lease rides out the minutes that it takes to notice a dead broker.
_SLOW_KEEPALIVE_S = 60
_RESEND_ENERGY_S = (8, 16)
_ASK_FOR_NOTICES_S = (10.0, 3600.0)
_PAUSE_S = 0.5  # at most, between one broker and the next
_PATIENCE_S = 3.0  # for the broker's answer. A NATS cluster gives none while it elects a leader


class Uplink:
    def __init__(self, access: BrokerAccess, agent: Agent) -> None:
        self.connected = False
        self.hear_notice: Callable[[bytes], None] = lambda _: None
        self._access = access
        self._address = access.address
        self._agent = agent
        self._outbox: asyncio.Queue[Telemetry] = asyncio.Queue(maxsize=1)
        self._awaited: Ack | None = None
        self._info_sent: Info | None = None
        self._backoff = Backoff()
        self._problems = deque[str](maxlen=10)

    def publish(self, telemetry: Telemetry) -> None:
        """Only the newest report is worth sending."""
        if self._outbox.full():
            self._outbox.get_nowait()
        self._outbox.put_nowait(telemetry)

    def receive(self, kind: str, payload: bytes) -> None:
        if kind == "setpoint":
            self._agent.receive(payload)
            return
        if kind == "notice":
            self.hear_notice(payload)
            return
        with suppress(BadMessageError):
            # Only an answer to what was sent, or a stray ack could throw away intervals that nobody has.
            if Ack.decode(payload) == self._awaited:
                self._agent.journal.confirm(self._awaited)
                self._agent.metered.set()

    async def send(self, client: aiomqtt.Client, kind: str, payload: bytes) -> None:
        await client.publish(self._address.topic(kind), payload, retain=kind == "info")

    async def run(self) -> None:
        """Stay connected until cancelled."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._access.keep_current())
            while True:
                brokers = self._access.brokers
                for broker in random.sample(brokers, len(brokers)):  # so that a fleet spreads over them
                    await self._try(broker)
                    await asyncio.sleep(random.uniform(0, _PAUSE_S) * (len(brokers) > 1))
                await asyncio.sleep(self._backoff.next_delay_s())

    async def _try(self, broker: Broker) -> None:
        try:
            await self._session(broker)
        except* (aiomqtt.MqttError, OSError) as errors:
            if (problem := f"{broker}: {errors.exceptions[0]}") not in self._problems:
                _log.warning("%s: %s; trying again", self._address.unit, problem)
            self._problems.append(problem)
        finally:
            self.connected = False

    async def _session(self, broker: Broker) -> None:
        client = MqttClient(
            broker.host,
            broker.port,
            username=broker.username,
            password=broker.password,
            identifier=self._access.client_id,
            tls_context=self._access.tls if broker.tls else None,
            timeout=_PATIENCE_S,
            keepalive=KEEPALIVE_S if self._agent.info.device_class == "continuous" else _SLOW_KEEPALIVE_S,
            socket_options=[NO_DELAY],
        )
        async with client, asyncio.TaskGroup() as tasks:
            await client.subscribe([(self._address.topic(kind), 0) for kind in ("setpoint", "ack")])
            _log.info("%s: connected to %s", self._address.unit, broker)
            self.connected = True
            await self._send_info(client)
            self._agent.report_next_poll()
            tasks.create_task(self._subscribe_to_notices(client))
            tasks.create_task(self._send_telemetry(client))
            tasks.create_task(self._send_energy(client))
            async for message in client.messages:
                self.receive(message.topic.value.rpartition("/")[2], message.payload)

    async def _subscribe_to_notices(self, client: aiomqtt.Client) -> None:
        """An older fleet's broker refuses this. It is asked again, since the fleet may be upgraded while we stay."""
        backoff = Backoff(*_ASK_FOR_NOTICES_S)
        while (await client.subscribe(self._address.topic("notice")))[0] != 0:
            await asyncio.sleep(backoff.next_delay_s())

    async def _send_info(self, client: aiomqtt.Client) -> None:
        self._info_sent = self._agent.info
        await self.send(client, "info", self._info_sent.encode())

    async def _send_energy(self, client: aiomqtt.Client) -> None:
        while True:
            self._agent.metered.clear()
            with suppress(JournalError):  # which the agent reports
                if batch := self._agent.journal.unconfirmed():
                    self._awaited = Ack(journal_id=batch.journal_id, counter=batch.intervals[-1].counter)
                    await self.send(client, "energy", batch.encode())
            with suppress(TimeoutError):
                async with asyncio.timeout(random.uniform(*_RESEND_ENERGY_S)):
                    await self._agent.metered.wait()

    async def _send_telemetry(self, client: aiomqtt.Client) -> None:
        now = asyncio.get_running_loop().time
        connected_at = known_at = now()
        while True:
            telemetry = await self._outbox.get()
            if self._agent.info is not self._info_sent:  # the device has changed, and may be news to the controller
                await self._send_info(client)
                connected_at = known_at = now()
            elif telemetry.setpoint or telemetry.report_s:
                known_at = now()
            elif now() > known_at + min(max(known_at - connected_at, _REPEAT_INFO_S[0]), _REPEAT_INFO_S[1]):
                await self._send_info(client)
                known_at = now()
            await self.send(client, "telemetry", telemetry.encode())
            if now() > connected_at + 5:  # a broker that drops us at once has not recovered
                self._backoff.reset()
                self._problems.clear()
