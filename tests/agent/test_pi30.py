import json

import pytest

from tests.support.waiting import virtual_time
from wattflock_agent.devices.driver import Command, DeviceError, Efficiency
from wattflock_agent.devices.drivers.pi30 import Pi30Driver
from wattflock_protocols.pi30 import FrameError, decode_frame, encode_frame
from wattflock_protocols.profile import load_profile

USUAL = {
    "QPIRI": "(230.0 21.7 230.0 50.0 21.7 5000 4000 48.0 46.0 42.0 56.4 54.0 0 30 060 1 1 0 6 01 0 0 54.0 0 1",
    "QMUCHGCR": "(002 010 020 030",
    "QMOD": "(L",
    "QPIGS": "(231.0 50.0 230.0 50.0 0500 0480 010 400 50.00 000 070 0040 0000 000.0 00.00 00011 00010000",
}


class Script:
    """A port that gives set replies, acknowledges the settings in `takes`, and refuses the rest."""

    def __init__(self, takes=(), **frames):
        self.frames = {query: encode_frame(text) for query, text in USUAL.items()} | frames
        self.frames |= dict.fromkeys(takes, b"(ACK\x39\x20\r")
        self.told = []

    async def exchange(self, request):
        self.told += [request] * (not request.startswith(b"Q"))
        return self.frames.get(request[:-3].decode(), b"(NAK\x73\x73\r")

    def close(self):
        pass


async def driver_on(port):
    driver = Pi30Driver(port, load_profile("voltronic-pi30"), Efficiency(1, 1))
    await driver.identify()
    return driver


@pytest.fixture
def captures(data):
    frames = json.loads((data / "devices/voltronic/pi30_frames.json").read_text())
    return [frame | {"bytes": bytes.fromhex(frame["reply_hex"])} for frame in frames]


@pytest.mark.parametrize(
    ("text", "crc"),
    [("QPIGS", "b7a9"), ("QPIRI", "f854"), ("QMOD", "49c1"), ("(ACK", "3920"), ("POP00", "c248"), ("POP02", "e20b")],
)
def test_published_checksums(text, crc):
    assert encode_frame(text) == text.encode() + bytes.fromhex(crc) + b"\r"


def test_the_five_damaged_captures_are_rejected_and_the_rest_are_not(captures):
    def is_whole(frame):
        try:
            return bool(decode_frame(frame))
        except FrameError:
            return False

    assert [is_whole(capture["bytes"]) for capture in captures] == [capture["crc_ok"] for capture in captures]
    assert sum(not capture["crc_ok"] for capture in captures) == 5


@virtual_time
async def test_captures_decode_to_their_sources_values(captures):
    checked = 0
    for capture in filter(lambda capture: capture["crc_ok"], captures):
        reading = await (await driver_on(Script(**{capture["command"]: capture["bytes"]}))).read()
        if source := capture.get("expected_by_source"):
            assert (reading.voltage_v, reading.load_w, reading.battery_v, 100 * reading.soc) == pytest.approx(
                (source["grid_v"], source["out_w"], source["batt_v"], source["batt_pct"])
            )
            assert reading.grid_present == (source["grid_v"] > 0)
            assert reading.power_w in (0, 57.5 * 12)  # one rests, and the other charges at 12 A from solar
            checked += 1
    assert checked == 2


@virtual_time
async def test_a_12_volt_unit_discharging_with_the_grid_present(data):
    replies = json.loads((data / "devices/voltronic/pi30_payloads_without_crc.json").read_text())
    first = {reply["command"]: encode_frame(reply["reply_text"]) for reply in reversed(replies)}
    driver = await driver_on(Script(**first))
    reading = await driver.read()
    assert (reading.soc, reading.load_w, reading.grid_present) == (0.8, 283, True)
    assert reading.power_w == pytest.approx(-24 * 13.1)
    assert await driver.settings() == {"output_priority": (2,), "charger_priority": (2,), "utility_charge_a": (20,)}


@pytest.mark.parametrize(
    ("power_w", "expected"),
    [(1000, ["MUCHGC020", "PCP02", "POP00"]), (0, ["POP00", "PCP03"]), (-480, ["POP02", "PCP03"]),
     (None, ["POP01", "PCP00", "MUCHGC030"])],
)  # fmt: skip
@virtual_time
async def test_a_command_is_these_texts(power_w, expected):
    port = Script(takes=expected)
    driver = await driver_on(port)
    saved = await driver.settings()
    if power_w is None:
        writes = driver.plan_restore(saved)
    else:
        writes = driver.plan(Command(power_w, 60, 0.3, 1, 4000), await driver.read(), saved, taking=True)
    for write in writes:
        await driver.write(write.values)
    assert [request[:-3].decode() for request in port.told] == expected


@virtual_time
async def test_a_newer_model_gets_its_charge_current_in_four_digits():
    port = Script(takes=["MUCHGC0020"])
    await (await driver_on(port)).write({"utility_charge_a": (20,)})
    assert port.told[-1].startswith(b"MUCHGC0020")


@pytest.mark.parametrize("query", ["QPIRI", "QMOD", "QMUCHGCR"])
@virtual_time
async def test_a_late_reply_to_another_query_is_not_taken_for_a_reading(query):
    driver = await driver_on(Script(QPIGS=encode_frame(USUAL[query])))
    with pytest.raises(DeviceError, match="bad reply to QPIGS"):
        await driver.read()
