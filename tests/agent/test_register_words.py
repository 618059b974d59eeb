"""Each family's driver against literal words, worked out by hand from the makers' register tables.

No simulated device takes part, and losses are left out, so that the sums can be checked by eye.
"""

from dataclasses import asdict

import pytest

from tests.support.household import Words, connect
from tests.support.waiting import virtual_time
from wattflock_agent.devices.driver import Command
from wattflock_protocols.profile import load_profile

VICTRON = {3: 2314, 9: 4997, 12: 0xFFCE, 23: 70, 31: 252, 32: 0, 37: 5, 38: 1, 39: 0, 71: 1}
VICTRON_SYSTEM = {100: {843: 81, 2902: 1}}
DEYE_3P = {0: 0x0500, 20: 0xD4C0, 21: 0x0001, 500: 2, 552: 0b101, 587: 5230, 588: 64, 590: 0xF830, 598: 2291, 609: 5002}
DEYE_3P |= {653: 840, 1100: 0, 1101: 0xFFFF, 1104: 0, 1105: 0, 1109: 0}
DEYE_1P = {
    0: 3,
    16: 50_000,
    17: 0,
    59: 2,
    79: 4990,
    150: 2280,
    175: 445,
    178: 450,
    183: 5000,
    184: 77,
    190: 470,
    194: 1,
}
DEYE_1P |= {230: 40, 232: 0x0100, 244: 2, 248: 0, **dict.fromkeys(range(256, 262), 900)}
DEYE_1P |= dict.fromkeys(range(268, 274), 45) | dict(enumerate([2, 2, 3, 0, 0, 1], 274))
SMA = {30201: 0, 30202: 307, 30775: 0xFFFF, 30776: 0xFA24, 30803: 0, 30804: 5001, 30845: 0, 30846: 55, 30877: 0}
SMA |= {30878: 1461}
SOLIS = {33073: 2350, 33094: 4999, 33095: 3, 33135: 1, 33139: 48, 33147: 620, 33149: 0, 33150: 1250, 34502: 0xAA55}
SOLIS_HOLDING = dict.fromkeys(range(44100, 44113), 0)
SPF = dict.fromkeys(range(90), 0) | {0: 2, 9: 0, 10: 7500, 17: 5000, 18: 90, 20: 2215, 21: 4996, 77: 0, 78: 8100}
SPF_HOLDING = dict.fromkeys(range(1, 39), 0) | {1: 1, 2: 0, 38: 30}
APC = dict.fromkeys([*range(27), *range(128, 172), *range(532, 548), *range(564, 572)], 0)
APC |= {1: 0b10, 130: 0xC800, 131: 0x0368, 136: 0x1900, 144: 0x1900, 151: 0x3980, 532: 0x534D, 533: 0x5400, 589: 1000}

DEVICES = {
    "victron-ess": lambda: Words(VICTRON, units={100: dict(VICTRON_SYSTEM[100])}),
    "deye-3p": lambda: Words(DEYE_3P),
    "deye-1p": lambda: Words(DEYE_1P),
    "sma-sunny-island": lambda: Words(SMA),
    "solis": lambda: Words(SOLIS_HOLDING, SOLIS),
    "growatt-spf": lambda: Words(SPF_HOLDING, SPF),
    "apc-smart-ups": lambda: Words(APC),
}


