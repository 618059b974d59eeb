"""Solar, meters, export limits, preconditions and power cuts, against literal words from the makers' tables."""

from dataclasses import asdict

import pytest

from tests.agent.test_register_words import DEVICES, identified
from tests.protocols.test_profiles import EXAMPLE
from tests.support.household import Words, connect
from tests.support.waiting import virtual_time
from wattflock_agent.devices.driver import Command, DeviceError
from wattflock_protocols import InputError
from wattflock_protocols.profile import load_profile

SMA = "sma-sunny-island"


def show(name, device, words):
    """Puts each word in the table or under the unit id where that family has it."""
    for address, word in words.items():
        if name == "victron-ess" and address >= 800:
            device.units[100][address] = word
        else:
            device.tables[4 if name == "solis" and address < 40000 else 3][address] = word
    return device


def showing(name, words):
    return show(name, DEVICES[name](), words)


def command(power_w):
    return Command(power_w, lease_s=10, reserve_soc=0.2, max_soc=0.9, max_discharge_w=5000)


async def last_write(driver, power_w):
    return driver.plan(command(power_w), await driver.read(), await driver.settings(), taking=False)[-1].values


READINGS = [
    # The inverter gives 1,200 W, and the chargers 2,000 W.
    ("victron-ess", {850: 2000, 820: 0xFE0C}, {"power_w": 800, "solar_w": 2000, "grid_w": -500}),
    ("victron-ess", {13: 10, 14: 20, 24: 30, 25: 40}, {"power_w": -1600, "load_w": 1400}),
    ("deye-3p", {672: 1500, 673: 900, 674: 100, 675: 0, 625: 340}, {"power_w": 2000, "solar_w": 2500, "grid_w": 340}),
    ("deye-3p", {672: 1500, 673: 900}, {"solar_w": 2400}),  # a model with two inputs
    ("deye-1p", {175: 3000, 186: 0, 187: 0, 188: 0, 169: 0xFFEC}, {"solar_w": 0, "grid_w": -20}),
    ("solis", {33057: 0, 33058: 3100, 33148: 280}, {"power_w": -1250, "solar_w": 3100, "load_w": 900}),
    ("solis", {33251: 2300, 33263: 0, 33264: 700}, {"grid_w": -700}),
    ("solis", {33251: 0, 33263: 0, 33264: 0}, {"grid_w": None}),
    (SMA, {30865: 0, 30866: 0, 30867: 0, 30868: 900}, {"grid_w": -900, "solar_w": None}),
    (SMA, {30865: 0x8000, 30866: 0, 30867: 0x8000, 30868: 0}, {"grid_w": None}),
]
EXPORT_LIMITS = [
    ("victron-ess", {39: 1, 2706: 30}, 0),
    ("victron-ess", {2706: 30, 2707: 0, 2708: 0}, 3000),
    ("victron-ess", {2706: 0xFFFF, 2707: 0, 2708: 1}, 0),
    ("victron-ess", {2706: 0xFFFF, 2707: 1, 2708: 1}, None),
    ("deye-3p", {142: 2, 143: 8000, 145: 0}, 0),
    ("deye-3p", {142: 2, 143: 8000, 145: 1}, 8000),
    ("deye-3p", {142: 0, 143: 3600, 145: 0}, 3600),
    ("deye-1p", {245: 5000, 247: 0}, 0),
    ("solis", {43073: 0x10, 43074: 36}, 3600),
    ("solis", {43073: 0x00, 43074: 0}, None),
    (SMA, {30883: 0, 30884: 2183}, 0),
    (SMA, {30883: 0, 30884: 1461}, None),
]
GRID_STATES = [
    ("victron-ess", {29: 240}, False),
    ("victron-ess", {64: 2}, False),
    ("victron-ess", {826: 240}, False),
    ("victron-ess", {826: 2}, False),
    ("victron-ess", {29: 0, 64: 0, 826: 1}, True),
    ("deye-3p", {598: 12}, False),
    ("deye-3p", {557: 0b100}, False),
    ("deye-1p", {150: 12}, False),
    ("deye-1p", {105: 0b100}, False),
    ("solis", {33116: 1}, False),
    ("solis", {33073: 12}, False),
    ("solis", {33095: 0x1011}, False),
    ("solis", {33095: 8}, True),
    ("solis", {33095: 14}, True),
    ("solis", {33095: 16}, True),
    ("solis", {33095: 0x1032}, None),
    (SMA, {30883: 0, 30884: 1394}, False),
    (SMA, {30878: 303}, None),
]


@pytest.mark.parametrize(
    ("name", "words", "expected"),
    [
        *READINGS,
        *((name, words, {"max_export_w": limit_w}) for name, words, limit_w in EXPORT_LIMITS),
        *((name, words, {"grid_present": present}) for name, words, present in GRID_STATES),
    ],
)
@virtual_time
async def test_words_decode(name, words, expected):
    driver, _, _ = await identified(name, showing(name, words))
    reading = asdict(await driver.read())
    assert {key: reading[key] for key in expected} == expected


@pytest.mark.parametrize("name", ["victron-ess", "deye-3p", "deye-1p", "solis", SMA])
@virtual_time
async def test_firmware_that_lacks_the_optional_registers_is_controlled_and_is_not_asked_for_them_again(name):
    device = DEVICES[name]()
    driver, wire, nameplate = await identified(name, device)
    await driver.read()
    wire.reads.clear()
    reading = await driver.read()
    assert (nameplate.uncontrollable, reading.uncontrollable) == (None, None)
    assert (reading.solar_w, reading.grid_w, reading.max_export_w) == (None, None, None)
    known = {*device.tables[3], *device.tables[4], *device.units.get(100, ())}
    assert {address for _, start, count in wire.reads for address in range(start, start + count)} <= known


