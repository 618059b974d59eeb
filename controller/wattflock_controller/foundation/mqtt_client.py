"""The controller's connection: asyncio carries the bytes, and paho keeps the MQTT session.

aiomqtt costs four times as much a message, and paho's own thread fails past descriptor 1023.
"""

import asyncio
import io
import logging
import math
import secrets
import ssl
import time
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from itertools import cycle
from typing import Any

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode
from paho.mqtt.reasoncodes import ReasonCode

from wattflock_protocols.broker import Backoff, Broker

from .mqtt_packets import publish_packet, split_packets

_log = logging.getLogger(__name__)

_KEEPALIVE_S = 2  # a broker that hangs is given up after twice this
_CONNECT_S = 5.0
_CHUNK_BYTES = 2**16  # then the cycle gets its turn, however much is waiting
_GATHER_S = 0.01


class _Buffers:
    """What paho takes for a socket. On a real one it would make four system calls for each message."""

    def __init__(self, writer: asyncio.StreamWriter) -> None:
        self.incoming = io.BytesIO()
        self._writer = writer
        self._outgoing = bytearray()

    def recv(self, size: int) -> bytes:
        if data := self.incoming.read(size):
            return data
        raise BlockingIOError

    def send(self, data: bytes) -> int:
        if not self._outgoing:
            asyncio.get_running_loop().call_soon(self._flush)
        self._outgoing += data
        if len(self._outgoing) > _CHUNK_BYTES:
            self._flush()
        return len(data)

    def close(self) -> None:
        self._flush()
        self._writer.close()

    def setblocking(self, _blocking: bool) -> None:
        pass

    def _flush(self) -> None:
        if self._outgoing and not self._writer.is_closing():
            self._writer.write(bytes(self._outgoing))
        self._outgoing.clear()


class _Client(Client):
    buffers: _Buffers

    def _create_socket(self) -> Any:
        return self.buffers

    def take(self, packet: bytes) -> None:
        self.buffers.incoming = io.BytesIO(packet)
        while self.socket() and self.buffers.incoming.tell() < len(packet):
            self.loop_read()
        self.loop_write()  # what was sent in answer

    def note_traffic(self) -> None:
        """The answer to a ping may wait behind many messages, which show just as well that the broker lives."""
        self._last_msg_in = time.monotonic()
        self._ping_t = 0


class MqttClient:
    def __init__(self, brokers: Sequence[Broker], tls: ssl.SSLContext | None = None) -> None:
        self.receive: Callable[[str, bytes, bool], None] = lambda *_: None  # the topic, the payload, and if retained
        self.subscribed = asyncio.Event()
        self.problem = "no answer yet"
        self._lost_at = -math.inf
        self.broker = brokers[0]
        self.brokers = brokers
        self._tls = tls
        self._topics = frozenset[str]()
        self._client: _Client | None = None

    @property
    def down_for_s(self) -> float:
        return 0.0 if self.subscribed.is_set() else time.monotonic() - self._lost_at

    def listen_to(self, topics: Collection[str]) -> None:
        """In place of any others."""
        before, self._topics = self._topics, frozenset(topics)
        if self._client and self._client.is_connected():
            if gone := sorted(before - self._topics):
                self._client.unsubscribe(gone)
            self._subscribe(self._client, self._topics - before)

    def publish(self, topic: str, payload: bytes, *, retain: bool = False) -> bool:
        """Send at QoS 0. Nothing is kept for later: by then the next cycle will know better."""
        if self._client is None or not (self.subscribed.is_set() and self._client.socket()):
            return False
        self._client.buffers.send(publish_packet(topic, payload, retain=retain))
        return True

    async def run(self) -> None:
        """Stay connected to one of the brokers until cancelled."""
        backoff = Backoff(first_s=0.2, longest_s=2)  # one client is no stampede, and the whole fleet waits for it
        logged = set[tuple[Broker, str]]()
        for broker in cycle(self.brokers):
            self.broker = broker
            try:
                await self._session(self.broker)
            except Exception as error:  # whatever it is, a new connection is the cure
                self.problem = getattr(error, "strerror", None) or str(error) or "it does not answer"
            if self.subscribed.is_set():
                self._lost_at = time.monotonic()
                self.subscribed.clear()
                backoff.reset()
                logged.clear()
            if (self.broker, self.problem) not in logged:
                _log.warning("%s: %s; trying again", self.broker, self.problem)
                logged.add((self.broker, self.problem))
            await asyncio.sleep(backoff.next_delay_s())

    async def _session(self, broker: Broker) -> None:
        tls = (self._tls or ssl.create_default_context()) if broker.tls else None
        async with asyncio.timeout(_CONNECT_S):
            reader, writer = await asyncio.open_connection(broker.host, broker.port, ssl=tls)
        client = _Client(CallbackAPIVersion.VERSION2, f"controller-{secrets.token_hex(6)}", reconnect_on_failure=False)
        client.buffers = _Buffers(writer)
        if broker.username:
            client.username_pw_set(broker.username, broker.password)
        client.on_connect = self._on_connect
        client.on_subscribe = self._on_subscribe
        self._client, self.problem = client, "the connection was lost"
        client.connect(broker.host, broker.port, _KEEPALIVE_S)
        keeping = asyncio.create_task(_keep_alive(client, writer))
        unread = b""
        try:
            while client.socket() and (data := await reader.read(_CHUNK_BYTES)):
                client.note_traffic()
                unread = split_packets(unread + data, self.receive, client.take)
                await asyncio.sleep(0 if len(data) == _CHUNK_BYTES else _GATHER_S)  # waking costs more than a message
        except asyncio.CancelledError:
            client.disconnect()
            with suppress(OSError):  # what is still queued may be the setpoints that release the fleet
                async with asyncio.timeout(_KEEPALIVE_S):
                    await writer.wait_closed()
            raise
        finally:
            self._client = None
            keeping.cancel()
            writer.transport.abort()

    def _subscribe(self, client: Client, topics: Collection[str]) -> None:
        if topics:
            client.subscribe([(topic, 0) for topic in sorted(topics)])

    def _on_connect(self, client: Client, _data: object, _flags: object, code: ReasonCode, _: object) -> None:
        if code.is_failure:
            self.problem = f"the broker refused the connection ({code})"
        else:
            self._subscribe(client, self._topics)

    def _on_subscribe(self, client: Client, _data: object, _id: int, codes: list[ReasonCode], _: object) -> None:
        if any(code.is_failure for code in codes):
            self.problem = "the broker refused a subscription"
            client.disconnect()
        elif not self.subscribed.is_set():
            _log.info("connected to the broker at %s", self.broker)
            self.subscribed.set()


async def _keep_alive(client: Client, writer: asyncio.StreamWriter) -> None:
    while client.loop_misc() == MQTTErrorCode.MQTT_ERR_SUCCESS:
        await asyncio.sleep(0.2)
    writer.transport.abort()
