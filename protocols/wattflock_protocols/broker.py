"""How both sides reach the broker, and how they try again."""

import ipaddress
import random
import socket
from dataclasses import dataclass, field
from typing import Annotated, Self
from urllib.parse import quote, unquote, urlsplit

from pydantic import PlainValidator, model_validator

from .config import Section
from .errors import InputError

KEEPALIVE_S = 15
# Without this, Nagle's algorithm and delayed acknowledgements add 40 ms to a setpoint.
NO_DELAY = (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: bool = False

    @classmethod
    def from_url(cls, url: object) -> Self:
        if isinstance(url, cls):
            return url
        problem = InputError("a broker is written mqtt://HOST:PORT, or mqtts://HOST:PORT for TLS")
        try:
            parts = urlsplit(str(url))
            port = parts.port or (8883 if parts.scheme == "mqtts" else 1883)
            (parts.hostname or "").encode("idna")
        except ValueError:
            raise problem from None
        if parts.scheme not in ("mqtt", "mqtts") or not parts.hostname or parts.path.strip("/"):
            raise problem
        username, password = (part and unquote(part) for part in (parts.username, parts.password))
        return cls(parts.hostname, port, username, password, parts.scheme == "mqtts")

    def url(self) -> str:
        credentials = ":".join(quote(part, safe="") for part in (self.username, self.password) if part)
        return str(self).replace("//", f"//{credentials}@") if credentials else str(self)

    def __str__(self) -> str:
        """The URL without its credentials, fit for a log."""
        return f"{'mqtts' if self.tls else 'mqtt'}://{authority(self.host, self.port)}"


def authority(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _one_or_more(urls: object) -> tuple[Broker, ...]:
    return tuple(map(Broker.from_url, urls if isinstance(urls, list | tuple) and urls else [urls]))


class BrokerSettings(Section):
    url: Annotated[tuple[Broker, ...], PlainValidator(_one_or_more)] = ()  # the nodes of one cluster
    insecure: bool = False

    @model_validator(mode="after")
    def _not_in_the_clear(self) -> Self:
        for broker in self.url:
            if not (broker.tls or is_loopback(broker.host) or self.insecure):
                raise ValueError(
                    f"{broker} has no TLS, so anybody on the way could command batteries. "
                    "Use mqtts://, or inside a VPN set insecure = true"
                )
        return self


class Backoff:
    """Doubling delays with jitter, so that a fleet does not reconnect in step."""

    def __init__(self, first_s: float = 0.5, longest_s: float = 15.0) -> None:
        self._first_s = self._next_s = first_s
        self._longest_s = longest_s

    def next_delay_s(self) -> float:
        ceiling = self._next_s
        self._next_s = min(2 * ceiling, self._longest_s)
        return random.uniform(ceiling / 2, ceiling)

    def reset(self) -> None:
        self._next_s = self._first_s
