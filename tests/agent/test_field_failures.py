"""Sixteen things that have gone wrong with other people's software. docs/reference/devices.md lists them."""

import asyncio
import struct
import tomllib
from contextlib import asynccontextmanager
from datetime import timedelta
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from pymodbus.framer import FramerRTU

from tests.support.household import STEPPED, Household, Words, connect, simulated
from tests.support.waiting import virtual_time
from wattflock_agent.devices.driver import DeviceError
from wattflock_agent.devices.transport.endpoint import Endpoint
from wattflock_agent.devices.transport.modbus import ModbusBus
from wattflock_protocols.profile import Link, load_profile
from wattflock_simulator.devices import sunspec


@virtual_time
async def test_1_an_spf_is_never_read_where_it_reboots_nor_faster_than_it_allows():
    home = await Household("growatt-spf").start()
    await home.holding(1000)
    await home.stop()
    assert (home.device.reboots, home.device.rushed) == (0, 0)
    with pytest.raises(DeviceError):  # the danger is real: this is what SunSpec discovery would do to it
        await connect(home.device, load_profile("sunspec"))[0].identify()
    assert home.device.reboots > 0


@virtual_time
async def test_2_a_discharge_block_does_not_outlast_a_poll_of_a_power_cut():
    home = await Household("sunspec:124").start()
    await home.holding(0)
    home.device.set_grid(False)
    assert home.device.house_is_dark
    await asyncio.sleep(2.01)
    assert not home.device.house_is_dark


@pytest.mark.parametrize("leftover_s", [0, 1])
@virtual_time
async def test_3_a_leftover_revert_timer_neither_ends_a_hold_nor_makes_it_endless(leftover_s):
    home = Household("sunspec")
    home.device.settings[sunspec.TIMER + 1] = leftover_s
    await (await home.start()).holding(-1000)
    for _ in range(100):
        await asyncio.sleep(0.3)
        assert home.power_w == pytest.approx(-1000, abs=1)
    await home.kill()
    await asyncio.sleep(15)
    assert home.power_w == pytest.approx(0, abs=1)


@pytest.mark.parametrize("name", STEPPED)
@virtual_time
async def test_4_flash_is_written_only_on_change(name):
    home = await Household(name, poll_s=30).start()
    await home.holding(-600)
    await asyncio.sleep(2 * 3600)
    assert home.device.forced
    assert set(home.device.flash_writes.values()) == {1}


@pytest.mark.parametrize(
    ("name", "field"), [("sunspec", "power_w"), ("sma-sunny-island", "power_w"), ("victron-ess", "soc")]
)
@virtual_time
async def test_5_a_sentinel_is_unknown(name, field):
    device = simulated(name)
    device.faults.asleep = True
    driver, _ = connect(device)
    await driver.identify()
    assert getattr(await driver.read(), field) is None


@virtual_time
async def test_6_a_scale_factor_is_read_with_its_value():
    home = await Household("sunspec").start()
    await home.holding(-2000)
    home.device.power_exponent = 1
    await asyncio.sleep(3)
    assert home.reports[-1].power_w == pytest.approx(-2000, abs=80)


@asynccontextmanager
async def scripted(transport, replies):
    """A server that gives each request the next of `replies`: a function of the request, or a list of such frames."""
    seen = {"connections": 0, "requests": 0}

    async def converse(reader, writer):
        seen["connections"] += 1
        while request := await reader.read(256):
            reply, seen["requests"] = replies[seen["requests"]], seen["requests"] + 1
            writer.write(reply(request))
        writer.close()

    server = await asyncio.start_server(converse, "127.0.0.1", 0)
    bus = ModbusBus(Endpoint(transport, "127.0.0.1", server.sockets[0].getsockname()[1]), Link(timeout_s=0.5))
    yield bus, seen
    bus.reset()
    server.close()


def rtu(*words):
    frame = struct.pack(f">BBB{len(words)}H", 1, 3, 2 * len(words), *words)
    return lambda _: frame + FramerRTU.compute_CRC(frame).to_bytes(2)


def tcp(word, behind=0):
    return lambda request: struct.pack(">HHHBBBH", (int.from_bytes(request[:2]) - behind) % 65536, 0, 5, 1, 3, 2, word)


async def test_7_a_gateway_s_replayed_reply_is_caught_by_its_length():
    async with scripted("rtu+tcp", [rtu(0x5345, 0x5249, 0x414C), rtu(55)]) as (bus, seen):
        assert await bus.read("holding", 18, 1) == [55]
    assert seen["connections"] == 2


