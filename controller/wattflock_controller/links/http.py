"""HTTP to an outside service, bounded in size and in time. No error and no log line repeats a URL or a body."""

import logging
import ssl
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, NamedTuple, TypeAlias

import httpx
from pydantic import AfterValidator

from wattflock_controller.foundation.urls import secure_url
from wattflock_protocols import InputError, __version__
from wattflock_protocols.secret_files import read_private

from .base import LinkError

Url: TypeAlias = Annotated[str, AfterValidator(secure_url)]

PATIENCE_S = 30.0  # for a whole answer

for _chatty in ("httpx", "httpcore"):  # they log each URL, whose query may be a key
    logging.getLogger(_chatty).setLevel(logging.WARNING)


class Answer(NamedTuple):
    status: int
    headers: Mapping[str, str]
    body: bytes

    def expect_success(self, what: str) -> "Answer":
        if not 200 <= self.status < 300:
            raise LinkError(f"{what}: the server answers HTTP {self.status}")
        return self


class Http:
    """It follows no redirect, since that would hand the secrets to another server."""

    def __init__(self, ca: Path | ssl.SSLContext | None = None) -> None:
        tls = ca if isinstance(ca, ssl.SSLContext) else trusting(ca)
        headers = {"User-Agent": f"wattflock/{__version__}", "Accept-Encoding": "identity"}
        self._client = httpx.Client(verify=tls, headers=headers, timeout=PATIENCE_S, trust_env=False)

    def close(self) -> None:
        self._client.close()

    def ask(self, method: str, url: str, most_bytes: int, **request: Any) -> Answer:
        """`request` is passed on to httpx. It raises LinkError unless a whole answer comes, with any status."""
        deadline, body = time.monotonic() + PATIENCE_S, bytearray()
        try:
            with self._client.stream(method, url, **request) as response:
                for piece in response.iter_bytes():
                    body += piece
                    if len(body) > most_bytes:
                        raise LinkError(f"the answer is larger than {most_bytes / 1e6:g} MB")
                    if time.monotonic() > deadline:
                        raise httpx.ReadTimeout("")
        except httpx.TimeoutException:
            raise LinkError(f"the server does not answer within {PATIENCE_S:g} s") from None
        except (httpx.HTTPError, httpx.InvalidURL, UnicodeError) as error:
            raise LinkError(_cause(error)) from None
        return Answer(response.status_code, response.headers, bytes(body))


def trusting(ca: Path | None) -> ssl.SSLContext:
    """That authority alone, or else the system's."""
    try:
        return ssl.create_default_context(cafile=ca)
    except OSError as error:
        raise InputError(f"{ca} is not a readable certificate in PEM: {error.strerror}") from None


def read_secret(path: Path) -> str:
    secret = read_private(path).decode("utf-8-sig", errors="replace").strip()
    if not (secret and secret.isascii() and secret.isprintable()):
        raise InputError(f"{path} should hold the secret alone, on one line")
    return secret


def _cause(error: BaseException) -> str:
    """From the system's own error, because httpx's text may quote the request."""
    cause: BaseException | None = error
    while cause is not None and not isinstance(cause, OSError):
        cause = cause.__cause__ or cause.__context__
    if isinstance(cause, ssl.SSLCertVerificationError):
        return f"the server's certificate is not trusted: {cause.verify_message}"
    if isinstance(cause, OSError) and cause.strerror:
        return f"the server cannot be reached: {cause.strerror}"
    return f"the answer is broken off, or is not HTTP ({type(error).__name__})"
