"""Solar, meters, limits, power cuts and discovery on SunSpec devices that are nothing but literal register words."""

import itertools

import pytest

from tests.agent.test_sunspec import BATTERY, IN_PERCENT, IN_WATTS, RATINGS, SUNSPEC, WINDOW, chain, dumped
from tests.support.household import connect, simulated
from tests.support.waiting import virtual_time
from wattflock_agent.devices.driver import Command, DeviceError
from wattflock_simulator.devices.base import RefusalError, text

STORAGE = (124, 24, WINDOW[2] | {8: 60, 22: 0})


def common(maker, serial="A"):
    return 1, 66, text(2, maker, 16) | text(42, "1.34.6", 8) | text(50, serial, 16)


def inverter(output_w=0, centihertz=5000, volts=230, events=0):
    return 103, 50, {10: volts, 13: 0, 14: output_w & 0xFFFF, 15: 0, 16: centihertz, 17: 0xFFFE, 40: 0, 41: events}


def inputs(*modules):
    points = {4: 0, 8: len(modules)}
    for n, (label, power_w) in enumerate(modules):
        points |= text(11 + 20 * n, label, 8) | {21 + 20 * n: power_w}
    return 160, 8 + 20 * len(modules), points


def meter(power_w=0, centihertz=5000, volts=230, model_id=203):
    voltages = {7: 0x8000, 8: volts, 11: 0x8000, 15: 0}
    return model_id, 105, voltages | {16: centihertz, 17: 0xFFFE, 18: power_w & 0xFFFF, 22: 0}


def fronius(*models, at_200=None):
    device = chain(common("Fronius"), STORAGE, *models)
    device.units[200] = chain(common("Fronius"), at_200).tables[3] if at_200 else {}
    return device


async def identified(device, efficiency=1.0):
    driver, wire = connect(device, SUNSPEC, efficiency)
    return driver, wire, await driver.identify()


async def read(device, efficiency=1.0):
    driver, _, nameplate = await identified(device, efficiency)
    return nameplate, await driver.read()


async def command(driver, power_w):
    reading, present = await driver.read(), await driver.settings()
    for write in driver.plan(Command(power_w, 10, 0.2, 0.9, 4000), reading, present, taking=True):
        await driver.write(write.values)


@pytest.mark.parametrize(
    ("modules", "power_w", "solar_w"),
    [
        ([("MPPT 1", 700), ("MPPT 2", 800), ("StCha 3", 1200), ("StDisCha 4", 0)], 1200, 1500),
        ([("MPPT 1", 0), ("MPPT 2", 0), ("MPPT 3", 1500), ("StCha 4", 0), ("StDisCha 5", 2992)], -2992, 1500),
        ([("", 700), ("", 800), ("", 0), ("", 2992)], -2992, 1500),
        ([*((f"MPPT {n}", 100) for n in range(6)), ("StCha", 0), ("StDisCha", 900)], -900, 600),  # two requests
        ([("String 1", 0), ("String 2", 400)], -400, None),  # the second may be the battery
    ],
)
@virtual_time
async def test_a_fronius_s_battery_is_found_by_its_labels(modules, power_w, solar_w):
    nameplate, reading = await read(fronius(inverter(400), inputs(*modules)))
    assert (reading.power_w, reading.solar_w) == (power_w, solar_w)
    assert (nameplate.fixes_ac_port, nameplate.power_includes_solar) == (False, solar_w is None)


# Two solar ports of 1,000 and 2,000 W, and between them a battery's port.
PORTS = (714, 93, {17: 1, 20: 0, 32: 100, 45: 1, 57: 77, 70: 0, 82: 200})
DISCHARGING_500 = (802, 62, {47: 500, 63: 0})


@pytest.mark.parametrize(
    ("dc_side", "power_w", "solar_w", "includes_solar"),
    [
        ([PORTS], 1000, 3000, False),
        ([inputs(("PV1", 3000), ("", 0xFFFF))], 1000, 3000, False),
        ([inputs(("PV1", 3000), ("Battery", 1000))], 1000, 3000, False),
        ([inputs(("PV1", 1500)), DISCHARGING_500], -500, 1500, False),
        ([DISCHARGING_500], -500, None, False),
        ([inputs(("", 3000), ("", 1000))], -2000, None, True),
        ([], -2000, None, True),
    ],
)
@virtual_time
async def test_the_battery_behind_an_output_of_2_kw(dc_side, power_w, solar_w, includes_solar):
    nameplate, reading = await read(chain(BATTERY, IN_WATTS, RATINGS, inverter(2000), *dc_side))
    assert (reading.power_w, reading.solar_w, nameplate.power_includes_solar) == (power_w, solar_w, includes_solar)
    assert (nameplate.fixes_ac_port, nameplate.ac_port_w) == (True, 4000)


