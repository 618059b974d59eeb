"""Small scenarios, written in place."""

from wattflock_protocols.config import checked
from wattflock_simulator.scenarios.format import ScenarioFile
from wattflock_simulator.scenarios.outcome import Outcome
from wattflock_simulator.scenarios.run import run_with_fleet, run_without_fleet
from wattflock_simulator.scenarios.scenario import prepare

HYBRID = {"device": "solis", "capacity_kwh": 10, "power_kw": 5, "reserve_soc": 0.2}
UPS = {"device": "voltronic-pi30", "capacity_kwh": 2.4, "power_kw": 3, "reserve_soc": 0.4}


def steady(folder, kw):
    """A file with the same power for two days."""
    path = folder / f"steady-{kw}.csv"
    rows = [f"2020-01-0{1 + hour // 24}T{hour % 24:02}:00Z,{kw}" for hour in range(48)]
    path.write_text("\n".join(["time,load (kW)", *rows]))
    return {"path": path}


def fixed(hours, kw, basis="grid"):
    return {"name": "event", "hours": hours, "service": {"kind": "fixed", "power_w": 1000 * kw, "basis": basis}}


def run(folder, hours, *homes, **content):
    """From midnight, in UTC."""
    usual = {"format": 1, "name": "test", "timezone": "UTC", "start": "2026-06-01", "days": hours / 24, "homes": homes}
    usual["market"] = {"hourly_price_per_mwh": [100] * 24}
    scenario = prepare(checked(usual | content, ScenarioFile, "the test", folder))
    with_fleet, record = run_with_fleet(scenario)
    assert not record.problems
    return Outcome(scenario, with_fleet, run_without_fleet(scenario), record)
