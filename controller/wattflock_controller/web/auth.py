"""Who is calling. Credentials are cached, so that an operator can still sign in while the database is down."""

import math
import secrets
import threading
import time
from collections import deque
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

from argon2 import PasswordHasher
from argon2.exceptions import InvalidHashError, VerificationError
from sqlalchemy import Engine
from sqlalchemy.exc import SQLAlchemyError

from wattflock_controller.store.credentials import Credential, load_credentials, token_hash

SESSION_S = 12 * 3600
_REFRESH_S = 1.0
_ATTEMPT_WINDOW_S = 300.0
_ATTEMPTS_PER_NAME, _ATTEMPTS_PER_ADDRESS = 5, 20
_MOST_SESSIONS = 1000


class Session(NamedTuple):
    credential: Credential
    csrf_token: str
    ends_at: float


class TooManyAttemptsError(Exception):
    def __init__(self, wait_s: float) -> None:
        self.wait_s = math.ceil(wait_s)


class Access:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._credentials = load_credentials(engine)
        self._link_keys: dict[str, Credential] = {}
        self._sessions: dict[str, Session] = {}
        self._attempts: deque[tuple[float, str, str]] = deque()  # when, from where, and for whom
        self._hashing = threading.Lock()  # one at a time: each takes 64 MB and a core

    def has_users(self) -> bool:
        return any(credential.kind == "user" for credential in self._credentials)

    def keep_fresh(self, stopping: threading.Event) -> None:
        """Picks up what `wattflock user` and `wattflock token` change. Runs on a thread of its own."""
        while not stopping.wait(_REFRESH_S):
            with suppress(SQLAlchemyError):
                self._credentials = load_credentials(self._engine)

    def make_link_key(self, name: str) -> str:
        """A key that signs in as an operator for as long as this process lives."""
        key = secrets.token_urlsafe(18)
        self._link_keys[token_hash(key)] = Credential("user", name, "operator", "")
        return key

    def by_link_key(self, key: str) -> Credential | None:
        return self._link_keys.get(token_hash(key))

    def by_token(self, token: str) -> Credential | None:
        hashed = token_hash(token)
        return next((c for c in self._credentials if c.kind == "token" and c.secret_hash == hashed), None)

    def by_password(self, name: str, password: str) -> Credential | None:
        """Slow, and as slow for a name that does not exist."""
        user = next((c for c in self._credentials if (c.kind, c.name) == ("user", name)), None)
        with self._hashing, suppress(VerificationError, InvalidHashError):
            PasswordHasher().verify(user.secret_hash if user else self._decoy_hash, password)
            return user
        return None

    def count_attempt(self, address: str, name: str) -> None:
        """Before the password is checked, so that attempts made at once count too."""
        now = time.monotonic()
        while self._attempts and self._attempts[0][0] < now - _ATTEMPT_WINDOW_S:
            self._attempts.popleft()
        # Never by name alone, or anybody could lock an operator out.
        from_there = [attempt for attempt in self._attempts if attempt[1] == address]
        for attempts, most in (
            (from_there, _ATTEMPTS_PER_ADDRESS),
            ([attempt for attempt in from_there if attempt[2] == name], _ATTEMPTS_PER_NAME),
        ):
            if len(attempts) >= most:
                raise TooManyAttemptsError(attempts[0][0] + _ATTEMPT_WINDOW_S - now)
        self._attempts.append((now, address, name))

    def forgive(self, address: str, name: str) -> None:
        self._attempts = deque(attempt for attempt in self._attempts if attempt[1:] != (address, name))

    def open_session(self, credential: Credential) -> tuple[str, Session]:
        if len(self._sessions) >= _MOST_SESSIONS:
            del self._sessions[next(iter(self._sessions))]
        key = secrets.token_urlsafe(32)
        session = self._sessions[token_hash(key)] = Session(
            credential, secrets.token_urlsafe(16), time.monotonic() + SESSION_S
        )
        return key, session

    def session(self, key: str) -> Session | None:
        """A session ends with its user's password or role."""
        session = self._sessions.get(token_hash(key))
        if session is None or time.monotonic() > session.ends_at:
            return None
        return session if session.credential in (*self._credentials, *self._link_keys.values()) else None

    def close_session(self, key: str) -> None:
        self._sessions.pop(token_hash(key), None)

    @cached_property
    def _decoy_hash(self) -> str:
        return PasswordHasher().hash(secrets.token_hex())
