"""The unit's identity: one private file, so that it is replaced whole or not at all.

A line of JSON comes first. The key and the certificate follow as PEM, where any TLS library finds them.
"""

import hashlib
import json
import ssl
from base64 import b64decode, b64encode
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from wattflock_protocols import InputError
from wattflock_protocols.broker import Broker
from wattflock_protocols.enrolment import Grant, trusting
from wattflock_protocols.secret_files import read_private, write_private

_VERSION = 1
_CERTIFICATE = "-----BEGIN CERTIFICATE-----"


@dataclass(frozen=True)
class Identity:
    path: Path
    key: str = field(repr=False)
    csr: str  # kept, so that renewing needs no more than HTTPS
    authority: str
    grant: Grant

    @classmethod
    def load(cls, path: Path) -> Self:
        if not path.exists():
            raise InputError(f"there is no identity at {path}. Get a token from your operator, and run: wattflock join")
        content = read_private(path)
        try:
            head, _, pem = content.decode().partition("\n")
            about, (key, mark, rest) = json.loads(head), pem.partition(_CERTIFICATE)
            if (version := about["version"]) <= _VERSION:
                csr, authority = (b64decode(about[name]).decode() for name in ("csr", "authority"))
                grant = Grant.decode(json.dumps(about | {"certificate": mark + rest}).encode())
                identity = cls(path, key, csr, authority, grant)
                identity.tls()
                return identity
        except (ValueError, LookupError, TypeError, ssl.SSLError):
            raise InputError(f"the identity {path} is damaged. Get a new token, and run: wattflock join") from None
        raise InputError(f"the identity {path} has version {version}, from a newer wattflock. Upgrade the agent")

    def save(self) -> None:
        about = {"version": _VERSION, **self.grant.model_dump(exclude={"certificate"})}
        # Wrapped once more, or a PEM reader could stumble on them.
        about |= {
            "csr": b64encode(self.csr.encode()).decode(),
            "authority": b64encode(self.authority.encode()).decode(),
        }
        write_private(self.path, f"{json.dumps(about)}\n{self.key}{self.grant.certificate}".encode())

    def tls(self) -> ssl.SSLContext:
        context = trusting(self.authority)
        context.load_cert_chain(self.path)
        return context

    @property
    def brokers(self) -> tuple[Broker, ...]:
        return tuple(Broker(host, self.grant.mqtt_port, tls=True) for host in self.grant.hosts)

    @property
    def client_id(self) -> str:
        """A secret, because NATS lets any client throw off another whose id it knows."""
        return hashlib.sha256(self.key.encode()).hexdigest()[:23]
