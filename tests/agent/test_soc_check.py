"""The real agent on simulated devices whose SOC cannot be trusted."""

import asyncio

import pytest

from tests.support.household import STEPPED, Household
from tests.support.waiting import virtual_time

SMALL = {"capacity_wh": 3000, "soc": 0.7, "soc_min": 0.5, "usual_load_w": 1500}


@pytest.mark.parametrize("name", ["sunspec", "victron-ess", "deye-3p", *STEPPED])
@pytest.mark.parametrize("soc", [0.7, 0.56])
@virtual_time
async def test_a_stuck_soc_never_drains_the_battery_past_its_reserve(name, soc):
    home = await Household(
        name, poll_s=5 if name == "victron-ess" else 30, **SMALL | {"soc": soc, "usual_load_w": 400}
    ).start()
    home.device.faults.stuck_soc = True
    home.device.physics.backup_charge_w[0] = 0  # as the device would, since it believes its own reading
    home.wanted_w = -1000
    await asyncio.sleep(2 * 3600 if name in STEPPED else 1800)
    home.device.sync()
    assert 0.5 <= home.device.physics.soc[0] <= soc
    if soc == 0.7:
        report = home.reports[-1]
        assert (report.unavailable, report.faults, home.restored) == ("soc stuck", ("soc_stuck",), True)
        assert "data cable" in report.advice
        home.device.faults.stuck_soc = False
        await home.until(lambda: not home.reports[-1].faults)


@virtual_time
async def test_restarts_do_not_let_a_stuck_battery_be_drained_bit_by_bit(tmp_path):
    home = Household("sunspec", tmp_path / "journal.db", poll_s=10, **SMALL)
    home.device.faults.stuck_soc = True
    home.wanted_w = -1000
    for _ in range(6):
        await home.start()
        await asyncio.sleep(700)
        await home.stop()
    assert home.device.physics.soc[0] == pytest.approx(0.7 - 0.08, abs=0.01)


@virtual_time
async def test_a_full_battery_on_float_charge_is_not_stuck():
    home = await Household("voltronic-pi30", poll_s=60, capacity_wh=1200, soc=1.0).start()
    home.device.dc_w = lambda: 120.0
    await asyncio.sleep(6 * 3600)
    assert (home.reports[-1].power_w > 100, home.reports[-1].faults) == (True, ())


@pytest.mark.parametrize("name", STEPPED)
@virtual_time
async def test_a_soc_that_sags_with_voltage_does_not_spend_the_write_budget(name):
    """Carrying the house makes it read 18 points low. It recharges slowly, and the controller never stops asking."""
    home = await Household(name, poll_s=60, soc=0.65, soc_min=0.5, usual_load_w=1500, soc_sag=0.6).start()
    home.device.set_load(1500)
    home.device.physics.backup_charge_w[0] = 60
    home.wanted_w = -1500
    await asyncio.sleep(4 * 3600)
    assert 2 <= max(home.device.flash_writes.values()) <= 4
    assert home.device.physics.soc[0] > 0.5
