"""Numbers and text in 16-bit Modbus registers."""

import math
import struct
from collections.abc import Sequence
from typing import Literal, TypeAlias

NumberType: TypeAlias = Literal["u16", "s16", "u32", "s32", "u64", "f32"]
WordOrder: TypeAlias = Literal["high-first", "low-first"]

_FORMATS = {
    name: struct.Struct(f">{code}")
    for name, code in {"u16": "H", "s16": "h", "u32": "I", "s32": "i", "u64": "Q", "f32": "f"}.items()
}


class RegisterError(ValueError):
    """The words do not hold such a number, or the number does not fit the words."""


def width(kind: NumberType) -> int:
    """How many registers a number takes."""
    return _FORMATS[kind].size // 2


def decode_number(words: Sequence[int], kind: NumberType, order: WordOrder = "high-first") -> float | None:
    """The number as sent, before any scale. A float that is not finite is unknown."""
    try:
        packed = struct.pack(f">{len(words)}H", *(words if order == "high-first" else words[::-1]))
        value: float = _FORMATS[kind].unpack(packed)[0]
    except struct.error:
        raise RegisterError(f"{list(words)} is not one {kind}") from None
    return value if math.isfinite(value) else None


def encode_number(value: float, kind: NumberType, order: WordOrder = "high-first") -> list[int]:
    """The words for a number. One that does not fit is an error: wrapped, it would change sign."""
    try:
        whole = round(value)  # which refuses NaN and infinity, as an f32 would not
        packed = _FORMATS[kind].pack(value if kind == "f32" else whole)
    except (struct.error, OverflowError, ValueError):
        raise RegisterError(f"{value} does not fit in a {kind}") from None
    words = list(struct.unpack(f">{width(kind)}H", packed))
    return words if order == "high-first" else words[::-1]


def decode_string(words: Sequence[int]) -> str:
    """Padded ASCII, with anything unprintable left out."""
    raw = struct.pack(f">{len(words)}H", *words).partition(b"\0")[0]
    return bytes(byte for byte in raw if 32 <= byte < 127).decode().strip()
