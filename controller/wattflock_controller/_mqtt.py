"""The controller's connection: paho, driven by the asyncio loop.

aiomqtt costs four times as much a message, and paho's own thread fails past descriptor 1023.
"""

import asyncio
import logging
import secrets
from collections.abc import Callable, Sequence
from typing import Any

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode
from paho.mqtt.reasoncodes import ReasonCode

from wattflock_protocols._link import KEEPALIVE_S, NO_DELAY, Backoff, Broker

_log = logging.getLogger(__name__)


class Link:
    def __init__(self, broker: Broker, topics: Sequence[str], receive: Callable[[MQTTMessage], None]) -> None:
        self.subscribed = asyncio.Event()
        self.problem = "no answer yet"
        self._broker = broker
        self._topics = topics
        self._receive = receive
        self._client: Client | None = None

    async def run(self) -> None:
        """Stay connected until cancelled."""
        backoff = Backoff(longest_s=2)  # one client is no stampede, and the whole fleet waits for it
        logged = None
        while True:
            try:
                await self._session()
            except OSError as error:
                self.problem = error.strerror or str(error)
            if self.subscribed.is_set():
                self.subscribed.clear()
                backoff.reset()
                logged = None
            if self.problem != logged:
                _log.warning("%s: %s; trying again", self._broker, self.problem)
                logged = self.problem
            await asyncio.sleep(backoff.next_delay_s())

    def publish(self, topic: str, payload: bytes, *, retain: bool = False) -> bool:
        """Send at QoS 0. Nothing is kept for later: by then the next cycle will know better."""
        if self._client is None or not self.subscribed.is_set():
            return False
        return self._client.publish(topic, payload, retain=retain).rc == MQTTErrorCode.MQTT_ERR_SUCCESS

    async def _session(self) -> None:
        loop = asyncio.get_running_loop()
        client = Client(CallbackAPIVersion.VERSION2, f"controller-{secrets.token_hex(6)}", reconnect_on_failure=False)
        if self._broker.username:
            client.username_pw_set(self._broker.username, self._broker.password)
        client.on_connect = self._on_connect
        client.on_subscribe = self._on_subscribe
        client.on_message = lambda _client, _data, message: self._receive(message)
        await asyncio.to_thread(client.connect, self._broker.host, self._broker.port, KEEPALIVE_S)
        sock: Any = client.socket()
        sock.setsockopt(*NO_DELAY)
        closed = asyncio.Event()

        def forget(*_: object) -> None:
            if not closed.is_set():
                loop.remove_reader(sock)
                loop.remove_writer(sock)
                closed.set()

        def flushed(*_: object) -> None:
            loop.remove_writer(sock)

        client.on_socket_close = forget
        client.on_socket_register_write = lambda *_: loop.add_writer(sock, client.loop_write)
        client.on_socket_unregister_write = flushed
        loop.add_reader(sock, client.loop_read)
        self._client, self.problem = client, "the connection was lost"
        try:
            while not closed.is_set():
                client.loop_misc()
                await asyncio.sleep(0.2)
        finally:
            self._client = None
            if not closed.is_set():
                client.disconnect()
                client.loop_write()  # what is still queued may be the setpoints that release the fleet
            forget()
            sock.close()

    def _on_connect(self, client: Client, _data: object, _flags: object, code: ReasonCode, _: object) -> None:
        if code.is_failure:
            self.problem = f"the broker refused the connection ({code})"
        else:
            client.subscribe([(topic, 0) for topic in self._topics])

    def _on_subscribe(self, client: Client, _data: object, _id: int, codes: list[ReasonCode], _: object) -> None:
        if any(code.is_failure for code in codes):
            self.problem = "the broker refused a subscription"
            client.disconnect()
        else:
            _log.info("connected to the broker at %s", self._broker)
            self.subscribed.set()
