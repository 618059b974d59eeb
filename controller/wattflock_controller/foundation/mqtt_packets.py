"""A few packets of MQTT 3.1.1. PUBLISH is nearly all of a controller's traffic, and paho takes ten times as long."""

from collections.abc import Callable

_CONNECT, _PUBLISH, _SUBSCRIBE = 0x10, 0x30, 0x82
_RETAIN = 0x01
_LONGEST_LENGTH_BYTES = 4


def publish_packet(topic: str, payload: bytes, *, retain: bool = False) -> bytes:
    return _packet(_PUBLISH | retain, _text(topic) + payload)


def connect_packet(client_id: str, username: str | None, password: str | None) -> bytes:
    """With a clean session, and a keepalive of a minute."""
    credentials = [part for part in (username, username and password) if part]
    flags = (0x02, 0x82, 0xC2)[len(credentials)]
    return _packet(_CONNECT, _text("MQTT") + bytes((4, flags, 0, 60)) + b"".join(map(_text, (client_id, *credentials))))


def subscribe_packet(topic: str) -> bytes:
    return _packet(_SUBSCRIBE, b"\x00\x01" + _text(topic) + b"\x00")


def _packet(first_byte: int, body: bytes) -> bytes:
    length = len(body)
    header = bytearray((first_byte,))
    while length > 127:
        header.append(length & 127 | 128)
        length >>= 7
    header.append(length)
    return bytes(header) + body


def _text(text: str) -> bytes:
    encoded = text.encode()
    return len(encoded).to_bytes(2) + encoded


def split_packets(
    data: bytes, on_publish: Callable[[str, bytes, bool], None], on_other: Callable[[bytes], None]
) -> bytes:
    """Hands over each whole packet in `data`, and returns the rest. It raises ValueError if `data` is not MQTT."""
    start = 0
    while found := _body(data, start):
        body, end = found
        if data[start] & ~_RETAIN == _PUBLISH:
            payload = body + 2 + int.from_bytes(data[body : body + 2])
            if payload > end:
                raise ValueError("the broker sent a topic that is longer than its packet")
            topic = data[body + 2 : payload].decode(errors="replace")
            on_publish(topic, data[payload:end], bool(data[start] & _RETAIN))
        else:
            on_other(data[start:end])
        start = end
    return data[start:]


def _body(data: bytes, start: int) -> tuple[int, int] | None:
    """Where the body of the packet at `start` begins and ends, or None if the packet is not whole yet."""
    length = 0
    for place, byte in enumerate(data[start + 1 : start + 1 + _LONGEST_LENGTH_BYTES]):
        length |= (byte & 127) << 7 * place
        if byte < 128:
            body = start + 2 + place
            return (body, body + length) if body + length <= len(data) else None
    if len(data) > start + _LONGEST_LENGTH_BYTES:
        raise ValueError("the broker sent a packet with an impossible length")
    return None
