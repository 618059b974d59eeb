"""Topologies, reserves, and the programs that know of them."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from tests.support.application import client, opened, plan, token_for
from tests.support.fleet import AtOnce, Reporting
from tests.support.prices import prices_from
from wattflock_controller.feeds.catalog import SeriesCatalog
from wattflock_controller.grid.reserve import Outage, ReserveSettings
from wattflock_controller.grid.state import GridState
from wattflock_controller.grid.topology import GridSettings, load_topology
from wattflock_controller.runtime.config import ControllerConfig
from wattflock_controller.services.checks import FleetCheck, NotGrantedError, rate_groups
from wattflock_controller.services.programs import Program
from wattflock_controller.services.runner import Runner, SignalSettings
from wattflock_controller.services.sites import Sites
from wattflock_protocols import InputError
from wattflock_protocols.config import load_toml
from wattflock_protocols.topics import Address

TOPOLOGY = "id,parent,rating_kw,other_load_kw\nt2,f,25,\nf,,100,5\nt1,f,10,\ng/*,t1,,\ng/1,t2,,\n"
MIDNIGHT = datetime(2026, 6, 1, tzinfo=UTC)


def topology_of(folder, text=TOPOLOGY):
    (path := folder / "grid.csv").write_text(text)
    return load_topology(GridSettings(topology=path))


def placed(grid, units):
    fleet = Reporting(units)
    grid.place(fleet.table, [unit.address for unit in fleet.inbox.units])
    return fleet


def test_a_file_and_the_config_give_the_same_tree(tmp_path):
    (path := tmp_path / "c.toml").write_text(
        "[grid.nodes]\nf = {rating_kw = 100, other_load_kw = 5}\n"
        "t1 = {parent = 'f', rating_kw = 10, units = ['g/*']}\nt2 = {parent = 'f', rating_kw = 25, units = ['g/1']}"
    )
    for topology in (topology_of(tmp_path), load_topology(load_toml(path, ControllerConfig).grid)):
        assert (topology.names, topology.tree.paths[3], list(topology.tree.rating_w[1:])) == (
            ["", "f", "t1", "t2"],
            [1, 3],
            [1e5, 1e4, 25e3],
        )
        assert [topology.node_of(Address(*unit)) for unit in ("g0", "g1", "h1")] == [2, 3, 0]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("t3,nowhere,5", "t3 is under nowhere, and there is no such"),
        ("g/7,t9", "line 7.*g/7 is under t9"),
        ("a,b,1\nb,c,1\nc,a,1\nd,a,1", "a > c > b > a is a loop"),
        ("t3,f,", "line 7.*t3 needs a rating_kw"),
        ("t1,f,3", "t1 comes twice"),
        ("g/1,t1", "g/1 is under both t2 and t1"),
    ],
)
def test_a_bad_topology_names_the_element(tmp_path, row, message):
    with pytest.raises(InputError, match=message):
        topology_of(tmp_path, TOPOLOGY + row)


def test_a_topology_with_no_rows_is_refused(tmp_path):
    with pytest.raises(InputError, match="no feeder or transformer"):
        topology_of(tmp_path, "id,parent,rating_kw\n")


def test_a_meter_shows_the_load_that_no_agent_reports_and_is_remembered_when_it_goes_silent(tmp_path):
    fleet = placed(grid := GridState(topology_of(tmp_path)), 2)
    for unit in range(2):
        fleet.report(unit, 0, load_w=1000, power_w=500)
    assert list(grid.update(fleet.table, {}, (), 0, 0).flow_w[1:]) == [8000, 1500, 1500]
    for _ in range(60):
        grid.update(fleet.table, {"t1": 9500, "elsewhere": 1}, (), 0, 0)
    assert list(grid.update(fleet.table, {}, (), 0, 0).load_w[1:]) == pytest.approx([15_000, 9000, 1000], abs=1)


def test_a_dynamic_reserve_is_the_next_hours_of_yesterday_s_load():
    fleet = placed(grid := GridState(reserve=ReserveSettings(soc=0.15, hours=2)), 2)
    fleet.describe(0, discharge_efficiency=0.8)
    reserves = {}
    for now in range(0, 42 * 3600, 600):
        fleet.report(0, now, load_w=2000 if 18 <= now // 3600 % 24 < 22 else 200)
        fleet.report(1, now)
        loading = grid.update(fleet.table, {}, (), now, MIDNIGHT.timestamp() + now)
        reserves[now / 3600 - 24] = (*fleet.table.reserve_soc, loading.backup_h[0])
    assert reserves[3][:2] == (0.15, 0.15)
    # 4 kWh of the 5 reach the house: an hour at 0.2 kW, and 1.9 at 2 kW.
    assert reserves[17] == pytest.approx((2200 / 0.8 / 10_000, 0.15, 2.9))


def test_units_fill_ahead_of_an_outage_in_their_group():
    fleet = placed(grid := GridState(), 1)
    fleet.report(0, 0)

    def reserve(hours_ahead, group="g"):
        outage = Outage(name="storm", start=MIDNIGHT, end=MIDNIGHT + timedelta(hours=2), group=group)
        grid.update(fleet.table, {}, [outage], 0, MIDNIGHT.timestamp() - 3600 * hours_ahead)
        return fleet.table.reserve_soc[0]

    assert [reserve(hours) for hours in (12, 4.5, 0.5, -1, -2)] == [0, 0.5, 1, 1, 0]
    assert reserve(0, group="other") == 0


def target_of(service, grid, fleet, catalog=None):
    program = Program(**plan(service, lasts_s=3 * 3600), id=1, created_by="me")
    runner = Runner(SignalSettings(), catalog or SeriesCatalog({}, {}), AtOnce(), Sites(), grid)
    grid.update(fleet.table, {}, (), 0, program.start.timestamp())
    target = [runner.target(program, fleet.table, 0, program.start.timestamp()) for _ in range(2)][-1]
    assert runner.status.planner_problem is None
    return program, target


def test_each_transformer_gets_its_own_plan_within_its_rating(tmp_path):
    fleet = placed(grid := GridState(topology_of(tmp_path)), 2)
    for unit in range(2):
        fleet.report(unit, 0, load_w=8000, soc=0.1)
    prices = prices_from(datetime.now(UTC) - timedelta(seconds=1), 3600, [10, 500, 500])
    _, target = target_of({"kind": "feeder", "prices": "p"}, grid, fleet, SeriesCatalog({}, {"p": prices}))
    assert target.parts.power_w == pytest.approx([np.nan, np.nan, 2000, 5000], rel=0.02, nan_ok=True)


def test_a_schedule_for_groups_is_checked_against_each_group():
    fleet = placed(grid := GridState(), 2)
    for unit in range(2):
        fleet.report(unit, 0)
    program, target = target_of({"kind": "groups", "steps": [{"after_s": 0, "power_w": {"g": -12_000}}]}, grid, fleet)
    assert list(target.parts.power_w) == [-12_000]
    groups = rate_groups(fleet.table, 0, grid.groups)
    with pytest.raises(NotGrantedError, match=r"the 2 continuous units of g can give 10\.0 kW"):
        program.service.check_fleet(FleetCheck(program.start, program.end, fleet.table, 0, datetime.now(UTC), groups))


async def test_an_outage_outlasts_a_restart_until_it_is_cancelled(tmp_path):
    token, times = token_for(tmp_path), {key: plan(None, 600)[key] for key in ("name", "start", "end")}
    async with opened(tmp_path) as application, client(application.url, token) as api:
        assert (await api.post("outages", json=times | {"group": "nobody"})).status_code == 409
        assert (await api.post("outages", json=times)).status_code == 201
    async with opened(tmp_path) as application, client(application.url, token) as api:
        assert list((await api.get("outages")).json()) == ["1"]
        assert [(await api.delete("outages/1")).status_code for _ in range(2)] == [204, 404]
        assert application.controller.operator_state.outages == ()
        assert list((await api.post("outages", json=times)).json()) == ["2"]
