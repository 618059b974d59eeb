"""Certificates that are near their end, because whatever should renew them has not."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from pathlib import Path

from cryptography import x509
from sqlalchemy import Connection, func, select

from wattflock_controller.identity.broker_configs import Files
from wattflock_controller.identity.settings import FleetSettings
from wattflock_controller.store import schema

_WEB_WARNING = timedelta(days=14)
_AUTHORITY_WARNING = timedelta(days=365)
_LEFT_OF_LIFE = 1 / 3  # ours are renewed when two thirds are left


def own_problems(fleet: FleetSettings | None, folder: Path, web_certificate: Path | None, now: datetime) -> list[str]:
    checks = []
    if fleet:
        files = Files.under(folder, fleet.broker)
        warning = timedelta(days=fleet.certificate_days * _LEFT_OF_LIFE)
        cure = "The controller renews it when it can write to its data folder"
        checks.append(("The server's certificate", files.server, warning, cure))
        cure = "Set the fleet up again before then, and join every unit again"
        checks.append(("The certificate of the fleet's authority", files.ca, _AUTHORITY_WARNING, cure))
    if web_certificate:
        cure = "Renew it. The controller takes up the new file by itself"
        checks.append(("The control room's certificate", web_certificate, _WEB_WARNING, cure))
    problems = []
    for name, path, warning, cure in checks:
        try:
            end = x509.load_pem_x509_certificate(path.read_bytes()).not_valid_after_utc
        except (OSError, ValueError):
            problems.append(f"{name} cannot be read from {path}")
        else:
            if end - now < warning:
                problems.append(f"{name} {'ends' if end > now else 'ended'} on {end:%Y-%m-%d}. {cure}")
    return problems


def members_near_their_end(connection: Connection, certificate_days: int, now: datetime) -> list[str]:
    """Those whose newest certificate is valid, and should have been renewed long ago."""
    members, issued = schema.enrolments.c, schema.certificates.c
    now_ms = schema.to_ms(now.timestamp())
    soon_ms = now_ms + round(certificate_days * _LEFT_OF_LIFE * 86_400_000)
    query = select(members.name).join(schema.certificates, issued.key_id == members.key_id).group_by(members.name)
    return sorted(connection.scalars(query.having(func.max(issued.expires_ms).between(now_ms, soon_ms))))


def members_problem(names: Sequence[str], enrolment_port: int) -> str | None:
    if not names:
        return None
    some = ", ".join(names[:5]) + (" and others" if names[5:] else "")
    return (
        f"{len(names):,} of the fleet's members have not renewed certificates that end soon: {some}. Check that they "
        f"can reach port {enrolment_port}. A meter or a signal feed needs: wattflock join --renew"
    )
