"""What the registry says of each member of the fleet: a unit (group/id), a meter (meter:site), or the signal's feed."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from wattflock_protocols import Info, InputError
from wattflock_protocols.topics import BASE_POINT_TOPIC, ID, METER_TOPICS, SIGNAL_TOPIC, Address

SIGNAL, METER = "signal", "meter:"
USUAL_LOAD_KW = 30.0  # more than a household's connection carries


class Ratings(NamedTuple):
    capacity_wh: float
    max_charge_w: float
    max_discharge_w: float
    max_load_w: float

    def cap(self, claimed: Info) -> Info:
        own = {name: min(getattr(claimed, name), getattr(self, name)) for name in self._fields[:3]}
        return claimed.model_copy(update=own)


class Enrolment(NamedTuple):
    name: str
    ratings: Ratings | None  # of a unit
    key_id: str | None  # until it has joined, and once it is revoked, None
    token_expires_ms: int | None = None
    muted_until_ms: int = 0

    @property
    def common_name(self) -> str:
        """The brokers' name for it. The key is part of it, so that an earlier key of the same unit has no rights."""
        return f"{re.sub('[/:]', '.', self.name)[:31]}.{self.key_id}"

    def status(self, now_ms: int) -> Literal["joined", "muted", "waiting", "token expired", "revoked"]:
        if self.key_id:
            return "muted" if now_ms < self.muted_until_ms else "joined"
        if self.token_expires_ms is None:
            return "revoked"
        return "waiting" if now_ms < self.token_expires_ms else "token expired"

    def topics(self) -> tuple[list[str], list[str]]:
        """Those that it may write, and those that it may read."""
        if self.name == SIGNAL:
            return [SIGNAL_TOPIC], [BASE_POINT_TOPIC]
        if self.name.startswith(METER):
            return [METER_TOPICS.replace("+", self.name.removeprefix(METER))], []
        topic = Address(*self.name.split("/")).topic
        return [*map(topic, ("info", "telemetry", "energy"))], [*map(topic, ("setpoint", "ack", "notice"))]


@dataclass(frozen=True, eq=False)
class Members:
    """Those that have joined and are not revoked. It is replaced and never changed, so any thread may read it."""

    members: Mapping[str, Enrolment] = field(default_factory=dict)
    revoked_serials: frozenset[int] = frozenset()


def valid_name(text: str) -> str:
    if not re.fullmatch(f"{ID}/{ID}|{METER}{ID}|{SIGNAL}", name := text.lower()):
        raise InputError(f"{text!r} should be GROUP/ID, meter:SITE or signal, with ids of a-z, 0-9, _ and -")
    return name
