"""The `[notifications]` table of the controller's config."""

import re
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, model_validator

from wattflock_protocols.broker import is_loopback
from wattflock_protocols.config import ConfigPath, Section

from .conditions import AlarmKind

_VISIBLE_ASCII = re.compile(r"[!-~]+")
_MAILBOX = re.compile(r"[\w.+'-]+@[A-Za-z0-9-]+(\.[A-Za-z0-9-]+)*", re.ASCII)


def _webhook_url(url: str) -> str:
    """No error repeats the URL, because the URL is the webhook's password."""
    try:
        parts = urlsplit(url)
        well_formed = _VISIBLE_ASCII.fullmatch(url) and parts.scheme in ("http", "https") and parts.port != 0
    except ValueError:
        well_formed = False
    if not (well_formed and parts.hostname):
        raise ValueError("should be a URL such as https://HOST/PATH, in ASCII and with no spaces")
    if parts.username is not None:
        raise ValueError("cannot have a user or a password before the host")
    if parts.scheme == "http" and not is_loopback(parts.hostname):
        raise ValueError("http:// has no TLS, so it is only for this machine. Write https://")
    return url


def _mailbox(address: str) -> str:
    if not _MAILBOX.fullmatch(address):
        raise ValueError("should be one plain address, such as shift@example.org")
    return address


_Mailbox = Annotated[str, AfterValidator(_mailbox)]


class EmailSettings(Section):
    host: str = Field(pattern=r"^[\w.:-]+$")
    port: int | None = Field(default=None, ge=1, le=65_535)  # by default, the usual one for `tls`
    tls: Literal["starttls", "implicit", "none"] = "starttls"
    user: str | None = Field(default=None, pattern=r"^[ -~]+$")
    password_file: ConfigPath | None = None
    sender: _Mailbox
    recipients: tuple[_Mailbox, ...] = Field(min_length=1)

    @model_validator(mode="after")
    def _safe_and_whole(self) -> Self:
        if self.tls == "none" and not is_loopback(self.host):
            raise ValueError('tls = "none" is only for a mail server on this machine')
        if (self.user is None) != (self.password_file is None):
            raise ValueError("give both user and password_file, or neither")
        return self


class NotificationSettings(Section):
    webhooks: tuple[Annotated[str, AfterValidator(_webhook_url)], ...] = Field(default=(), repr=False)
    email: EmailSettings | None = None
    kinds: Annotated[tuple[AlarmKind, ...], Field(min_length=1)] | None = None  # by default, all
    min_interval_s: float = Field(default=60, ge=0, le=86_400)
