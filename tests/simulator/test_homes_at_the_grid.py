"""Real agents and real dispatch, judged at the homes' meters against a second run with no fleet."""

import numpy as np
import pytest

from tests.support.scenarios import HYBRID, UPS, fixed, run, steady


@pytest.mark.parametrize(("basis", "true_kw", "delivered_kw"), [("grid", -20, -20), ("battery", 20, -20)])
def test_forty_homes_that_cover_their_own_loads_are_asked_for_twenty_kilowatts(tmp_path, basis, true_kw, delivered_kw):
    homes = HYBRID | {"count": 40, "mode": "self_consumption", "load": steady(tmp_path, 1)}
    outcome = run(tmp_path, 0.25, homes, programs=[fixed("00:03-01:00", -20, basis)])
    assert outcome.true_change_w[-1] / 1000 == pytest.approx(true_kw, abs=0.5)
    assert outcome.reported_change_w[-1] / 1000 == pytest.approx(true_kw, abs=0.5)
    assert outcome.record.trace.column("delivered_w")[-1] / 1000 == pytest.approx(delivered_kw, abs=0.5)


@pytest.mark.parametrize("stated_efficiency", [0.88, 0.92])
def test_the_recharge_is_counted_though_the_agent_s_efficiency_is_off(tmp_path, stated_efficiency):
    homes = HYBRID | {"count": 1, "load_kw": 0.5, "efficiency": 0.9, "stated_efficiency": stated_efficiency}
    outcome = run(tmp_path, 6, homes | {"tariff": "flat"}, programs=[fixed("00:10-01:10", -3)], recovery={"hours": 0})
    true_kwh, reported_kwh = (
        [np.nansum(np.maximum(way * change_w, 0)) / 12_000 for way in (-1, 1)]
        for change_w in (outcome.true_change_w, outcome.reported_change_w)
    )
    assert true_kwh == pytest.approx([3, 3 / 0.9**2], rel=0.03)
    assert reported_kwh == pytest.approx(true_kwh, rel=0.03)
    assert outcome.settlement.revenue_cents < 0 < outcome.settlement.owners_cents


def test_with_no_program_nothing_is_settled(tmp_path):
    usual = {"count": 1, "load_kw": 0.4, "soc": 0.7, "stated_efficiency": 0.97, "tariff": "net-billing"}
    solar = HYBRID | usual | {"mode": "self_consumption", "solar": steady(tmp_path, 2)}
    outcome = run(tmp_path, 2, solar, UPS | usual, load_shedding=[{"hours": "00:30-01:00", "announced": False}])
    assert all(line.baseline_share == 1 for statement in outcome.settlement.statements for line in statement.units)
    assert (outcome.settlement.revenue_cents, outcome.settlement.owners_cents) == (0, 0)
    assert not outcome.true_change_w.any()


@pytest.mark.parametrize(("programs", "peak_export_kw"), [([], 0), ([fixed("00:03-01:00", -40, "battery")], 19.4)])
def test_solar_homes_under_a_transformer_are_left_alone_and_its_rating_holds_both_ways(
    tmp_path, programs, peak_export_kw
):
    """Each roof's 2 kW covers the house and charges the battery, so nothing passes the 20 kW transformer."""
    homes = HYBRID | {"count": 20, "mode": "self_consumption", "load": steady(tmp_path, 1.5)}
    grid = {"nodes": {"t1": {"rating_kw": 20, "units": ["street/*"]}}}
    outcome = run(tmp_path, 0.25, homes | {"solar": steady(tmp_path, 2)}, grid=grid, programs=programs)
    assert -outcome.with_fleet.feeder_w[-1] / 1000 == pytest.approx(peak_export_kw, abs=0.3)
    lines = [line for statement in outcome.settlement.statements for line in statement.units]
    assert any(line.charged_kwh + line.discharged_kwh for line in lines) == bool(programs)


def ups_street(tmp_path, hours=2.5, **content):
    homes = UPS | {"count": 8, "load": steady(tmp_path, 0.4)}
    return run(tmp_path, hours, homes, **{"programs": [fixed("00:05-01:35", -3.2)]} | content)


def test_upses_recharge_in_turn_after_an_event(tmp_path):
    """Each of the eight takes 10 A at 51.5 V, which is 0.54 kW. They lack 5.3 kWh, or 1.3 kW for four hours."""
    together, spread = (ups_street(tmp_path, recovery={"hours": hours}) for hours in (0, 4))
    assert together.true_change_w.max() == pytest.approx(8 * 540, rel=0.05)
    assert 800 < spread.true_change_w[-6:].mean() <= spread.true_change_w.max() < 1500
    assert spread.record.most_flash_writes <= 3


@pytest.mark.parametrize("announced", [True, False])
def test_load_shedding_that_is_announced_costs_no_backup(tmp_path, announced):
    """A full battery carries the house for 2.3 hours."""
    homes = UPS | {"count": 2, "capacity_kwh": 1, "reserve_soc": 0.1, "power_kw": 2, "load": steady(tmp_path, 0.4)}
    shedding = [{"hours": "02:30-04:30", "announced": announced}]
    outcome = run(tmp_path, 4.6, homes, programs=[fixed("00:05-02:20", -0.8)], load_shedding=shedding)
    assert np.nanmin(outcome.true_change_w) < -700
    assert not outcome.without_fleet.dark_s.any()
    assert (outcome.summary()["backup_minutes_lost"] == 0) == announced
