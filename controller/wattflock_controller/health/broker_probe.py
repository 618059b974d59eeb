"""Fresh connections to a broker, as a unit would make them. A broker can keep its old clients and refuse all new ones.

These block. They speak MQTT themselves, because a client library would hide a refusal by trying again.
"""

import secrets
import socket
import ssl
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import BinaryIO

from wattflock_controller.foundation.mqtt_packets import connect_packet, publish_packet, subscribe_packet
from wattflock_protocols.broker import Broker

PATIENCE_S = 8.0  # NATS takes 5 s to give up on a client whose session it cannot store
_ECHO_S = 1.0
_DISCONNECT = b"\xe0\x00"
_REFUSALS = {3: "it says that it is unavailable", 4: "it refuses the password", 5: "it says that we are not authorised"}


def refusal(broker: Broker, tls: ssl.SSLContext | None) -> str | None:
    """Why a new client cannot connect, if it cannot."""
    try:
        with _connected(broker, tls):
            return None
    except OSError as error:
        return _reason(error)


def unloaded(broker: Broker, tls: ssl.SSLContext, topic: str, certificate: bytes) -> str | None:
    """Why it seems not to have its newest files. Only the newest permissions allow `topic`. `certificate` is in DER."""
    try:
        with _connected(broker, tls) as (connection, answers):
            assert isinstance(connection, ssl.SSLSocket)
            if connection.getpeercert(binary_form=True) != certificate:
                return "it still shows an earlier certificate"
            connection.sendall(subscribe_packet(topic))
            answers.read(5)
            connection.sendall(echo := publish_packet(topic, repr(time.time()).encode()))
            connection.settimeout(_ECHO_S)
            with suppress(TimeoutError):
                if answers.read(1) == echo[:1]:
                    return None
            return "it still has earlier permissions"
    except OSError as error:
        return _reason(error)


@contextmanager
def _connected(broker: Broker, tls: ssl.SSLContext | None) -> Iterator[tuple[socket.socket, BinaryIO]]:
    with ExitStack() as stack:
        connection = stack.enter_context(socket.create_connection((broker.host, broker.port), PATIENCE_S))
        if broker.tls:
            context = tls or ssl.create_default_context()
            connection = stack.enter_context(context.wrap_socket(connection, server_hostname=broker.host))
        answers = stack.enter_context(connection.makefile("rb"))
        connection.sendall(connect_packet(f"controller-{secrets.token_hex(6)}", broker.username, broker.password))
        if len(answer := answers.read(4)) < 4:
            raise ConnectionError("it closes the connection")
        if answer != b"\x20\x02\x00\x00":
            raise ConnectionError(_REFUSALS.get(answer[3], f"it refuses with the code {answer[3]}"))
        yield connection, answers
        with suppress(OSError):
            connection.sendall(_DISCONNECT)


def _reason(error: OSError) -> str:
    if isinstance(error, TimeoutError):
        return "it does not answer"
    return getattr(error, "verify_message", None) or error.strerror or str(error)
