"""Stray bytes, echoes and exceptions, as literal bytes on real sockets and pseudo-terminals."""

import asyncio
import os
import time
import tty
from contextlib import asynccontextmanager, closing, suppress

import pytest

from wattflock_agent.devices.driver import DeviceError, RefusedError
from wattflock_agent.devices.transport.endpoint import Endpoint
from wattflock_agent.devices.transport.modbus import ModbusBus
from wattflock_agent.devices.transport.rtu import ReplyFilter
from wattflock_agent.devices.transport.serial import TextPort
from wattflock_protocols.profile import Link
from wattflock_simulator.devices import DEVICES
from wattflock_simulator.devices.serving import serve
from wattflock_simulator.physics.homes import Home

READ, FIFTEEN = bytes.fromhex("01 03 0026 0001 65c1"), bytes.fromhex("01 03 02 000f f840")
WRITE_ONE, BAD_VALUE = bytes.fromhex("01 06 0026 0014 680e"), bytes.fromhex("01 86 03 0261")
WRITE_TWO, WROTE_TWO = bytes.fromhex("01 10 0026 0002 04 0014 0001 f059"), bytes.fromhex("01 10 0026 0002 a003")
QMOD, LINE_MODE = b"QMOD\x49\xc1\r", b"(L\x06\x07\r"

on_both_lines = pytest.mark.parametrize("transport", ["serial", "rtu+tcp"])


@asynccontextmanager
async def line(transport, answers):
    """Yields an endpoint. Its far end answers each request with the pieces in `answers`, a moment apart."""
    loop = asyncio.get_running_loop()

    def answer(request, send):
        for index, piece in enumerate(answers[request]):
            loop.call_later(0.003 * index, send, piece)

    if transport == "serial":
        far, near = os.openpty()
        tty.setraw(near)
        loop.add_reader(far, lambda: answer(os.read(far, 256), lambda piece: os.write(far, piece)))
        yield Endpoint("serial", os.ttyname(near))
        loop.remove_reader(far)
        os.close(far)
        os.close(near)
        return

    async def converse(reader, writer):
        with closing(writer), suppress(OSError, asyncio.CancelledError):
            while request := await reader.read(256):
                answer(request, writer.write)

    with closing(await asyncio.start_server(converse, "127.0.0.1", 0)) as server:
        yield Endpoint(transport, "127.0.0.1", server.sockets[0].getsockname()[1])


@asynccontextmanager
async def bus_on(transport, answers, timeout_s=2):
    async with line(transport, answers) as endpoint:
        bus = ModbusBus(endpoint, Link(single_write_function=6, timeout_s=timeout_s))
        try:
            yield bus
        finally:
            bus.reset()


@on_both_lines
@pytest.mark.parametrize(
    "noise",
    [
        pytest.param(lambda request, reply: [reply], id="none"),
        pytest.param(lambda request, reply: [b"\x00" + reply], id="stray"),
        pytest.param(lambda request, reply: [b"\x01", reply], id="stray like the unit id"),
        pytest.param(lambda request, reply: [request + reply], id="echo"),
        pytest.param(lambda request, reply: [request[:3], request[3:], b"\xff", reply[:4], reply[4:]], id="both"),
    ],
)
async def test_reads_and_writes_succeed_through_noise(transport, noise):
    replies = {READ: FIFTEEN, WRITE_ONE: WRITE_ONE, WRITE_TWO: WROTE_TWO}
    async with bus_on(transport, {request: noise(request, reply) for request, reply in replies.items()}) as bus:
        await bus.write(38, [20])
        assert await bus.read("holding", 38, 1) == [15]
        await bus.write(38, [20, 1])


@pytest.mark.parametrize("echo", [b"", READ])
def test_any_stray_byte_is_skipped_however_the_bytes_arrive(echo):
    for stray in range(256):
        replies, received = ReplyFilter(), echo + bytes([stray]) + FIFTEEN
        replies(True, READ)
        passed = [replies(False, received[: end + 1]) for end in range(len(received))]
        assert passed == [b""] * (len(received) - 1) + [FIFTEEN]


@on_both_lines
async def test_the_echo_of_a_single_write_does_not_hide_its_refusal(transport):
    async with bus_on(transport, {READ: [READ, FIFTEEN], WRITE_ONE: [WRITE_ONE, BAD_VALUE]}) as bus:
        with pytest.raises(RefusedError, match="bad value"):
            await bus.write(38, [20])


@on_both_lines
async def test_the_echo_of_a_single_write_is_not_taken_for_a_silent_device_s_reply(transport):
    async with bus_on(transport, {READ: [READ, FIFTEEN], WRITE_ONE: [WRITE_ONE]}, timeout_s=0.3) as bus:
        with pytest.raises(DeviceError, match="no valid reply to writing"):
            await bus.write(38, [20])


@pytest.mark.parametrize("damaged", ["01 03 02 000e f840", "02 03 02 0063 bc6d"], ids=["checksum", "another unit"])
def test_a_damaged_reply_or_another_unit_s_never_passes(damaged):
    replies = ReplyFilter()
    replies(True, READ)
    assert replies(False, b"\x00" + bytes.fromhex(damaged)) == b""


@pytest.mark.parametrize(
    ("exception", "raised"),
    [
        *((frame, RefusedError) for frame in ("01 80f0", "02 c0f1", "03 0131")),
        *((frame, DeviceError) for frame in ("04 40f3", "05 8133", "06 c132", "08 40f6", "0a c137", "0b 00f7")),
    ],
)
async def test_only_a_lasting_exception_is_a_refusal(exception, raised):
    async with bus_on("rtu+tcp", {READ: [bytes.fromhex(f"01 83 {exception}")]}, timeout_s=0.2) as bus:
        with pytest.raises(DeviceError) as error:
            await bus.read("holding", 38, 1)
    assert error.type is raised
    assert raised is RefusedError or f"exception {int(exception[:2], 16)} when reading" in str(error.value)


@on_both_lines
@pytest.mark.parametrize("noise", [b"\x00", b"\xff", b"\r", b"(", QMOD, QMOD + b"\x00"])
async def test_a_pi30_reply_is_found_after_noise(transport, noise):
    async with line(transport, {QMOD: [noise, LINE_MODE]}) as endpoint:
        with closing(TextPort(endpoint, Link())) as port:
            assert [await port.exchange(QMOD) for _ in range(2)] == [LINE_MODE] * 2


@pytest.mark.parametrize(
    ("name", "request_", "reply"), [("growatt-spf", READ, FIFTEEN), ("voltronic-pi30", QMOD, LINE_MODE)]
)
async def test_a_simulated_line_echoes_adds_a_byte_and_loses_requests(name, request_, reply):
    device = DEVICES[name].alone(Home(device=name), time.monotonic)
    device.faults.echo, device.faults.stray_byte = True, b"\xfe"
    async with serve(device, "rtu+tcp") as address, asyncio.timeout(5):
        reader, writer = await asyncio.open_connection("127.0.0.1", Endpoint.parse(address).port)
        with closing(writer):
            device.faults.lost_share = 1
            writer.write(request_)
            assert await reader.readexactly(len(request_)) == request_
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(reader.read(1), 0.05)
            device.faults.lost_share = 0
            writer.write(request_)
            expected = request_ + b"\xfe" + reply
            assert await reader.readexactly(len(expected)) == expected