@virtual_time
async def test_solar_minus_the_output_allows_for_the_converter_s_loss():
    """Of 3,000 W of solar, 2,000 W become an output of 1,600 W. The other 1,000 W would take 1,250 W from the grid."""
    _, reading = await read(chain(BATTERY, inverter(1600), PORTS), efficiency=0.8)
    assert (reading.power_w, reading.solar_w) == pytest.approx((1250, 2850))


@virtual_time
async def test_the_setpoint_of_model_704_includes_the_solar_that_is_measured():
    driver, wire, _ = await identified(chain(BATTERY, IN_WATTS, inverter(0), PORTS))
    await command(driver, 1000)
    assert (40035, [0, 20_000]) in wire.writes  # 3,000 W less 1,000 W, in tenths


@pytest.mark.parametrize(
    ("name", "solar_w"),
    [
        ("sunspec/sma_sb36_2023_day", 670 + 480),
        ("sunspec/sma_sb36_2025_day", 2210 + 1600),
        ("sunspec/sma_sb36_2025_night", None),
        ("sunspec-synthetic/der_emulator_700_series", 5500 + 5500),
    ],
)
@virtual_time
async def test_solar_in_dumps(data, name, solar_w):
    _, reading = await read(dumped(data, name)[0])
    assert (reading.solar_w, reading.grid_w, reading.port_limit_w) == (solar_w, None, None)
    assert reading.grid_present is not False


@virtual_time
async def test_all_twelve_inputs_of_a_large_inverter_s_dump_are_added(data):
    _, reading = await read(dumped(data, "sunspec/fimer_pvs")[0])
    assert 0.96 < reading.ac_output_w / reading.solar_w < 1


FLOAT_METER = (213, 124, {12: 0x4366, 13: 0, 26: 0x4248, 27: 0, 28: 0xC4AF, 29: 0})  # 230 V, 50 Hz and -1,400 W


@pytest.mark.parametrize(
    ("device", "grid_w", "load_w"),
    [
        *((chain(inverter(2000), meter(-1400, model_id=model_id)), -1400, 600) for model_id in (201, 202, 203, 204)),
        (chain(inverter(2000), FLOAT_METER), -1400, 600),
        (chain(common("SolarEdge"), inverter(2000), common("WattNode"), meter(1400)), -1400, 600),
        (fronius(inverter(2000), at_200=meter(-1400)), -1400, 600),
        (fronius(inverter(2000), at_200=meter(-3000)), -3000, None),  # another inverter hides the load
        (fronius(inverter(2000), at_200=meter(0x8000)), None, None),
        (fronius(inverter(2000)), None, None),
    ],
)
@virtual_time
async def test_a_meter_gives_the_grid_s_power_and_the_load(device, grid_w, load_w):
    _, reading = await read(device)
    assert (reading.grid_w, reading.load_w, reading.grid_present) == (grid_w, load_w, True)


@pytest.mark.parametrize(
    ("at_inverter", "at_meter", "present"),
    [
        *((inverter(centihertz=hz), None, True) for hz in (4700, 4880, 5060, 5150, 5700, 6000, 6180)),
        *((inverter(centihertz=hz), None, False) for hz in (5300, 5500, 6300)),
        *((inverter(events=1 << bit), meter(), False) for bit in (2, 4, 11)),
        (inverter(centihertz=4850, events=1 << 9), meter(centihertz=4900), True),  # falling fast, with its alarm
        (inverter(centihertz=5090), meter(centihertz=5080), True),
        (inverter(centihertz=5050), meter(centihertz=0, volts=0), False),
        (inverter(centihertz=5050), meter(), False),  # the grid is back, and the house is not yet on it
        (inverter(centihertz=5300), meter(centihertz=5300), False),
        (inverter(), meter(volts=0), False),
        (inverter(centihertz=0, volts=0), None, False),
        (inverter(centihertz=0, volts=0), meter(), True),  # asleep
    ],
)
@virtual_time
async def test_any_sign_of_a_power_cut_counts_and_a_frequency_event_is_none(at_inverter, at_meter, present):
    _, reading = await read(fronius(at_inverter, at_200=at_meter))
    assert reading.grid_present is present


@pytest.mark.parametrize(("mode", "present"), [(0b001, True), (0b101, True), (0b010, False)])
@virtual_time
async def test_an_inverter_that_forms_the_grid_is_off_it(mode, present):
    _, reading = await read(chain((701, 153, {5: 1, 6: 0, 7: 0, 8: 0, 9: mode})))
    assert reading.grid_present is present


@virtual_time
async def test_a_meter_that_falls_silent_is_unknown_is_seldom_asked_and_comes_back():
    device = fronius(inverter(), at_200=meter(600))
    driver, wire, nameplate = await identified(device)
    words, device.units[200] = device.units[200], {}
    assert await driver.identify() == nameplate
    with pytest.raises(DeviceError):
        await driver.read()
    wire.reads.clear()
    assert {(await driver.read()).grid_w for _ in range(20)} == {None}
    assert wire.reads.count(("holding", 40070, 107)) <= 3
    device.units[200] = words
    assert [(await driver.read()).grid_w for _ in range(15)][-1] == 600