async def identified(name, device=None):
    driver, wire = connect(device or DEVICES[name](), load_profile(name), efficiency=1.0)
    return driver, wire, await driver.identify()


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("victron-ess", {"soc": 0.81, "power_w": -1200, "load_w": 700, "frequency_hz": 49.97, "voltage_v": 231.4}),
        ("deye-3p", {"soc": 0.64, "power_w": 2000, "load_w": 840, "frequency_hz": 50.02, "battery_v": 52.3}),
        ("deye-1p", {"soc": 0.77, "power_w": -470, "load_w": 450, "frequency_hz": 49.9, "voltage_v": 228}),
        ("sma-sunny-island", {"soc": 0.55, "power_w": 1500, "frequency_hz": 50.01}),
        ("solis", {"soc": 0.48, "power_w": -1250, "load_w": 620, "frequency_hz": 49.99}),
        ("growatt-spf", {"soc": 0.9, "power_w": -810, "load_w": 750, "frequency_hz": 49.96, "battery_v": 50}),
        ("apc-smart-ups", {"soc": 1, "power_w": None, "load_w": 250, "frequency_hz": 50, "battery_v": 27.25}),
    ],
)
@virtual_time
async def test_words_decode(name, expected):
    driver, _, _ = await identified(name)
    assert asdict(await driver.read()).items() >= (expected | {"grid_present": True, "faults": ()}).items()


@pytest.mark.parametrize(
    ("name", "table", "words", "expected"),
    [
        ("victron-ess", 3, {3: 0, 9: 0}, {"grid_present": False, "frequency_hz": None}),
        ("victron-ess", 3, {32: 11}, {"faults": ("vebus_error",)}),
        ("deye-3p", 3, {552: 0b001}, {"grid_present": False}),
        ("deye-1p", 3, {194: 0, 59: 4}, {"grid_present": False, "faults": ("inverter_fault",)}),
        (
            "deye-1p",
            3,
            {186: 1000, 187: 800, 190: 0xFA24},
            {"power_w": 1500, "solar_w": 1800},
        ),  # charging 1,500 W, all of it solar
        ("sma-sunny-island", 3, {30878: 1463}, {"grid_present": False}),
        (
            "sma-sunny-island",
            3,
            {30775: 0x8000, 30776: 0, 30845: 0xFFFF, 30846: 0xFFFF},
            {"power_w": None, "soc": None},
        ),
        ("sma-sunny-island", 3, {30877: 0x00FF, 30878: 0xFFFD}, {"grid_present": None}),
        ("solis", 4, {33135: 0}, {"power_w": 1250}),
        ("solis", 4, {33149: 0xFFFF, 33150: 0xFB1E, 33095: 0x1015}, {"power_w": -1250, "grid_present": False}),
        ("growatt-spf", 4, {0: 7, 4: 3000}, {"power_w": 810, "solar_w": 300}),  # charging despite the sign
        ("growatt-spf", 4, {20: 0, 41: 0x2000}, {"grid_present": False, "faults": ("battery_disconnected",)}),
        (
            "apc-smart-ups",
            3,
            {0: 0x0020, 1: 0b100},
            {"grid_present": False, "frequency_hz": None, "faults": ("overload",)},
        ),
    ],
)
@virtual_time
async def test_power_cuts_faults_and_sentinels_decode(name, table, words, expected):
    device = DEVICES[name]()
    device.tables[table] |= words
    driver, _, _ = await identified(name, device)
    assert asdict(await driver.read()).items() >= expected.items()


VICTRON_TAKE = [(71, [0]), (2902, [3]), (38, [0])]
DEYE_TAKE = [(1100, [1, 10]), (1104, [1, 2]), (1109, [0]), (1101, [10])]
SOLIS_ON = (44100, [1, 1, 0, 0xFFFF, 0xFFFF])
NO_GRID_CHARGE = (274, [2, 2, 2, 0, 0, 0])


