"""One fetch of prices: its requests, at the pace that the server allows, and its parsing, in a worker process."""

import re
import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError
from datetime import UTC
from email.utils import parsedate_to_datetime
from typing import Any, TypeVar
from urllib.parse import urlsplit

from wattflock_controller.links.base import LinkContext, LinkError
from wattflock_controller.links.http import PATIENCE_S, Answer, Http

MOST_BYTES = 20_000_000  # for all the answers of one fetch

_PARSING_S = 120.0
_UNSTATED_PAUSE_S = 600.0
_LONGEST_PAUSE_S = 86_400.0

_T = TypeVar("_T")


class StoppingError(Exception):
    """The controller stops, or no longer coordinates, so the fetch is given up."""


class PauseError(LinkError):
    """The server asks for no request until `until_s`, in seconds since 1970."""

    def __init__(self, status: int, until_s: float) -> None:
        super().__init__(f"the server answers HTTP {status}, and asks for a pause")
        self.until_s = until_s


class _Pace:
    """A server's limit is for a key or a machine, so all the feeds that ask one server share it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._free_at: dict[str, float] = {}  # by server, on the monotonic clock
        self.pauses: dict[str, tuple[int, float]] = {}  # by server: the status that asked for it, and its end

    def take_turn(self, server: str, spacing_s: float) -> float:
        """The time to wait before the request."""
        with self._lock:
            now = time.monotonic()
            turn_at = max(self._free_at.get(server, now), now)
            self._free_at[server] = turn_at + spacing_s
        return turn_at - now


_PACE = _Pace()


class Session:
    def __init__(self, context: LinkContext, http: Http, requests_per_minute: float) -> None:
        self.notes: list[str] = []  # for the operator
        self._context = context
        self._http = http
        self._spacing_s = 60 / requests_per_minute
        self._bytes = 0

    def get(self, url: str, **request: Any) -> Answer:
        server = urlsplit(url).netloc
        wait_s = _PACE.take_turn(server, self._spacing_s)
        self._context.health.expect_within(wait_s + 2 * PATIENCE_S)
        if self._context.stopping.wait(wait_s):
            raise StoppingError
        status, until_s = _PACE.pauses.get(server, (0, 0.0))
        if time.time() < until_s:
            raise PauseError(status, until_s)
        answer = self._http.ask("GET", url, MOST_BYTES, **request)
        if answer.status == 429 or (answer.status == 503 and "retry-after" in answer.headers):
            until_s = time.time() + _pause_s(answer.headers.get("retry-after", ""))
            _PACE.pauses[server] = answer.status, until_s
            raise PauseError(answer.status, until_s)
        self._bytes += len(answer.body)
        if self._bytes > MOST_BYTES:
            raise LinkError(f"the answers together are larger than {MOST_BYTES / 1e6:g} MB")
        return answer

    def in_worker(self, job: Callable[[], _T]) -> _T:
        self._context.health.expect_within(2 * _PARSING_S)
        deadline = time.monotonic() + _PARSING_S
        future = self._context.runner.workers.submit(job)
        while not self._context.stopping.is_set():
            try:
                return future.result(0.2)
            except TimeoutError:
                if time.monotonic() > deadline:
                    future.cancel()
                    raise LinkError(f"the answer was not read within {_PARSING_S:g} s") from None
            except (BrokenExecutor, CancelledError):
                raise LinkError("the process that read the answer died") from None
        future.cancel()
        raise StoppingError


def _pause_s(retry_after: str) -> float:
    """The header is a number of seconds, or a date."""
    if re.fullmatch(r"[0-9]+(\.[0-9]+)?", retry_after.strip()):
        return min(float(retry_after), _LONGEST_PAUSE_S)
    try:
        until = parsedate_to_datetime(retry_after)
        pause_s = until.replace(tzinfo=until.tzinfo or UTC).timestamp() - time.time()
    except (ValueError, OverflowError):
        return _UNSTATED_PAUSE_S
    return min(max(pause_s, 0.0), _LONGEST_PAUSE_S)
