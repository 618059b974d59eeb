"""A budget of messages for each sender, checked before a message is parsed."""

from typing import Literal

_PER_S, _BURST = 30.0, 200.0  # the fastest agent sends 20 a second
_BYTES_PER_MESSAGE = 1000
_FLOOD = -1000.0  # no backlog after an outage runs up such a debt
_MOST_SENDERS = 1_000_000


class RateLimit:
    def __init__(self) -> None:
        self._budgets: dict[str, tuple[float, float]] = {}  # what is left, and since when

    def judge(self, sender: str, size: int, now: float) -> Literal["within", "over", "flooding"]:
        """What is dropped is charged too, so a sender is heard again only once it slows down."""
        if (budget := self._budgets.get(sender)) is None and len(self._budgets) >= _MOST_SENDERS:
            self._budgets.clear()
        left, since = budget or (_BURST, now)
        left = min(left + (now - since) * _PER_S, _BURST) - 1 - size // _BYTES_PER_MESSAGE
        self._budgets[sender] = max(left, _FLOOD), now
        return "within" if left >= 0 else "over" if left > _FLOOD else "flooding"
