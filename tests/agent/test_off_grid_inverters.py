"""Solar, power cuts and preconditions on the Voltronic, the Growatt SPF and the APC Smart-UPS."""

import asyncio

import pytest

from tests.agent.test_pi30 import USUAL, Script, driver_on
from tests.agent.test_register_words import APC, SPF, SPF_HOLDING, identified
from tests.support.household import Household, Words, connect, simulated
from tests.support.waiting import virtual_time
from wattflock_agent.devices.driver import DeviceError
from wattflock_protocols.pi30 import encode_frame

OFF_GRID = ["growatt-spf", "voltronic-pi30", "voltronic-pi30:max"]
# 20 A at 50 V charge the battery, and the house takes 500 W. The inputs give 900 W and 600 W.
SUNNY = "(231.0 50.0 230.0 50.0 0520 0500 010 400 50.00 020 070 0040 03.0 300.0 00.00 00000 00010110 00 00 00900 010"
SECOND_INPUT = "(02.0 300.0 00600 "
UTILITY_FIRST = USUAL["QPIRI"].replace("060 1 1 0", "060 1 0 0")
BATTERY_FIRST = USUAL["QPIRI"].replace("060 1 1 0", "060 1 2 0")


class Voltronic(Script):
    """Answers with set texts. It is silent to a query whose text is None, and to the next `lost` requests for it."""

    def __init__(self, takes=(), **texts):
        super().__init__(takes)
        self.lost = {}
        self.says(**texts)

    def says(self, **texts):
        self.frames |= {query: text and encode_frame(text) for query, text in texts.items()}

    async def exchange(self, request):
        query = request[:-3].decode()
        self.lost[query] = self.lost.get(query, 0) - 1
        if self.lost[query] >= 0 or (reply := await super().exchange(request)) is None:
            raise DeviceError("no reply")
        return reply


def flags(*set_):
    return "(" + "".join("01"[index in set_] for index in range(32))


def drawn_w(reading):
    return reading.load_w - reading.solar_w + reading.power_w


@virtual_time
async def test_a_growatt_s_second_solar_input_is_not_grid_charging():
    words = SPF | {0: 12, 4: 9000, 6: 6000, 10: 5000, 77: 0xFFFF, 78: 0xD8F0}
    driver, _, _ = await identified("growatt-spf", Words(SPF_HOLDING, words))
    reading = await driver.read()
    assert (reading.solar_w, reading.power_w, drawn_w(reading)) == (1500, 1000, 0)


@virtual_time
async def test_a_voltronic_s_second_solar_input_is_not_grid_charging():
    reading = await (await driver_on(Voltronic(QPIGS=SUNNY, QPIGS2=SECOND_INPUT))).read()
    assert (reading.solar_w, reading.power_w, drawn_w(reading)) == (1500, 1000, 0)


@pytest.mark.parametrize("answer", ["(NAK", None, "(120.0 60.0 120.0 60.0 0240 0230 009 0003 103.8 52.10 01000000"])
@virtual_time
async def test_a_voltronic_with_one_input_is_not_asked_for_a_second_until_it_is_identified_again(answer):
    port = Voltronic(QPIGS=SUNNY, QPIGS2=answer)
    driver = await driver_on(port)
    port.says(QPIGS2=SECOND_INPUT)
    assert (await driver.read()).solar_w == 900
    await driver.identify()
    assert (await driver.read()).solar_w == 1500
    port.says(QPIGS2=answer, QMUCHGCR="(010")
    await driver.identify()
    reading = await driver.read()
    assert (reading.solar_w, reading.charge_steps_w) == (900, (500,))


@virtual_time
async def test_lost_requests_do_not_make_a_voltronic_forget_its_second_input():
    port = Voltronic(QPIGS=SUNNY, QPIGS2=SECOND_INPUT)
    driver = await driver_on(port)
    port.lost["QPIGS2"] = 3
    await driver.identify()
    assert (await driver.read()).solar_w == 1500


@virtual_time
async def test_a_voltronic_that_falls_asleep_while_it_is_identified_stays_as_it_was():
    device = simulated("voltronic-pi30:max", solar_peak_w=2000)
    driver, _ = connect(device)
    await driver.identify()
    asyncio.get_running_loop().call_later(0.45, setattr, device.faults, "asleep", True)
    with pytest.raises(DeviceError):
        await driver.identify()
    device.faults.asleep = False
    reading = await driver.read()
    assert reading.solar_w == pytest.approx(2000, abs=20)
    assert len(reading.charge_steps_w) == 7


