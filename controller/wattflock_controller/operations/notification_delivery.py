"""One attempt to hand one message to a webhook or a mail server."""

import hashlib
import json
import os
import smtplib
import ssl
from collections.abc import Callable
from contextlib import closing, suppress
from email.message import EmailMessage
from email.utils import formatdate, make_msgid
from functools import partial
from http.client import HTTPConnection, HTTPSConnection
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from wattflock_protocols import InputError, __version__
from wattflock_protocols.secret_files import read_private

from .notification_settings import EmailSettings, NotificationSettings
from .notification_text import Digest, chat_text, mail_text, subject

_TIMEOUT_S = 15  # for each step on a socket
_SMTP_PORTS = {"starttls": 587, "implicit": 465, "none": 25}


class Destination(NamedTuple):
    """A webhook, or one recipient of e-mail. Its name and its key hold no secret."""

    name: str
    key: str  # stays the same when the config is put in another order
    send: Callable[[Digest], None]

    def attempt(self, digest: Digest) -> str | None:
        """Blocks. The result is None, or the reason for the failure."""
        try:
            self.send(digest)
        except Exception as error:  # whatever it is, it is shown and tried again
            return _reason(error)
        return None


class _HttpStatusError(Exception):
    pass


def destinations(settings: NotificationSettings) -> list[Destination]:
    found = [
        Destination(f"webhook {number}", hashlib.sha256(url.encode()).hexdigest()[:16], partial(_post, url))
        for number, url in enumerate(settings.webhooks, 1)
    ]
    if email := settings.email:
        password = _read_password(email.password_file) if email.password_file else ""
        found += [Destination(f"e-mail to {to}", to, partial(_mail, email, password, to)) for to in email.recipients]
    return list({destination.key: destination for destination in found}.values())


def _read_password(path: Path) -> str:
    password = read_private(path).rstrip(b"\r\n").decode("latin-1")
    if not (password and password.isascii() and password.isprintable()):  # smtplib can send nothing else
        raise InputError(f"{path} should hold the mail server's password, as one line of ASCII")
    return password


def _post(url: str, digest: Digest) -> None:
    """Unlike urllib, http.client follows no redirect and takes no proxy from the environment."""
    parts = urlsplit(url)
    if parts.scheme == "https":
        connection: HTTPConnection = HTTPSConnection(
            parts.netloc, timeout=_TIMEOUT_S, context=ssl.create_default_context()
        )
    else:
        connection = HTTPConnection(parts.netloc, timeout=_TIMEOUT_S)
    target = (parts.path or "/") + (f"?{parts.query}" if parts.query else "")
    body = json.dumps({"text": chat_text(digest), **digest.model_dump(mode="json")}).encode()
    headers = {"Content-Type": "application/json", "User-Agent": f"wattflock/{__version__}"}
    with closing(connection):
        connection.request("POST", target, body, headers)
        with connection.getresponse() as response:
            if not 200 <= response.status < 300:
                raise _HttpStatusError(response.status)


def _mail(settings: EmailSettings, password: str, recipient: str, digest: Digest) -> None:
    domain = settings.sender.partition("@")[2]
    message = EmailMessage()
    message["From"] = settings.sender
    message["To"] = recipient
    message["Subject"] = subject(digest)
    message["Date"] = formatdate(usegmt=True)
    message["Message-ID"] = make_msgid(domain=domain)
    message["Auto-Submitted"] = "auto-generated"  # RFC 3834: no out-of-office replies
    message.set_content(mail_text(digest), cte="quoted-printable")

    # Given no context, smtplib would accept any certificate.
    connect = partial(smtplib.SMTP_SSL, context=ssl.create_default_context()) if settings.tls == "implicit" else None
    port = settings.port or _SMTP_PORTS[settings.tls]
    with closing((connect or smtplib.SMTP)(settings.host, port, domain, timeout=_TIMEOUT_S)) as server:
        if settings.tls == "starttls":
            server.starttls(context=ssl.create_default_context())
        if settings.user:
            server.login(settings.user, password)
        server.send_message(message, settings.sender, [recipient])
        with suppress(OSError):  # the server has the message, so it must not be sent again
            server.quit()


def _reason(error: Exception) -> str:
    """Never the error's own text, which may repeat the URL or whatever the server said."""
    match error:
        case _HttpStatusError():
            return f"HTTP status {error}"
        case smtplib.SMTPAuthenticationError():
            return "the server refuses the user or the password"
        case smtplib.SMTPRecipientsRefused():
            return "the server refuses the recipient"
        case smtplib.SMTPNotSupportedError():
            return "the server does not offer STARTTLS, or does not offer to sign in"
        case smtplib.SMTPResponseException():
            return f"SMTP status {error.smtp_code}"
        case smtplib.SMTPServerDisconnected():
            return "the server hung up, or did not answer in time"
        case ssl.SSLCertVerificationError():
            return "its certificate is not trusted, or is for another name"
        case ssl.SSLError():
            return "TLS failed"
        case TimeoutError():
            return "no answer in time"
        case OSError(errno=int(number)):
            return os.strerror(number) if number > 0 else "its name cannot be resolved"
        case _:
            return type(error).__name__