LIMITED_TO_A_QUARTER = (123, 24, {5: 2500, 9: 1, 23: 0xFFFE})
BASICS = (121, 30, {2: 600, 22: 1})


@pytest.mark.parametrize(
    ("models", "limit_w"),
    [
        ([(704, 65, IN_WATTS[2] | {14: 1, 15: 250, 54: 0xFFFF}), RATINGS], 1000),
        ([(704, 65, IN_WATTS[2] | {14: 0, 15: 250, 54: 0xFFFF}), RATINGS], None),
        ([WINDOW, BASICS, LIMITED_TO_A_QUARTER], 1500),
        ([WINDOW, BASICS, LIMITED_TO_A_QUARTER, common("SMA")], None),
    ],
)
@virtual_time
async def test_a_limit_on_the_output_is_reported_and_left_as_it_is(models, limit_w):
    driver, _, _ = await identified(chain(BATTERY, *models))
    await command(driver, -4000)
    assert (await driver.read()).port_limit_w == limit_w


@virtual_time
async def test_a_percentage_follows_a_change_of_wmax():
    device = chain(BATTERY, IN_PERCENT, RATINGS)
    driver, wire, _ = await identified(device)
    device.tables[3][40078 + 26] = 800
    await command(driver, -1000)
    assert (40039, [125]) in wire.writes  # 12.5% of 8 kW


@virtual_time
async def test_a_switch_to_local_control_is_noticed():
    device = chain((715, 7, {2: 0}), BATTERY, IN_WATTS)
    driver, _, _ = await identified(device)
    assert (await driver.read()).uncontrollable is None
    device.tables[3][40004] = 1
    assert "local control" in [await driver.read() for _ in range(15)][-1].uncontrollable


@virtual_time
async def test_a_battery_that_goes_missing_under_control_can_still_be_given_back():
    device = chain(WINDOW)
    driver, _, _ = await identified(device)
    saved = await driver.settings()
    await command(driver, -1000)
    device.tables[3][40004] = 0  # WChaMax
    assert "battery is on" in (await driver.read()).uncontrollable
    assert (await driver.identify()).uncontrollable == "it has no battery"
    for write in driver.plan_restore(saved):
        await driver.write(write.values)
    assert await driver.settings() == saved


@pytest.mark.parametrize(("serial", "written"), [("A", [(40137, [0])]), ("B", [])])
@virtual_time
async def test_models_that_move_are_found_again_before_anything_is_written(serial, written):
    """A Fronius's models move by ten registers when its owner chooses floats."""
    device = chain(common("Other"), inverter(), STORAGE)
    driver, wire, _ = await identified(device)
    device.tables = chain(common("Other", serial), (113, 60, {}), STORAGE).tables
    failures = 0
    for step in (driver.read, lambda: driver.write({"StorCtl_Mod": (0,)})) * 2:
        try:
            await step()
        except DeviceError:
            failures += 1
    assert (wire.writes, failures) == (written, 2 if written else 4)


@pytest.mark.parametrize("name", ["sunspec", "sunspec:percent", "sunspec:124"])
@pytest.mark.parametrize("code", [4, 6])
@virtual_time
async def test_one_exception_during_discovery_is_never_taken_for_a_missing_model(name, code):
    _, wire, whole = await identified(simulated(name, solar_peak_w=3000))
    for request, again in itertools.product(range(len(wire.reads)), [False, True]):
        device = simulated(name, solar_peak_w=3000)
        driver, _ = connect(device, efficiency=1.0)
        if again:
            await driver.identify()
        device.refuse_once(code, after=request)
        try:
            assert await driver.identify() == whole
        except DeviceError:
            assert not again or (await driver.read()).grid_w is not None


@virtual_time
async def test_a_chain_with_no_end_marker_and_a_model_that_is_always_refused_still_work():
    device = chain(BATTERY, IN_WATTS, inputs(("PV1", 0)))
    del device.tables[3][40099], device.tables[3][40108], device.tables[3][40109]
    with pytest.raises(RefusalError):
        device.read(1, 3, 40078, 30)
    nameplate, reading = await read(device)
    assert (nameplate.sunspec_models, nameplate.uncontrollable, reading.soc) == ((704, 713), None, 0.5)


@pytest.mark.parametrize(
    ("name", "models", "requests"),
    [("sunspec", (1, 701, 702, 704, 713), 3), ("sunspec:124", (1, 103, 121, 123, 124, 160, 203), 4)],
)
@virtual_time
async def test_a_home_with_no_panels_is_cheap_to_poll(name, models, requests):
    driver, wire, nameplate = await identified(simulated(name))
    wire.reads.clear()
    await driver.read()
    assert (len(wire.reads), nameplate.sunspec_models, nameplate.firmware) == (requests, models, "1.0")