@pytest.mark.parametrize(
    ("texts", "grid_present"),
    [
        ({"QPIWS": flags(5)}, False),
        ({"QPIGS": SUNNY.replace("231.0 50.0", "231.0 00.0")}, False),
        ({"QPIGS": SUNNY.replace("231.0 50.0", "000.0 50.0")}, False),
        ({"QMOD": "(B", "QPIRI": UTILITY_FIRST}, False),
        ({"QMOD": "(B", "QPIRI": BATTERY_FIRST}, True),
        ({"QMOD": "(L", "QPIRI": UTILITY_FIRST, "QPIWS": flags(12)}, True),
        ({"QPIGS": SUNNY.replace("231.0 50.0", "120.0 60.0")}, True),
    ],
)
@virtual_time
async def test_any_sign_from_a_voltronic_is_a_power_cut(texts, grid_present):
    assert (await (await driver_on(Voltronic(**texts))).read()).grid_present is grid_present


@virtual_time
async def test_battery_mode_is_no_power_cut_when_the_owner_has_just_chosen_it():
    port = Voltronic(QPIRI=UTILITY_FIRST)
    driver = await driver_on(port)
    port.says(QMOD="(B", QPIRI=BATTERY_FIRST)
    assert (await driver.read()).grid_present


@virtual_time
async def test_a_voltronic_has_a_minute_to_move_the_house_back_to_the_grid():
    port = Voltronic(takes=["POP00"], QMOD="(B", QPIRI=BATTERY_FIRST)
    driver = await driver_on(port)
    await driver.write({"output_priority": (0,)})
    port.says(QPIRI=UTILITY_FIRST)
    assert (await driver.read()).grid_present
    await asyncio.sleep(60)
    assert not (await driver.read()).grid_present


@pytest.mark.parametrize(
    ("name", "device", "grid_present"),
    [
        ("growatt-spf", Words(SPF_HOLDING, SPF | {21: 0}), False),
        ("growatt-spf", Words(SPF_HOLDING, SPF | {20: 2950}), False),
        ("growatt-spf", Words(SPF_HOLDING | {1: 0}, SPF | {0: 2, 20: 1200, 21: 6000}), True),
        ("apc-smart-ups", Words(APC | {1: 0b110}), False),
        ("apc-smart-ups", Words(APC | {1: 0b100_0010}), False),
    ],
)
@virtual_time
async def test_any_sign_in_the_registers_is_a_power_cut(name, device, grid_present):
    driver, _, _ = await identified(name, device)
    assert (await driver.read()).grid_present is grid_present


@pytest.mark.parametrize(
    ("table", "words", "reason"),
    [(3, {4: 6}, "utility output"), (3, {5: 23}, "utility charging"), (4, {17: 0}, "no battery")],
)
@virtual_time
async def test_a_growatt_s_preconditions_are_checked_at_every_poll(table, words, reason):
    device = Words(SPF_HOLDING, SPF)
    driver, _, _ = await identified("growatt-spf", device)
    assert (await driver.read()).uncontrollable is None
    device.tables[table] |= words
    assert reason in (await driver.read()).uncontrollable


@pytest.mark.parametrize("texts", [{"QPIWS": flags(22)}, {"QPIGS": SUNNY.replace("50.00", "00.10")}])
@virtual_time
async def test_a_voltronic_with_no_battery_says_so(texts):
    assert "no battery" in (await (await driver_on(Voltronic(**texts))).read()).uncontrollable


@pytest.mark.parametrize("name", OFF_GRID)
@pytest.mark.parametrize(
    ("home", "power_w", "grid_w"),
    [
        ({"mode": "self_consumption", "solar_peak_w": 2000}, 1400, 0),
        ({"mode": "self_consumption", "solar_peak_w": 200}, -400, 0),
        ({"mode": "backup", "solar_peak_w": 200, "soc": 1.0}, 0, 400),
        ({"mode": "backup", "solar_peak_w": 3000, "soc": 1.0}, 0, 0),  # it cannot export, so the rest is lost
    ],
)
@virtual_time
async def test_the_readings_add_up_to_the_grid_s_power(name, home, power_w, grid_w):
    device = simulated(name, **home)
    device.set_load(600)
    driver, _ = connect(device)
    await driver.identify()
    await asyncio.sleep(5)
    reading = await driver.read()
    assert device.grid_w == pytest.approx(grid_w, abs=1)
    assert (reading.power_w, drawn_w(reading)) == pytest.approx((power_w, grid_w), abs=70)
    assert reading.grid_present


@pytest.mark.parametrize("name", OFF_GRID)
@pytest.mark.parametrize("fault", ["disconnect_battery", "brown_out"])
@virtual_time
async def test_a_fault_of_its_own_gives_control_back(name, fault):
    home = await Household(name, mode="self_consumption").start()
    await home.holding(0)
    assert home.power_w == pytest.approx(0, abs=1)
    getattr(home.device, fault)()
    await home.until(lambda: home.restored, timeout_s=60)
