"""Which browsers may use the page. A one-time code from the Pi is exchanged for a long secret, which is a cookie."""

import hashlib
import hmac
import logging
import math
import secrets
from contextlib import suppress

from wattflock_agent.storage.state_file import DamagedError, StateFile
from wattflock_protocols import InputError

_log = logging.getLogger(__name__)

CODE_LASTS_S = 900.0
MOST_GUESSES = 10  # of 2**40 codes. The code is then void

_MOST_BROWSERS = 20
_SYMBOLS = "0123456789ABCDEFGHJKMNPQRSTVWXYZ"  # Crockford's, which leave out letters that look like digits
_AS_TYPED = str.maketrans("OIL", "011", " -")


def random_code() -> str:
    symbols = "".join(secrets.choice(_SYMBOLS) for _ in range(8))
    return f"{symbols[:4]}-{symbols[4:]}"


class Pairing:
    """Only hashes of the secrets are stored. `now` is on the monotonic clock."""

    def __init__(self, file: StateFile) -> None:
        self._file = file
        self._browsers: list[str] = []
        self._code = b""
        self._code_ends = -math.inf
        self._guesses = 0
        with suppress(DamagedError, TypeError):  # each browser is then paired again
            self._browsers = list(map(str, file.read().get("browsers", ())))

    @property
    def browsers(self) -> int:
        return len(self._browsers)

    def offer(self, code: str, now: float) -> str:
        """In place of any earlier code."""
        self._code = _as_typed(code)
        self._code_ends = now + CODE_LASTS_S
        self._guesses = 0
        return code

    async def redeem(self, code: str, now: float) -> str | None:
        """The new browser's secret, or None if the code is wrong, used or too old."""
        if now >= self._code_ends:
            return None
        if not hmac.compare_digest(_as_typed(code), self._code):
            self._guesses += 1
            if self._guesses == MOST_GUESSES:
                _log.warning("the page's pairing code is void after %d wrong guesses", MOST_GUESSES)
                self._code_ends = -math.inf
            return None
        self._code_ends = -math.inf
        secret = secrets.token_urlsafe(32)
        try:
            await self._store([*self._browsers, _digest(secret)][-_MOST_BROWSERS:])
        except InputError as error:  # a full disk must not keep the owner from the page
            _log.warning("a browser is paired only until the agent restarts: %s", error)
        return secret

    def knows(self, secret: str) -> bool:
        return _digest(secret) in self._browsers

    async def unpair_all(self, but: str | None = None) -> None:
        self._code_ends = -math.inf
        await self._store([] if but is None else [_digest(but)])

    async def _store(self, browsers: list[str]) -> None:
        self._browsers = browsers
        await self._file.write({"browsers": browsers})


def _as_typed(code: str) -> bytes:
    return code.upper().translate(_AS_TYPED).encode(errors="replace")


def _digest(secret: str) -> str:
    return hashlib.sha256(secret.encode()).hexdigest()
