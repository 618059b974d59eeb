"""What a PostgreSQL server must provide, and the cure when it does not."""

import os
import ssl

from sqlalchemy import URL, Connection

# SQL_ASCII converts nothing, so it gives back the UTF-8 that we send. No column has a length, which it counts in bytes.
_ENCODINGS_FOR_ANY_TEXT = ("UTF8", "SQL_ASCII")

CREATE_DATABASE = "sudo -u postgres createdb --owner wattflock --encoding UTF8 --locale C --template template0 NAME"
SERVICE_USER_CURE = "PostgreSQL knows only the service's user. Run this with: sudo -u wattflock"
ROOT_CERTIFICATE_CURE = (
    "Copy the certificate of the authority that signed the database server's to /etc/wattflock/postgres-ca.pem, "
    "and end database.url with ?sslmode=verify-full&sslrootcert=/etc/wattflock/postgres-ca.pem"
)


def connection_options(url: URL) -> dict[str, str]:
    """Left to itself, libpq takes the database's encoding, and trusts no authority."""
    options = {"client_encoding": "utf8"}
    if tls_mode(url) == "verify-full" and (authorities := root_certificate(url)):
        options["sslrootcert"] = authorities
    return options


def tls_mode(url: URL) -> str:
    return str(url.query.get("sslmode") or os.environ.get("PGSSLMODE") or "prefer")


def root_certificate(url: URL) -> str | None:
    """The file of the authorities that may sign the server's certificate."""
    named = url.query.get("sslrootcert") or os.environ.get("PGSSLROOTCERT")
    if named and named != "system":
        return str(named)
    libpq_default = os.path.expanduser("~/.postgresql/root.crt")  # noqa: PTH111 (Path's raises for a user with no home)
    if not named and os.access(libpq_default, os.R_OK):
        return libpq_default
    # A public authority signs for anybody, so it proves something only if the server's name is checked too.
    # The driver has its own OpenSSL, which does not know where this machine keeps the public authorities.
    return ssl.get_default_verify_paths().cafile if tls_mode(url) == "verify-full" else None


def encoding_of(connection: Connection) -> str:
    return str(connection.exec_driver_sql("SHOW server_encoding").scalar())


def holds_any_text(encoding: str) -> bool:
    return encoding in _ENCODINGS_FOR_ANY_TEXT


def connection_cure(url: URL, reason: str) -> str | None:
    """For the driver's reason why it could not connect. It is None if that reason is not one that we know."""
    if "root certificate" in reason or "certificate verify failed" in reason:
        return ROOT_CERTIFICATE_CURE
    if "does not match host name" in reason:
        return "In database.url, name the server as its certificate does"
    logs_in_as_root = os.geteuid() == 0 and url.username is None
    if (logs_in_as_root and '"root"' in reason) or "Peer authentication failed" in reason:
        return SERVICE_USER_CURE
    return None
