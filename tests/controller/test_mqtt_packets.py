"""Plain publishes, against the bytes that MQTT 3.1.1 gives in its sections 2.2.3 and 3.3."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from wattflock_controller.foundation.mqtt_packets import publish_packet, split_packets

PING_ANSWER = b"\xd0\x00"


@pytest.mark.parametrize(
    ("length", "encoded"), [(127, b"\x7f"), (128, b"\x80\x01"), (321, b"\xc1\x02"), (16_384, b"\x80\x80\x01")]
)
def test_a_publish_has_the_standard_s_bytes(length, encoded):
    payload = b"x" * (length - 5)
    assert publish_packet("a/b", payload, retain=True) == b"\x31" + encoded + b"\x00\x03a/b" + payload


@given(st.integers(1, 400))
def test_packets_come_out_whole_however_the_stream_is_cut(size):
    stream = b"\x30\x05\x00\x03a/b" + PING_ANSWER + b"\x31\xc1\x02\x00\x01c" + b"y" * 318
    found, rest = [], b""
    for start in range(0, len(stream), size):
        rest = split_packets(rest + stream[start : start + size], lambda *parts: found.append(parts), found.append)
    assert (found, rest) == ([("a/b", b"", False), PING_ANSWER, ("c", b"y" * 318, True)], b"")


@pytest.mark.parametrize("stream", [b"\x30\xff\xff\xff\xff\x01", b"\x30\x03\x00\x09a"])
def test_what_is_not_mqtt_is_refused(stream):
    with pytest.raises(ValueError, match="the broker sent"):
        split_packets(stream, print, print)
