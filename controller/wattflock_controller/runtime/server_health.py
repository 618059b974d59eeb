"""Turns what the checks of the server have found into alarms."""

import time

from wattflock_controller.health.certificates import members_problem
from wattflock_controller.health.watch import HealthWatch
from wattflock_controller.identity.settings import FleetSettings
from wattflock_controller.operations.conditions import AlarmKind
from wattflock_controller.store.writer import Writer
from wattflock_controller.telemetry.inbox import Inbox
from wattflock_protocols.topics import Address

_HEARD_LATELY_S = 3600.0


def server_problems(
    watch: HealthWatch, writer: Writer, inbox: Inbox, fleet: FleetSettings | None
) -> dict[AlarmKind, str]:
    refusing, lost_nodes, unloaded = watch.brokers.problems
    # A unit that is switched off will renew its certificate when it is back.
    expiring = [name for name in watch.members_near_their_end if "/" not in name or _is_heard(inbox, name)]
    certificates = [*watch.own_certificates, members_problem(expiring, fleet.enrolment_port) if fleet else None]
    found: dict[AlarmKind, str | None] = {
        "broker": refusing and f"The broker takes no new connection, so units cannot come back: {refusing}",
        "redundancy": lost_nodes and f"Some of the broker's nodes take no connection: {lost_nodes}",
        "registry": unloaded
        and f"The broker has not loaded its new files, so joins and revocations wait: {unloaded}. Restart the broker",
        "disk": watch.disk,
        "backup": watch.backup,
        "certificate": ". ".join(filter(None, certificates)),
        "rejected_rows": writer.rejected.problem,
    }
    return {kind: message for kind, message in found.items() if message}


def _is_heard(inbox: Inbox, name: str) -> bool:
    unit = inbox.by_address.get(Address(*name.split("/")))
    return unit is not None and unit.heard_at > time.monotonic() - _HEARD_LATELY_S
