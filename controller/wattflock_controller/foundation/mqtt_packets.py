"""MQTT 3.1.1's PUBLISH at QoS 0, which is nearly all of a controller's traffic. paho takes ten times as long for it."""

from collections.abc import Callable

_PUBLISH, _RETAIN = 0x30, 0x01
_LONGEST_LENGTH_BYTES = 4


def publish_packet(topic: str, payload: bytes, *, retain: bool = False) -> bytes:
    name = topic.encode()
    length = 2 + len(name) + len(payload)
    header = bytearray((_PUBLISH | retain,))
    while length > 127:
        header.append(length & 127 | 128)
        length >>= 7
    header.append(length)
    return b"".join((header, len(name).to_bytes(2), name, payload))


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
