"""The `[notifications]` table of the controller's config."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from wattflock_controller.foundation.urls import secure_url
from wattflock_protocols.broker import is_loopback
from wattflock_protocols.config import ConfigPath, Section

from .conditions import AlarmKind

_MAILBOX = re.compile(r"[\w.+'-]+@[A-Za-z0-9-]+(\.[A-Za-z0-9-]+)*", re.ASCII)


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
    webhooks: tuple[Annotated[str, AfterValidator(secure_url)], ...] = Field(default=(), repr=False)
    email: EmailSettings | None = None
    kinds: Annotated[tuple[AlarmKind, ...], Field(min_length=1)] | None = None  # by default, all
    min_interval_s: float = Field(default=60, ge=0, le=86_400)
