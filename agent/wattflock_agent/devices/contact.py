"""How well the device has been answering, and when to try it again. No I/O, and time is passed in."""

import math

from wattflock_protocols.broker import Backoff

from .driver import DeviceError, ImplausibleError, RefusedError

_SHORTEST_REBOOT_S = 2.5
_LATE_S = 0.5


class Contact:
    def __init__(self, poll_s: float, now: float) -> None:
        self.read_at = now  # when a poll last succeeded
        self.retry_at = -math.inf
        self.failures = 0  # since then
        self.answers_wrongly = False  # the last failure was a refusal or nonsense, and not silence
        self.interrupted = False  # a request has failed or come late since the settings were checked
        self.silent_since: float | None = None  # the start of the first gap since then that could hide a reboot
        self._poll_s = poll_s
        self._backoff = Backoff(longest_s=10)

    def polled(self, now: float) -> None:
        gap_s = now - self.read_at
        if gap_s >= _SHORTEST_REBOOT_S:
            self.interrupted |= gap_s > self._poll_s + _LATE_S
            if self.silent_since is None:
                self.silent_since = self.read_at
        self.read_at = now
        self.failures = 0
        self.answers_wrongly = False
        self._backoff.reset()

    def failed(self, error: DeviceError, now: float) -> None:
        """The first failure is tried again at once, since most are one lost request."""
        self.failures += 1
        self.interrupted = True
        self.answers_wrongly = isinstance(error, RefusedError | ImplausibleError)
        self.retry_at = now + self._backoff.next_delay_s() if self.failures > 1 else now

    def settings_checked(self) -> None:
        self.interrupted = False
        self.silent_since = None
