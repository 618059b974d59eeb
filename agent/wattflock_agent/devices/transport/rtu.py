"""Finds the reply to a Modbus RTU request among the other bytes on a line. No I/O.

An RS-485 line often carries a stray byte when it turns around, and some adapters hand back everything that they send.
RTU marks a frame's start only by silence, which USB adapters and gateways do not keep. So the reply is found by what
the request says that it must look like, and by its checksum.
"""

from pymodbus.framer import FramerRTU

_READS = (3, 4)
_WRITE_SINGLE = 6
_EXCEPTION = 0x80
_EXCEPTION_SIZE = 5
_WRITE_REPLY_SIZE = 8
_READ_OVERHEAD = 5  # unit, function, byte count and checksum


class ReplyFilter:
    """Stands between a line and pymodbus, as its `trace_packet`, and lets only the awaited reply through."""

    def __init__(self) -> None:
        self.echoes: bool | None = None  # whether the line hands back requests. None until a reply has shown it
        self._request = b""

    def __call__(self, sending: bool, data: bytes) -> bytes:
        """When not sending, `data` is all that has arrived since the request. Gives no bytes until a reply is whole."""
        if sending:
            self._request = data
            return data
        reply = self._find_reply(data) if self._request else b""
        if reply:
            self._request = b""
        return reply

    def _find_reply(self, received: bytes) -> bytes:
        request = self._request
        # The reply to a single write equals its request, so only other requests can show whether the line echoes.
        shows_echo = request[1] != _WRITE_SINGLE
        awaits_echo = shows_echo or bool(self.echoes)
        echoed = False
        rest = received
        while rest:
            if awaits_echo and not echoed and rest.startswith(request):
                echoed = True
                rest = rest.removeprefix(request)
                continue
            size = _reply_size(request, rest)
            may_become_echo = self.echoes is not False and not echoed and request.startswith(rest)
            if len(rest) < size or may_become_echo:
                return b""
            if size and FramerRTU.check_CRC(rest[: size - 2], int.from_bytes(rest[size - 2 : size])):
                if shows_echo:
                    self.echoes = echoed
                return rest[:size]
            rest = rest[1:]
        return b""


def _reply_size(request: bytes, frame: bytes) -> int:
    """The length that `frame` will have if it starts like a reply to `request`, or 0 if it does not."""
    unit, function = request[:2]
    if unit not in (0, frame[0]):  # a device that answers unit 0 does so under its own id
        return 0
    if frame[1:2] == bytes([function | _EXCEPTION]):
        return _EXCEPTION_SIZE
    if function not in _READS:
        return _WRITE_REPLY_SIZE if frame[1:4] == request[1:4] else 0
    if len(frame) < 3 or frame[1] != function:
        return 0
    size = _READ_OVERHEAD + frame[2]
    as_asked = frame[2] == 2 * int.from_bytes(request[4:6])
    # A reply of another length is not waited for. If it is whole, it passes, so that the read fails at once.
    return size if as_asked or len(frame) >= size else 0
