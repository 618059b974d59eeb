"""One direction of a home's connection to the broker. As on TCP, a message that stalls holds up those behind it."""

import asyncio
import math
import random
from collections.abc import Callable
from typing import Annotated

from pydantic import Field

from wattflock_protocols.config import Section
from wattflock_protocols.messages import Fraction

_DELAY_SPREAD = 0.5  # of the delay's logarithm


class LinkQuality(Section):
    delay_s: Annotated[float, Field(ge=0, le=60)] = 0.0  # the median
    stalled: Fraction = 0.0  # the share of messages
    longest_stall_s: Annotated[float, Field(ge=0, le=600)] = 8.0  # the shortest is a quarter of it
    lost: Fraction = 0.0

    @property
    def perfect(self) -> bool:
        return not (self.delay_s or self.stalled or self.lost)


MOBILE = LinkQuality(delay_s=0.25, stalled=0.02, lost=0.02)


class Link:
    def __init__(self, quality: LinkQuality, rng: random.Random) -> None:
        self._quality = quality
        self._rng = rng
        self._free_at = -math.inf

    def carry(self, arrive: Callable[[], object]) -> None:
        """Calls `arrive` when the message gets there, if it does."""
        quality, rng = self._quality, self._rng
        if quality.perfect:
            arrive()
            return
        if rng.random() < quality.lost:
            return
        delay_s = quality.delay_s * rng.lognormvariate(0, _DELAY_SPREAD)
        if rng.random() < quality.stalled:
            delay_s += rng.uniform(0.25, 1) * quality.longest_stall_s
        loop = asyncio.get_running_loop()
        self._free_at = max(loop.time() + delay_s, self._free_at + 1e-6)
        loop.call_at(self._free_at, arrive)
