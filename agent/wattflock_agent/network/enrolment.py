"""Joining a fleet, and renewing the certificate. Both block.

OpenSSL's own command makes the key: every Pi has it, and `cryptography` has no complete wheels for 32-bit ARM.
"""

import glob
import hashlib
import json
import os
import random
import ssl
import subprocess
from contextlib import closing, suppress
from dataclasses import replace
from datetime import UTC, datetime
from http.client import HTTPException, HTTPSConnection
from pathlib import Path

from wattflock_protocols import BadMessageError, InputError
from wattflock_protocols.enrolment import AUTHORITY_PATH, CERTIFICATE_PATH, Grant, Request, Token, pin_of, trusting
from wattflock_protocols.messages import MAX_MESSAGE_BYTES
from wattflock_protocols.secret_files import read_private, write_private

from .identity import Identity

_TIMEOUT_S = 20
_NOT_YET_VALID, _EXPIRED = 9, 10  # OpenSSL's verification codes


def join(token: Token, path: Path) -> Identity:
    """Any identity that is there stays until the new one is whole. After a lost answer, the same token works again."""
    _check_place(path)
    authority = _pinned_authority(token)
    # A key for each token, since the fleet refuses one that an earlier token has enrolled.
    waiting = path.with_name(f"{path.name}.{hashlib.sha256(token.text().encode()).hexdigest()[:8]}.new")
    if not os.path.exists(waiting):  # noqa: PTH110 (Path's raises in a folder that is closed to us)
        write_private(waiting, openssl("genpkey", "-algorithm", "EC", "-pkeyopt", "ec_paramgen_curve:P-256").encode())
    key, csr = read_private(waiting).decode(), openssl("req", "-new", "-subj", "/CN=wattflock", "-key", str(waiting))
    grant = _ask(token.host, token.port, authority, Request(csr=csr, secret=token.secret))
    identity = Identity(path, key, csr, authority, grant)
    identity.save()
    for key_file in path.parent.glob(f"{glob.escape(path.name)}.*.new"):
        key_file.unlink()
    return identity


def renew(identity: Identity) -> Identity:
    """The server decides if it is time, so the Pi's clock has no say. It works even after expiry."""
    hosts, port = identity.grant.hosts, identity.grant.enrolment_port
    *others, last = random.sample(hosts, len(hosts))
    for host in others:
        with suppress(InputError):
            grant = _ask(host, port, identity.authority, Request(csr=identity.csr))
            break
    else:
        grant = _ask(last, port, identity.authority, Request(csr=identity.csr))
    if grant != identity.grant:
        (identity := replace(identity, grant=grant)).save()
    return identity


def _check_place(path: Path) -> None:
    """Before the token is spent. An identity may be replaced even if it is damaged, but no other file may."""
    try:
        head = path.read_bytes()[:4096] if path.exists() else b""
    except OSError as error:
        raise InputError(f"cannot put the identity at {path}: {error.strerror}") from None
    if head.strip(b"\0") and not head.startswith(b'{"version"'):
        raise InputError(f"{path} is not an identity, and would be overwritten. Move it away, or name another file")


def _pinned_authority(token: Token) -> str:
    unverified = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # for this alone, and no secret is sent
    unverified.check_hostname, unverified.verify_mode = False, ssl.CERT_NONE
    answer = _exchange(token.host, token.port, unverified, AUTHORITY_PATH)
    with suppress(ValueError):
        # Written afresh from the bytes that are pinned, so that no second certificate can ride along.
        authority = ssl.DER_cert_to_PEM_cert(ssl.PEM_cert_to_DER_cert(answer.decode()))
        if pin_of(authority) == token.pin:
            return authority
    raise InputError(f"{token.host} is not the fleet that made this token. The token was not sent to it")


def _ask(host: str, port: int, authority: str, request: Request) -> Grant:
    try:
        return Grant.decode(_exchange(host, port, trusting(authority), CERTIFICATE_PATH, request.encode()))
    except BadMessageError as error:
        raise InputError(f"the answer from {host} is {error}") from None


def _exchange(host: str, port: int, tls: ssl.SSLContext, path: str, body: bytes | None = None) -> bytes:
    try:
        with closing(HTTPSConnection(host, port, timeout=_TIMEOUT_S, context=tls)) as connection:
            connection.request("POST" if body else "GET", path, body, {"Content-Type": "application/json"})
            response = connection.getresponse()
            answer = response.read(MAX_MESSAGE_BYTES)
    except ssl.SSLCertVerificationError as error:
        clock = f". This machine's clock says {datetime.now(UTC):%Y-%m-%d %H:%M} UTC: if that is wrong, wait for NTP"
        hint = clock if error.verify_code in (_NOT_YET_VALID, _EXPIRED) else ""
        raise InputError(f"cannot trust {host}: {error.verify_message}{hint}") from None
    except (OSError, HTTPException, UnicodeError) as error:
        raise InputError(f"cannot reach {host}, port {port}: {getattr(error, 'strerror', None) or error}") from None
    if response.status == 200:
        return answer
    reason = f"HTTP {response.status}"
    with suppress(ValueError, LookupError, TypeError, RecursionError):
        reason = ascii(json.loads(answer)["errors"][0]["message"])[1:-1]
    raise InputError(f"{host} refused: {reason}")


def openssl(*arguments: str) -> str:
    try:
        command = ["openssl", *arguments]
        return subprocess.run(command, capture_output=True, encoding="utf-8", errors="replace", check=True).stdout
    except FileNotFoundError:
        raise InputError("the openssl command makes the key. Install it: sudo apt-get install openssl") from None
    except subprocess.CalledProcessError as error:
        raise InputError(f"openssl {' '.join(arguments)} failed: {error.stderr.strip()}") from None
