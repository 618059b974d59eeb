import json

import pytest

from tests.support.household import Words, connect, simulated
from tests.support.waiting import virtual_time
from wattflock_agent.devices.driver import Command, DeviceError
from wattflock_protocols.profile import load_profile

SUNSPEC = load_profile("sunspec")


def dumped(data, name):
    dump = json.loads((data / "devices" / f"{name}.json").read_text())
    words = [int(word, 16) for word in " ".join(dump["registers_hex"]).split()]
    return Words(enumerate(words, dump["base_address"])), dump["decoded_by_pysunspec2"]


def chain(*models, base=40000):
    """Models as (id, length, {offset: word}), with every other word unimplemented."""
    words = [0x5375, 0x6E53]
    for model_id, length, points in models:
        words += [model_id, length, *(points.get(offset, 0xFFFF) for offset in range(2, length + 2))]
    return Words(enumerate([*words, 0xFFFF, 0], base))


@pytest.mark.parametrize(
    ("name", "model", "output_w", "frequency_hz"),
    [
        ("sunspec/sma_sb36_2023_day", "101", 1080, 49.98),
        ("sunspec/sma_sb36_2025_day", "101", 3680, 49.99),
        ("sunspec/sma_sb36_2025_night", "101", None, None),
        ("sunspec/fimer_pvs", "103", 141_380, 49.99),
        ("sunspec-synthetic/der_emulator_700_series", "701", 9800, 60.01),
    ],
)
@virtual_time
async def test_dumps_decode_and_without_a_battery_are_not_controllable(data, name, model, output_w, frequency_hz):
    device, decoded = dumped(data, name)
    driver, _ = connect(device, SUNSPEC)
    nameplate, reading = await driver.identify(), await driver.read()
    assert (reading.ac_output_w, reading.frequency_hz) == (output_w, frequency_hz)
    assert reading.voltage_v == decoded[model]["LNV" if model == "701" else "PhVphA"]
    assert (reading.soc, reading.power_w, reading.faults) == (None, None, ())
    assert (nameplate.model, nameplate.serial) == (f"{decoded['1']['Mn']} {decoded['1']['Md']}", "TEST0000001")
    assert nameplate.uncontrollable == "it has no battery"


@pytest.mark.parametrize("base", [40000, 0, 50000])
@virtual_time
async def test_a_float_inverter_and_model_802_at_any_base(base):
    # As floats: 230 V, 3,000 W and 50 Hz. The battery gives 1,000 W of that, so it has panels that it does not report.
    inverter = {16: 0x4366, 17: 0, 22: 0x453B, 23: 0x8000, 24: 0x4248, 25: 0, 48: 4, 50: 0, 51: 0}
    battery = {3: 98, 53: 2, 11: 655, 56: 0xFFFF, 47: 100, 63: 1, 22: 3}
    device = chain((1, 65, {}), (64001, 3, {}), (113, 60, inverter), (802, 62, battery), base=base)
    driver, _ = connect(device, SUNSPEC, efficiency=1.0)
    nameplate, reading = await driver.identify(), await driver.read()
    assert (nameplate.capacity_wh, nameplate.uncontrollable) == (9800, "neither model 704 nor 124 has a setpoint")
    assert (reading.soc, reading.power_w, reading.solar_w, reading.unmeasured_solar) == (0.655, -1000, None, True)
    assert (reading.voltage_v, reading.frequency_hz, reading.grid_present) == (230, 50, True)


BATTERY = (713, 7, {2: 5000, 7: 0, 4: 50, 8: 0})  # at 40002, so the next model is at 40011
RATINGS = (702, 50, {2: 400, 26: 400, 45: 1})
IN_WATTS = (704, 65, dict.fromkeys(range(22, 33), 0) | {55: 0xFFFF})
IN_PERCENT = (704, 65, {22: 0, 23: 0, 24: 0x8000, 25: 0, 28: 0, 29: 0x8000, 55: 0x8000, 56: 0xFFFF})
WINDOW = (124, 24, {2: 5000, 18: 0, 5: 0, 12: 10_000, 13: 10_000, 15: 0, 17: 0, 25: 0xFFFE})
SAFE_REVERT = [(40037, [0, 0]), (40041, [0]), (40034, [1]), (40042, [0, 10])]


@pytest.mark.parametrize(
    ("control", "power_w", "expected"),
    [
        (IN_WATTS, 1000, [*SAFE_REVERT, (40035, [0xFFFF, 0xD8F0]), (40033, [1])]),  # -10,000 tenths of a watt
        (IN_WATTS, -1000, [*SAFE_REVERT, (40035, [0, 10_000]), (40033, [1])]),
        (IN_PERCENT, -1000, [(40034, [0]), (40039, [250]), (40033, [1])]),  # 25.0% of 4 kW
        (WINDOW, 1004, [(40026, [15]), (40028, [1]), (40023, [0xF830, 2000]), (40016, [3])]),  # -20% and +20%
        (WINDOW, -1000, [(40026, [15]), (40028, [1]), (40023, [2000, 0xF830]), (40016, [3])]),
        (WINDOW, 0, [(40026, [15]), (40028, [1]), (40023, [0, 0]), (40016, [3])]),
    ],
)
@virtual_time
async def test_a_command_is_these_words(control, power_w, expected):
    driver, wire = connect(chain(BATTERY, control, RATINGS), SUNSPEC, efficiency=1.0)
    await driver.identify()
    for write in driver.plan(
        Command(power_w, 9.2, 0.3, 0.9, 4000), await driver.read(), await driver.settings(), taking=True
    ):
        await driver.write(write.values)
    assert wire.writes == expected


@virtual_time
async def test_a_device_that_is_not_sunspec_says_so():
    with pytest.raises(DeviceError, match="no SunSpec marker"):
        await connect(simulated("deye-1p"), SUNSPEC)[0].identify()
