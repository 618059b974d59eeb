"""A block: an exact, compressed copy of some of one unit's rows of `intervals`.

Format 1 is a JSON object with a list for each column, compressed by zlib, which adds a checksum. JSON keeps every bit
of a float. A column that counts upwards is stored as its first value and then its steps, which compress better.
"""

import json
import zlib
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

from wattflock_protocols import InputError

from . import schema

IntervalRow: TypeAlias = dict[str, Any]  # by the columns of `intervals`, in their order

FORMAT = 1
COLUMNS = tuple(schema.intervals.c.keys())

_STORED_AS_STEPS = ("counter", "start_ms", "received_ms")


class UnreadableBlockError(InputError):
    """Nothing is settled or shown without the block, because its energy would count as zero."""


def pack(rows: Sequence[IntervalRow]) -> bytes:
    columns = {name: [row[name] for row in rows] for name in COLUMNS}
    for name in _STORED_AS_STEPS:
        columns[name] = [after - before for before, after in pairwise([0, *columns[name]])]
    return zlib.compress(json.dumps(columns, separators=(",", ":")).encode())


def unpack(block: Mapping[Any, Any]) -> list[IntervalRow]:
    """`block` is a row of `interval_blocks`. A column that was added after the block was packed is unknown."""
    if block["format"] > FORMAT:
        raise UnreadableBlockError(f"{_name(block)} is from a newer wattflock. Upgrade this one")
    try:
        columns = json.loads(zlib.decompress(block["packed"]))
    except (zlib.error, ValueError) as error:
        raise UnreadableBlockError(f"{_name(block)} is damaged ({error}). Restore a backup") from None
    for name in _STORED_AS_STEPS:
        columns[name] = list(accumulate(columns[name]))
    unknown = [None] * len(columns["counter"])
    rows = zip(*(columns.get(name, unknown) for name in COLUMNS), strict=True)
    return [dict(zip(COLUMNS, row, strict=True)) for row in rows]


def _name(block: Mapping[Any, Any]) -> str:
    day = datetime.fromtimestamp(block["day_ms"] / 1000, UTC).date()
    return f"the rolled-up energy of {block['unit']} on {day}"