@virtual_time
async def test_7_or_else_by_what_it_would_mean():
    home = await Household("growatt-spf").start()
    await home.holding(-600)
    honest = home.device.registers
    home.device.registers = lambda *request: honest(*request) | {77: 0x3245, 78: 0x5249}  # 84 MW
    await asyncio.sleep(5)
    home.device.registers = honest
    await asyncio.sleep(30)
    assert None in [report.power_w for report in home.reports]
    assert max(abs(report.power_w or 0) for report in home.reports) < 2000


async def test_8_transaction_ids_out_of_step_mean_a_new_connection():
    async with scripted("tcp", [tcp(1), tcp(1, behind=1), tcp(2)]) as (bus, seen):
        assert [await bus.read("holding", address, 1) for address in (1, 2)] == [[1], [2]]
    assert seen["connections"] == 2


async def test_9_requests_share_one_connection_one_at_a_time():
    def echo_address(request):
        assert len(request) == 12  # two in flight would arrive together
        return tcp(int.from_bytes(request[8:10]))(request)

    async with scripted("tcp", [echo_address] * 20) as (bus, seen):
        assert await asyncio.gather(*(bus.read("holding", n, 1) for n in range(20))) == [[n] for n in range(20)]
    assert seen["connections"] == 1


@virtual_time
async def test_10_victron_is_refreshed_early_and_gets_back_the_mode_that_it_had():
    home = Household("victron-ess")
    home.device.settings[2902] = 1
    await home.start()
    await home.holding(-1000)
    home.on_report = lambda _: None  # no new setpoints, so only the agent's own refresh feeds it
    writes = len(home.wire.writes)
    await asyncio.sleep(6.1)
    assert [address for address, _ in home.wire.writes[writes:]][:3] == [37] * 3
    await home.stop()
    assert home.device.settings[2902] == 1


@virtual_time
async def test_11_words_from_different_reads_are_never_joined():
    words = dict.fromkeys(range(1200), 0) | {0: 5, 653: 0xFFF6, 659: 0}  # -10 W, and a high word from a moment later
    driver, _ = connect(Words(words), load_profile("deye-3p"))
    assert (await driver.read()).load_w == -10


@pytest.mark.parametrize("name", [*STEPPED, "victron-ess"])
@virtual_time
async def test_12_a_second_controller_is_noticed_and_has_the_last_word(name):
    home = await Household(name).start()
    await home.holding(-600)
    ours = dict(home.device.owner_settings())
    home.device.meddle()
    theirs = {key: value for key, value in home.device.owner_settings().items() if value != ours[key]}
    await home.until(lambda: "second_controller" in home.reports[-1].faults and home.journal.saved is None)
    await asyncio.sleep(600)
    assert home.device.owner_settings() == home.before | theirs


@virtual_time
async def test_13_the_owner_s_settings_are_on_disk_before_the_first_write(tmp_path):
    home, on_disk = Household("victron-ess", tmp_path / "journal.db"), []
    home.wire.around_write = lambda: on_disk.append((tmp_path / "journal.db").read_bytes())
    await (await home.start()).holding(500)
    assert b'"ess_mode": [2]' in on_disk[0]


@virtual_time
async def test_14_nak_is_no_data():
    home = await Household("voltronic-pi30").start()
    await home.until(lambda: home.reports)
    home.device.faults.asleep = True
    await asyncio.sleep(30)
    report = home.reports[-1]
    assert (report.soc, report.power_w, report.load_w, report.unavailable) == (None, None, None, "device unreachable")


@pytest.mark.parametrize("project", ["pyproject.toml", "agent/pyproject.toml"])
def test_15_pymodbus_is_held_to_the_minor_version_that_is_tested(project):
    needs = tomllib.loads((Path(__file__).parents[2] / project).read_text())["project"]["dependencies"]
    allowed = next(need for need in map(Requirement, needs) if need.name == "pymodbus").specifier
    major, minor, _ = metadata.version("pymodbus").split(".")
    assert metadata.version("pymodbus") in allowed
    assert f"{major}.{int(minor) + 1}.0" not in allowed


@virtual_time
async def test_16_leases_ignore_the_wall_clock_and_quiet_hours_distrust_it():
    home = await Household("sunspec", owner={"quiet_hours": ["22:00-06:00"]}).start()
    await home.holding(-1000)
    home.local_time -= timedelta(days=400)
    home.wanted_w = ...
    await asyncio.sleep(5)
    assert not home.restored
    await asyncio.sleep(5.1)
    assert home.restored
    home.local_time, home.wanted_w = None, -1000
    await asyncio.sleep(10)
    assert (home.restored, home.reports[-1].unavailable) == (True, "clock not set")