@pytest.mark.parametrize(
    ("name", "power_w", "expected"),
    [
        ("victron-ess", 1000, [*VICTRON_TAKE, (37, [1700])]),
        ("victron-ess", 0, [*VICTRON_TAKE, (37, [700])]),
        ("victron-ess", -1000, [*VICTRON_TAKE, (37, [0xFED4])]),
        ("deye-3p", 1200, [*DEYE_TAKE, (1109, [0xFF9C])]),  # 10.0% of 12 kW
        ("deye-3p", 0, [*DEYE_TAKE, (1109, [1]), (1109, [0])]),
        ("deye-3p", -3, [*DEYE_TAKE, (1109, [1]), (1109, [0])]),
        ("deye-3p", -3000, [*DEYE_TAKE, (1109, [250])]),
        ("sma-sunny-island", 1000, [(40149, [0xFFFF, 0xFC18, 0, 802])]),
        ("sma-sunny-island", -1000, [(40149, [0, 1000, 0, 802])]),
        ("solis", 1000, [SOLIS_ON, (44105, [2, 0, 100, 0x10, 30, 90, 0, 0])]),
        ("solis", -1000, [SOLIS_ON, (44105, [2, 0xFFFF, 0xFF9C, 0x10, 30, 90, 0, 0])]),
        ("growatt-spf", 1000, [(38, [20]), (2, [1]), (1, [2])]),
        ("growatt-spf", 0, [(1, [2]), (2, [2])]),
        ("growatt-spf", -750, [(1, [0]), (2, [2])]),
        ("deye-1p", 1000, [(230, [20]), (232, [0x0101]), (268, [90] * 6), (274, [3, 3, 3, 1, 1, 1]), (248, [0xFF])]),
        ("deye-1p", 0, [NO_GRID_CHARGE, (268, [100] * 6), (248, [0xFF])]),
        ("deye-1p", -450, [NO_GRID_CHARGE, (256, [4000] * 6), (268, [30] * 6), (248, [0xFF])]),
    ],
)
@virtual_time
async def test_a_command_is_these_words(name, power_w, expected):
    driver, wire, _ = await identified(name)
    command = Command(power_w, lease_s=9.2, reserve_soc=0.3, max_soc=0.9, max_discharge_w=4000)
    for write in driver.plan(command, await driver.read(), await driver.settings(), taking=True):
        await driver.write(write.values)
    assert wire.writes == expected


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("victron-ess", [(2902, [1]), (38, [1]), (71, [1])]),
        ("deye-3p", [(1109, [1]), (1109, [0]), (1100, [0]), (1101, [0xFFFF]), (1104, [0, 0])]),
        ("sma-sunny-island", [(40151, [0, 803])]),
        ("solis", [(44105, [1]), (44108, [1]), (44100, [0])]),
        ("growatt-spf", [(1, [1]), (2, [0]), (38, [30])]),
        (
            "deye-1p",
            [(248, [0]), (268, [45] * 6), (274, [2, 2, 3, 0, 0, 1]), (256, [900] * 6), (232, [0x100]), (230, [40])],
        ),
    ],
)
@virtual_time
async def test_giving_back_is_these_words(name, expected):
    driver, wire, _ = await identified(name)
    for write in driver.plan_restore(await driver.settings()):
        await driver.write(write.values)
    assert wire.writes == expected


@pytest.mark.parametrize(
    ("name", "table", "address", "word", "reason"),
    [
        ("deye-3p", 3, 0, 3, "not a three-phase"),
        ("deye-3p", 3, 1100, None, "lacks the control registers"),
        ("deye-1p", 3, 0, 5, "not a single-phase"),
        ("solis", 4, 34502, 0, "lacks remote dispatch"),
        ("solis", 4, 34502, None, "lacks remote dispatch"),
    ],
)
@virtual_time
async def test_the_wrong_model_or_firmware_is_not_controllable(name, table, address, word, reason):
    device = DEVICES[name]()
    device.tables[table] = {at: w for at, w in (device.tables[table] | {address: word}).items() if w is not None}
    _, wire, nameplate = await identified(name, device)
    assert reason in nameplate.uncontrollable
    assert wire.writes == []


@virtual_time
async def test_an_spf_is_read_in_three_requests_that_cross_no_multiple_of_45():
    driver, wire, _ = await identified("growatt-spf")
    wire.reads.clear()
    await driver.read()
    assert wire.reads == [("holding", 3, 4), ("input", 0, 42), ("input", 77, 2)]
