"""How a unit gets its certificate, over HTTPS. docs/reference/protocol.md describes it for other languages."""

import hashlib
import ipaddress
import re
import ssl
from dataclasses import dataclass, field
from typing import Annotated, Self

from pydantic import AfterValidator, Field

from .errors import InputError
from .messages import _Wire

AUTHORITY_PATH, CERTIFICATE_PATH = "/v1/authority", "/v1/certificate"

_NAME = re.compile(r"([a-z0-9][a-z0-9-]{0,62}\.){0,20}[a-z][a-z0-9-]{0,62}")
_TOKEN = re.compile(r"wf1_([0-9a-f]{40})_([0-9a-f]{32})_([0-9]{1,5})_([a-z0-9.:-]+)")


@dataclass(frozen=True)
class Token:
    """All that a new unit needs: where to go, which authority to trust, and a secret that works once."""

    pin: str
    secret: str = field(repr=False)
    port: int
    host: str

    @classmethod
    def parse(cls, text: str) -> Self:
        match = _TOKEN.fullmatch("".join(text.split()).strip("\"'").lower())  # as it survives a chat or an email
        if not match or int(match[3]) > 65_535:
            raise InputError("that is not a whole enrolment token. It begins wf1_, and ends with the server's name")
        return cls(match[1], match[2], int(match[3]), match[4])

    def text(self) -> str:
        return f"wf1_{self.pin}_{self.secret}_{self.port}_{self.host}"


def valid_host(text: str) -> str:
    try:
        return str(ipaddress.ip_address(text))
    except ValueError:
        if not _NAME.fullmatch(text.lower()):
            raise ValueError("write a host's name or address, with no port, such as vpp.example.org") from None
        return text.lower()


def pin_of(certificate_pem: str) -> str:
    return hashlib.sha256(ssl.PEM_cert_to_DER_cert(certificate_pem)).hexdigest()[:40]


class Request(_Wire):
    """With a token's secret, for a first certificate. Without, to renew that of the same key."""

    csr: Annotated[str, Field(max_length=4096)]
    secret: Annotated[str | None, Field(max_length=64, repr=False)] = None


class Grant(_Wire):
    name: str
    certificate: str
    hosts: Annotated[tuple[Annotated[str, AfterValidator(valid_host)], ...], Field(min_length=1)]
    mqtt_port: Annotated[int, Field(ge=1, le=65_535)]
    enrolment_port: Annotated[int, Field(ge=1, le=65_535)]


def trusting(authority_pem: str) -> ssl.SSLContext:
    """For a client that trusts the fleet's authority, and no other."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.load_verify_locations(cadata=authority_pem)
    return context
