"""Real agents on simulated devices through a night of load shedding, under a program that would drain them."""

from dataclasses import replace

from tests.support.scenarios import HYBRID, UPS, fixed
from wattflock_protocols.config import checked
from wattflock_simulator.scenarios.format import ScenarioFile
from wattflock_simulator.scenarios.run import run_with_fleet
from wattflock_simulator.scenarios.scenario import prepare

# Its owner's current of about 0.57 kW would need over five hours.
EMPTIED_UPS = UPS | {"count": 1, "capacity_kwh": 5, "soc": 0.3, "load_kw": 0.25}


def test_homes_enter_cape_town_s_slot_across_midnight_with_their_reserve(data):
    """On 11 May 2023 the grid is back at 18:30, and is cut from 22:00 until 02:30. The run is from 18:30 to 00:14."""
    files = {"timetable": "city-of-cape-town-area-7.csv", "stages": "stages_2023-05.yaml"}
    content = {
        "format": 1,
        "name": "test",
        "timezone": "Africa/Johannesburg",
        "start": "2023-05-11",
        "days": 1.01,
        "homes": [home | {"count": 1, "soc": 0.7, "load_kw": 0.25} for home in (HYBRID, UPS)] + [EMPTIED_UPS],
        "load_shedding": [files | {"area": "coct", "soc": 0.9}],
        "programs": [fixed("18:30-23:59", -6, "battery")],
        "market": {"hourly_price_per_mwh": [100] * 24},
    }
    scenario = prepare(checked(content, ScenarioFile, "the test", data / "integrations/eskom"))
    truth, record = run_with_fleet(replace(scenario, start_s=scenario.start_s + 18.5 * 3600))
    at_22_00 = truth.soc[round(3.5 * 12) - 1]
    assert not record.problems
    assert truth.imported_wh[round(3.5 * 12) + 1 :].sum() == 0  # the grid stays away past midnight
    assert truth.soc[:12].min(axis=0).max() < 0.7  # the program has taken what the reserve left
    assert at_22_00.min() >= 0.9
