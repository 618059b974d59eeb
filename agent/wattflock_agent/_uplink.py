"""The agent's MQTT connection. Whatever happens here, the device loop goes on."""

import asyncio
import logging

import aiomqtt

from wattflock_protocols import Telemetry
from wattflock_protocols._link import KEEPALIVE_S, NO_DELAY, Backoff, Broker
from wattflock_protocols._topics import Address

from ._agent import Agent

_log = logging.getLogger(__name__)

# A broker may lose its retained messages, or drop some of a burst. Without `info`, no lease would ever come.
_REPEAT_INFO_S = 60.0


class Uplink:
    def __init__(self, broker: Broker, address: Address, agent: Agent) -> None:
        self._broker = broker
        self._address = address
        self._agent = agent
        self._outbox: asyncio.Queue[Telemetry] = asyncio.Queue(maxsize=1)
        self._backoff = Backoff()
        self._problem: str | None = None

    def publish(self, telemetry: Telemetry) -> None:
        """Only the newest report is worth sending."""
        if self._outbox.full():
            self._outbox.get_nowait()
        self._outbox.put_nowait(telemetry)

    def receive(self, payload: bytes) -> None:
        self._agent.receive(payload)

    async def run(self) -> None:
        """Stay connected until cancelled."""
        while True:
            try:
                await self._session()
            except* aiomqtt.MqttError as errors:
                if (problem := str(errors.exceptions[0])) != self._problem:
                    _log.warning("%s: %s: %s; trying again", self._address.unit, self._broker, problem)
                self._problem = problem
            await asyncio.sleep(self._backoff.next_delay_s())

    async def _session(self) -> None:
        client = aiomqtt.Client(
            self._broker.host,
            self._broker.port,
            username=self._broker.username,
            password=self._broker.password,
            identifier=f"{self._address.group}:{self._address.unit}",
            keepalive=KEEPALIVE_S,
            socket_options=[NO_DELAY],
        )
        async with client, asyncio.TaskGroup() as tasks:
            await client.subscribe(self._address.topic("setpoint"))
            _log.info("%s: connected to %s", self._address.unit, self._broker)
            tasks.create_task(self._send(client))
            async for message in client.messages:
                self.receive(message.payload)

    async def _send(self, client: aiomqtt.Client) -> None:
        now = asyncio.get_running_loop().time
        await client.publish(self._address.topic("info"), self._agent.info.encode(), retain=True)
        connected_at = known_at = now()
        while True:
            telemetry = await self._outbox.get()
            if telemetry.setpoint:
                known_at = now()
            elif now() > known_at + _REPEAT_INFO_S:
                await client.publish(self._address.topic("info"), self._agent.info.encode(), retain=True)
                known_at = now()
            await client.publish(self._address.topic("telemetry"), telemetry.encode())
            if now() > connected_at + 5:  # a broker that drops us at once has not recovered
                self._backoff.reset()
                self._problem = None
