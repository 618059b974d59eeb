"""Mutual TLS with the master."""

import os
import ssl
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from wattflock_protocols import InputError
from wattflock_protocols.secret_files import read_private


class Certificates(NamedTuple):
    certificate: Path
    key: Path
    ca: Path

    def context(self, *, listening: bool) -> ssl.SSLContext:
        """It trusts that authority alone, and never the system's."""
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if listening else ssl.PROTOCOL_TLS_CLIENT)
        context.minimum_version = ssl.TLSVersion.TLSv1_2
        context.verify_mode = ssl.CERT_REQUIRED
        for path in (self.certificate, self.ca):
            _trust(ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), path)  # so that the error names the right file
        _trust(context, self.ca)
        read_private(self.key)
        try:
            context.load_cert_chain(self.certificate, self.key, password=self._refuse_password)
        except OSError:
            raise InputError(f"{self.key} is not the private key of {self.certificate}, in PEM") from None
        return context

    def _refuse_password(self) -> NoReturn:
        """OpenSSL would otherwise wait for it at the terminal."""
        raise InputError(f"{self.key} has a password. Remove the password with `openssl pkey`")


def _trust(context: ssl.SSLContext, path: Path) -> None:
    try:
        context.load_verify_locations(path)
    except ssl.SSLError:
        raise InputError(f"{path} is not a certificate in PEM") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def is_issued_to(certificate: Mapping[str, Any], name: str) -> bool:
    """An authority signs for many customers, so its signature alone does not show that the peer is the master."""
    names = [value for kind, value in certificate.get("subjectAltName", ()) if kind in ("DNS", "IP Address")]
    names += [value for part in certificate.get("subject", ()) for key, value in part if key == "commonName"]
    return name.lower() in [each.lower() for each in names]


def cause(error: OSError) -> str:
    """Why a connection failed, for an operator."""
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted: {error.verify_message.rstrip('.')}"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed: {(error.reason or 'no reason given').lower().replace('_', ' ')}"
    if isinstance(error, TimeoutError | ConnectionAbortedError):
        return "it does not answer in time"
    if error.errno and error.errno > 0:  # those of name lookups are negative
        return os.strerror(error.errno)
    return error.strerror or "it closed the connection, as it would if it did not trust our certificate"
