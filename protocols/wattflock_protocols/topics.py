"""MQTT topics: wattflock/v1/{group}/{unit}/{kind}."""

import re
from typing import Annotated, NamedTuple, TypeAlias

from pydantic import AfterValidator

from .errors import BadMessageError

_ROOT = "wattflock/v1"
ID = "[a-z0-9_-]{1,64}"
_UNIT_TOPIC = re.compile(f"{_ROOT}/({ID})/({ID})/([a-z]+)")
_METER_TOPIC = re.compile(f"{_ROOT}/meter/({ID})")

SIGNAL_TOPIC = f"{_ROOT}/signal"
BASE_POINT_TOPIC = f"{_ROOT}/basepoint"
METER_TOPICS = f"{_ROOT}/meter/+"


class Address(NamedTuple):
    """Where a unit lives on the broker."""

    group: str
    unit: str

    def topic(self, kind: str) -> str:
        return f"{_ROOT}/{self.group}/{self.unit}/{kind}"

    def __str__(self) -> str:
        return f"{self.group}/{self.unit}"


def parse_topic(topic: str) -> tuple[Address, str]:
    """The unit that a topic belongs to, and the kind of message."""
    match = _UNIT_TOPIC.fullmatch(topic)
    if not match:
        raise BadMessageError("malformed", "ids in a topic are 1 to 64 of a-z, 0-9, _ and -")
    return Address(match[1], match[2]), match[3]


def meter_of(topic: str) -> str | None:
    """The site, if this is a meter's topic."""
    return match[1] if (match := _METER_TOPIC.fullmatch(topic)) else None


def _valid_id(text: str) -> str:
    if not re.fullmatch(ID, text):
        raise ValueError("use 1 to 64 of a-z, 0-9, _ and -")
    return text


Id: TypeAlias = Annotated[str, AfterValidator(_valid_id)]
