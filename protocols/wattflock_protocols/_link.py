"""How both sides reach the broker, and how they try again."""

import random
import socket
from dataclasses import dataclass, field
from typing import Annotated, Self, TypeAlias
from urllib.parse import quote, unquote, urlsplit

from pydantic import PlainValidator

from ._errors import InputError

KEEPALIVE_S = 15
# Without this, Nagle's algorithm and delayed acknowledgements add 40 ms to a setpoint.
NO_DELAY = (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    username: str | None = None
    password: str | None = field(default=None, repr=False)

    @classmethod
    def from_url(cls, url: object) -> Self:
        if isinstance(url, cls):
            return url
        problem = InputError("a broker is written mqtt://HOST:PORT, such as mqtt://127.0.0.1:1883")
        try:
            parts = urlsplit(str(url))
            port = parts.port or 1883
            (parts.hostname or "").encode("idna")
        except ValueError:
            raise problem from None
        if parts.scheme != "mqtt" or not parts.hostname or parts.path.strip("/"):
            raise problem
        username, password = (part and unquote(part) for part in (parts.username, parts.password))
        return cls(parts.hostname, port, username, password)

    def url(self) -> str:
        credentials = ":".join(quote(part, safe="") for part in (self.username, self.password) if part)
        return str(self).replace("//", f"//{credentials}@") if credentials else str(self)

    def __str__(self) -> str:
        """The URL without its credentials, fit for a log."""
        return f"mqtt://{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}"


BrokerUrl: TypeAlias = Annotated[Broker, PlainValidator(Broker.from_url)]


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
