"""Where a device is plugged in."""

from dataclasses import dataclass
from typing import Literal, Self
from urllib.parse import urlsplit

from wattflock_protocols import InputError


@dataclass(frozen=True)
class Endpoint:
    transport: Literal["tcp", "rtu+tcp", "serial"]
    host: str  # or the serial port's path
    port: int = 0

    @classmethod
    def parse(cls, text: object) -> Self:
        if isinstance(text, cls):
            return text
        if str(text).startswith("/"):
            return cls("serial", str(text))
        problem = InputError(
            f"{text!r} is not a device. Write tcp://HOST:PORT, rtu+tcp://HOST:PORT for a serial gateway, "
            "or a serial port such as /dev/serial/by-id/ADAPTER"
        )
        try:
            parts = urlsplit(str(text))
            port = parts.port or 502
            (parts.hostname or "").encode("idna")
        except ValueError:
            raise problem from None
        if parts.scheme not in ("tcp", "rtu+tcp") or not parts.hostname or parts.path.strip("/"):
            raise problem
        return cls("tcp" if parts.scheme == "tcp" else "rtu+tcp", parts.hostname, port)

    def __str__(self) -> str:
        return self.host if self.transport == "serial" else f"{self.transport}://{self.host}:{self.port}"
