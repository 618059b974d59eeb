"""Users and API tokens. Only hashes are stored."""

import hashlib
import re
import secrets
from typing import Literal, NamedTuple, TypeAlias

from argon2 import PasswordHasher
from sqlalchemy import Engine, delete, select, update

from wattflock_protocols import InputError

from . import schema
from .database import audit, upsert

Role: TypeAlias = Literal["viewer", "operator", "fleet-viewer"]
Kind: TypeAlias = Literal["user", "token"]

_SHORTEST_PASSWORD = 10
LONGEST_PASSWORD = 256


class Credential(NamedTuple):
    kind: Kind
    name: str
    role: Role
    secret_hash: str

    @property
    def sees_households(self) -> bool:
        """Whether it may read a single household's pay, load and energy."""
        return self.role in ("viewer", "operator")


def token_hash(token: str) -> str:
    """A token is long and random, so a fast hash is enough."""
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


def add_user(engine: Engine, name: str, role: Role, password: str, actor: str) -> None:
    """Replaces any user of that name, which also signs them out."""
    if not _SHORTEST_PASSWORD <= len(password) <= LONGEST_PASSWORD:
        raise InputError(f"a password has {_SHORTEST_PASSWORD} to {LONGEST_PASSWORD} characters")
    _add(engine, Credential("user", name, role, PasswordHasher().hash(password)), actor)


def add_token(engine: Engine, name: str, role: Role, actor: str) -> str:
    token = f"wf_{secrets.token_urlsafe(32)}"
    _add(engine, Credential("token", name, role, token_hash(token)), actor)
    return token


def set_role(engine: Engine, kind: Kind, name: str, role: Role, actor: str) -> None:
    """The password or the token stays as it is. A user whose role changes is signed out."""
    table = schema.credentials
    with engine.begin() as connection:
        change = update(table).where(table.c.kind == kind, table.c.name == name).values(role=role)
        if not connection.execute(change).rowcount:
            raise InputError(f"there is no {kind} {name!r}")
        audit(connection, actor, f"set a {kind}", f"{name}, as {role}")


def remove(engine: Engine, kind: Kind, name: str, actor: str) -> None:
    table = schema.credentials
    with engine.begin() as connection:
        if not connection.execute(delete(table).where(table.c.kind == kind, table.c.name == name)).rowcount:
            raise InputError(f"there is no {kind} {name!r}")
        audit(connection, actor, f"removed a {kind}", name)


def load_credentials(engine: Engine) -> list[Credential]:
    with engine.connect() as connection:
        return [Credential(*row) for row in connection.execute(select(schema.credentials).order_by("kind", "name"))]


def _add(engine: Engine, credential: Credential, actor: str) -> None:
    if not re.fullmatch(r"[a-z0-9][a-z0-9_.@-]{0,63}", credential.name):
        raise InputError("a name is 1 to 64 of a-z, 0-9, _, ., @ and -, and starts with a letter or a digit")
    with engine.begin() as connection:
        upsert(connection, schema.credentials, [credential._asdict()])
        audit(connection, actor, f"set a {credential.kind}", f"{credential.name}, as {credential.role}")
