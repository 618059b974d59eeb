"""The registry, in the database. Of a token, only a hash is kept."""

import secrets
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime, timedelta
from typing import Any

from cryptography import x509
from sqlalchemy import Connection, Engine, Row, delete, select, update

from wattflock_controller.store import schema
from wattflock_controller.store.credentials import token_hash
from wattflock_controller.store.database import audit, read_state, upsert
from wattflock_protocols import InputError

from .authority import Authority, PublicKey, due_for_renewal, key_id, pem
from .members import Enrolment, Members, Ratings

_REVISION = "registry_revision"

_enrolments, _certificates = schema.enrolments, schema.certificates


class TurnedAwayError(Exception):
    """A request for a certificate that is well formed, and is refused."""


@contextmanager
def enrolling(
    engine: Engine, members: Mapping[str, Ratings | None], expires: datetime, actor: str
) -> Iterator[dict[str, str]]:
    """Yields each one's secret, and nothing changes unless the caller has put them somewhere.

    One that has joined keeps its key until the new token is used.
    """
    made = {name: secrets.token_hex(16) for name in members}
    rows = [
        {"name": name, "token_hash": token_hash(made[name]), "token_expires_ms": _ms(expires), "token_used_by": None}
        | (ratings._asdict() if ratings else dict.fromkeys(Ratings._fields))
        for name, ratings in members.items()
    ]
    with engine.begin() as connection:
        _begin_change(connection)
        upsert(connection, _enrolments, rows)
        audit(connection, actor, "enrolled", *members)
        yield made


def revoke(engine: Engine, names: Sequence[str], actor: str) -> None:
    """All or none. A token that has not been used goes too."""
    with engine.begin() as connection:
        _begin_change(connection)
        for name in names:
            change = update(_enrolments).where(_enrolments.c.name == name)
            if not connection.execute(change.values(key_id=None, token_hash=None, token_expires_ms=None)).rowcount:
                raise InputError(
                    f"{name} is not enrolled, so nothing was revoked. `wattflock enroll --list` shows who is"
                )
        audit(connection, actor, "revoked", *names)


def mute(engine: Engine, until_ms: Mapping[str, int]) -> None:
    with engine.begin() as connection:
        _begin_change(connection)
        for name, time_ms in until_ms.items():
            connection.execute(update(_enrolments).where(_enrolments.c.name == name).values(muted_until_ms=time_ms))
        audit(connection, "controller", "muted, for flooding", *until_ms)


def redeem(engine: Engine, secret: str, key: PublicKey, now: datetime) -> None:
    """Binds a token's enrolment to a key. The same key may ask again, in case the answer was lost."""
    with engine.connect() as connection:  # which keeps nothing unless it is committed
        _begin_change(connection)
        row = connection.execute(select(_enrolments).where(_enrolments.c.token_hash == token_hash(secret))).first()
        if row is None:
            raise TurnedAwayError("the token is unknown, revoked, or replaced by a newer one")
        if row.token_used_by == (new := key_id(key)):
            return
        if row.token_used_by or row.token_expires_ms <= _ms(now):
            raise TurnedAwayError(f"the token has {'been used' if row.token_used_by else 'expired'}. Ask for another")
        certified = select(_certificates.c.serial).where(_certificates.c.key_id == new)
        if connection.scalar(certified) or _holder(connection, new):
            raise TurnedAwayError("that key has been enrolled before. Make a new one")
        change = update(_enrolments).where(_enrolments.c.name == row.name)
        connection.execute(change.values(key_id=new, token_used_by=new, muted_until_ms=0))
        audit(connection, row.name, "joined", f"with the key {new}")
        connection.commit()


def current_certificate(
    engine: Engine, authority: Authority, key: PublicKey, now: datetime, days: int
) -> tuple[str, str]:
    """The name that a key is enrolled under, and its certificate: a new one if it has none, or it is due."""
    with engine.connect() as connection:
        if (enrolment := _holder(connection, key_id(key))) is None:
            raise TurnedAwayError("this key is not enrolled, or has been revoked")
        held = select(_certificates.c.pem).where(_certificates.c.key_id == enrolment.key_id)
        for text in connection.scalars(held.order_by(_certificates.c.expires_ms.desc())).all():
            if not due_for_renewal(x509.load_pem_x509_certificate(text.encode()), now):
                return enrolment.name, text
    made = authority.certify(key, enrolment.common_name, now, days)
    row = {"serial": f"{made.serial_number:x}", "key_id": enrolment.key_id, "pem": pem(made)}
    with engine.begin() as connection:
        connection.execute(_certificates.insert(), row | {"expires_ms": _ms(made.not_valid_after_utc)})
        long_gone = _certificates.c.key_id == enrolment.key_id, _certificates.c.expires_ms < _ms(now - timedelta(days))
        connection.execute(delete(_certificates).where(*long_gone))
    return enrolment.name, pem(made)


def revision(connection: Connection) -> object:
    """It changes whenever the members may have."""
    return read_state(connection, _REVISION)


def enrolments(connection: Connection) -> list[Enrolment]:
    return [_enrolment(row) for row in connection.execute(select(_enrolments).order_by(_enrolments.c.name))]


def load_members(connection: Connection, now: datetime) -> Members:
    members = {enrolment.name: enrolment for enrolment in enrolments(connection) if enrolment.key_id}
    keys = {enrolment.key_id for enrolment in members.values()}
    unexpired = select(_certificates.c.serial, _certificates.c.key_id).where(_certificates.c.expires_ms > _ms(now))
    return Members(
        members, frozenset(int(serial, 16) for serial, key in connection.execute(unexpired) if key not in keys)
    )


def _begin_change(connection: Connection) -> None:
    """Writing this row first also makes changes take turns, so that a token cannot be used twice at once."""
    upsert(connection, schema.state, [{"key": _REVISION, "value": f"r{secrets.token_hex(8)}"}])


def _holder(connection: Connection, key: str) -> Enrolment | None:
    row = connection.execute(select(_enrolments).where(_enrolments.c.key_id == key)).first()
    return _enrolment(row) if row else None


def _enrolment(row: Row[Any]) -> Enrolment:
    ratings = None if row.capacity_wh is None else Ratings(*(getattr(row, name) for name in Ratings._fields))
    return Enrolment(row.name, ratings, row.key_id, row.token_expires_ms, row.muted_until_ms)


def _ms(moment: datetime) -> int:
    return schema.to_ms(moment.timestamp())