@virtual_time
async def test_a_register_that_new_firmware_brings_is_found_when_the_device_is_identified_again():
    device = DEVICES["victron-ess"]()
    driver, _, _ = await identified("victron-ess", device)
    await driver.read()
    show("victron-ess", device, {850: 400})
    await driver.identify()
    assert (await driver.read()).solar_w == 400


@pytest.mark.parametrize(
    ("name", "address", "good", "bad", "reason"),
    [
        ("victron-ess", 826, 1, 2, "running on a generator. It is offered again"),
        ("deye-1p", 244, 2, 0, "export first. To take part, choose"),
        ("deye-1p", 213, 1, 0, "by voltage. The reserve needs"),
        ("deye-1p", 213, 1, 2, "no battery. If a battery is fitted"),
        ("deye-3p", 111, 1, 0, "by voltage. The reserve needs"),
        ("deye-3p", 111, 1, 2, "no battery. If a battery is fitted"),
    ],
)
@virtual_time
async def test_a_precondition_that_can_change_is_checked_at_every_poll(name, address, good, bad, reason):
    device = showing(name, {address: bad})
    driver, _, nameplate = await identified(name, device)
    assert nameplate.uncontrollable is None
    assert reason in (await driver.read()).uncontrollable
    show(name, device, {address: good})
    assert (await driver.read()).uncontrollable is None
    show(name, device, {address: bad})
    assert reason in (await driver.read()).uncontrollable


@pytest.mark.parametrize(
    ("name", "words", "reason"),
    [("victron-ess", {28: 3}, "more than one phase"), ("deye-1p", {0: 5}, "deye-3p"), ("solis", {34502: 0}, "Solis")],
)
@virtual_time
async def test_a_fact_about_the_model_is_checked_again_within_ten_polls(name, words, reason):
    device = DEVICES[name]()
    driver, _, _ = await identified(name, device)
    show(name, device, words)
    readings = [await driver.read() for _ in range(10)]
    assert reason in readings[-1].uncontrollable
    assert reason in (await driver.identify()).uncontrollable


@virtual_time
async def test_a_deye_of_type_0x0103_is_a_single_phase_model():
    _, _, nameplate = await identified("deye-1p", showing("deye-1p", {0: 0x0103}))
    assert nameplate.uncontrollable is None


@virtual_time
async def test_an_identify_that_fails_leaves_the_driver_as_it_was():
    device = DEVICES["deye-3p"]()
    driver, _, _ = await identified("deye-3p", device)
    device.tables[3][0] = 3
    del device.tables[3][20]
    with pytest.raises(DeviceError):
        await driver.identify()
    assert (await driver.read()).uncontrollable is None
    assert await last_write(driver, -3000) == {"power": (250,)}


@virtual_time
async def test_a_victron_s_setpoint_lets_the_solar_power_through():
    """The load is 700 W, and the inverter gives 1,200 W. With losses of 5%, 2,000 W of sun is 1,900 W at the port."""
    driver, _ = connect(showing("victron-ess", {850: 2000}), load_profile("victron-ess"), efficiency=0.95)
    assert (await driver.identify()).fixes_ac_port
    assert (await driver.read()).power_w == pytest.approx((2000 - 1200 / 0.95) / 0.95)
    assert await last_write(driver, 0) == {"setpoint": (0x10000 - 1200,)}
    assert await last_write(driver, -1000) == {"setpoint": (0x10000 - 2200,)}


@virtual_time
async def test_a_victron_s_feed_in_ban_is_never_written():
    device = showing("victron-ess", {39: 1})
    driver, wire, _ = await identified("victron-ess", device)
    saved = await driver.settings()
    for write in [*driver.plan(command(-5000), await driver.read(), saved, taking=True), *driver.plan_restore(saved)]:
        await driver.write(write.values)
    assert 39 not in {at for start, words in wire.writes for at in range(start, start + len(words))}


def own_profile(tmp_path, old, new, last_line=""):
    assert old in EXAMPLE
    (tmp_path / "mine.toml").write_text(EXAMPLE.replace(old, new) + last_line)
    return load_profile(tmp_path / "mine.toml")


@pytest.mark.parametrize(("fixes", "word"), [("", 0x10000 - 500), ('fixes = "battery"', 0x10000 - 1500)])
@virtual_time
async def test_in_a_user_s_profile_solar_charges_on_top_of_the_command_unless_it_says_otherwise(tmp_path, fixes, word):
    profile = own_profile(tmp_path, "[settings]", "solar_w = { address = 104 }\n[settings]", fixes)
    device = Words({100: 50, 102: 0xFFFF, 103: 0xFC18, 104: 1000, 110: 1, 200: 0, 210: 0, 211: 0})
    driver, _ = connect(device, profile)
    await driver.identify()
    assert (await driver.read()).power_w == 1000
    assert (await last_write(driver, 1500))["power"] == (word,)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("address = 200", "address = 200, optional = true", "a setting cannot be optional"),
        ("address = 200", "address = 200, retired = true", "mode is retired"),
        ("[settings]", "[[export_limits]]\n[settings]", "give when, max_w or both"),
        ("[settings]", "power_cut = [{ address = 1 }]\n[settings]", "read.power_cut.0.*exactly one of"),
        ("[control]", '[control]\nfixes = "port"', "control.fixes"),
    ],
)
def test_a_mistake_in_a_profile_is_named(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        own_profile(tmp_path, old, new)
