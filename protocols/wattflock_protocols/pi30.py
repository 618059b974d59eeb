"""Voltronic's PI30 framing: ASCII text, a CRC-16/XMODEM and a carriage return."""

import binascii

_RESERVED = b"(\r\n"  # a CRC byte that equals one of these is raised by one


class FrameError(ValueError):
    """The bytes are not a whole, undamaged frame."""


def _crc(body: bytes, reserved: bytes = _RESERVED) -> bytes:
    return bytes(byte + (byte in reserved) for byte in binascii.crc_hqx(body, 0).to_bytes(2))


def encode_frame(text: str) -> bytes:
    body = text.encode("ascii")
    return body + _crc(body) + b"\r"


def decode_frame(frame: bytes) -> str:
    body, crc, end = frame[:-3], frame[-3:-1], frame[-1:]
    # Implementations disagree on whether a zero is raised too.
    if not body or end != b"\r" or crc not in (_crc(body), _crc(body, _RESERVED + b"\0")):
        raise FrameError("its checksum is wrong")
    if not body.isascii():
        raise FrameError("it is not ASCII")
    return body.decode()
