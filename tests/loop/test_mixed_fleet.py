"""The controller's cycle with real agents on simulated devices, for hours or days of virtual time."""

import random
from collections import defaultdict

import numpy as np
import pytest

from tests.support.household import STEPPED, Household, now
from tests.support.street import Street
from tests.support.waiting import virtual_time
from wattflock_controller.dispatch.target import Target
from wattflock_controller.feeds.signals import Recording
from wattflock_controller.services.kinds.regulation import Regulation
from wattflock_simulator.physics.signal import synthetic_signal

DAY_S = 86_400


def stepped_homes(count, poll_s):
    socs = np.linspace(0.45, 0.75, count)
    return [Household(STEPPED[i % 3], poll_s=poll_s, soc=socs[i], capacity_wh=20_000) for i in range(count)]


@virtual_time
async def test_stepped_units_alone_follow_a_schedule_to_within_one_step():
    fleet = await Street(stepped_homes(12, poll_s=15), cycle_s=15).start()
    for target_w in (-2500, -4500, 0, 7000, 1500, -1000):
        delivered_w = np.array([await fleet.cycle(Target(target_w, sustained_w=target_w)) for _ in range(120)])
        step_w = 900  # the most that one of these houses draws
        assert np.abs(delivered_w[4:] - target_w).max() < step_w, target_w  # from a minute on
    assert not any(home.device.physics.limit_violations for home in fleet.homes)


@pytest.mark.parametrize(("target_w", "expected"), [(-1300, [4, 5]), (4500, [0, 1])])
@virtual_time
async def test_the_fullest_discharge_and_the_emptiest_charge(target_w, expected):
    fleet = await Street(stepped_homes(6, poll_s=5), cycle_s=2).start()
    for _ in range(20):
        await fleet.cycle(Target(target_w, sustained_w=target_w))
    assert [row for row, home in enumerate(fleet.homes) if home.wire.writes] == expected


@virtual_time
async def test_one_big_house_stills_nobody_and_a_unit_that_is_no_longer_needed_goes_back():
    homes = [*stepped_homes(4, poll_s=30), Household("growatt-spf", poll_s=30, usual_load_w=3500, soc=0.4)]
    fleet = await Street(homes, cycle_s=60).start()
    delivered_w = [await fleet.cycle(Target(-1800, sustained_w=-1800)) for _ in range(20)]
    assert delivered_w[-1] == pytest.approx(-1800, abs=600)
    for _ in range(100):
        await fleet.cycle(Target(0))
    assert all(home.restored for home in homes)


@virtual_time
async def test_stepped_units_stay_with_their_owners_where_the_continuous_ones_can_regulate_alone():
    upss = stepped_homes(3, poll_s=10)
    homes = [*upss, *(Household(name) for name in ("sunspec", "solis", "victron-ess", "deye-3p"))]
    fleet = await Street([*homes, Household("apc-smart-ups")], cycle_s=2).start()
    signal = synthetic_signal(1, 400)
    signal.values[:] = 0.3 + 0.5 * signal.values
    regulation, errors_w = Regulation(signal.starting_at(now()), 10_000, 10_000), []
    for _ in range(200):
        target = regulation.target(fleet.table, now())
        errors_w.append(await fleet.cycle(target) - target.power_w)
    assert np.abs(errors_w).mean() < 150
    assert [home.wire.writes for home in upss] == [[], [], []]


@virtual_time
async def test_stepped_units_give_only_what_the_continuous_ones_lack():
    upss = [Household("growatt-spf", poll_s=10, soc=0.575, mode="idle") for _ in range(6)]
    for home in upss:
        home.device.set_load(500)
    fleet = await Street(
        [*upss, Household("sunspec", mode="idle", max_charge_w=2000, max_discharge_w=2000)], cycle_s=2
    ).start()
    time_s = np.arange(0.0, 200, 2)
    regulation = Regulation(Recording("step", now() + time_s, np.where(time_s < 100, 0.5, 1.0)), 3000, 3000)
    carrying = []
    for _ in range(2):
        for _ in range(50):
            delivered_w = await fleet.cycle(target := regulation.target(fleet.table, now()))
        assert delivered_w == pytest.approx(target.power_w, abs=300)
        carrying.append(sum(home.power_w < -400 for home in upss))
    assert carrying == [0, 2]  # 3,000 W, less the continuous unit's 2,000 W, is two houses


@virtual_time
async def test_a_week_of_power_cuts_and_network_drops_keeps_every_register_within_its_budget():
    rng = random.Random(7)
    fleet = await Street(stepped_homes(3, poll_s=150), cycle_s=300).start()
    written_at = defaultdict(list)

    def note_writes(row):
        for register, count in fleet.homes[row].device.flash_writes.items():
            written_at[row, register] += [now()] * (count - len(written_at[row, register]))

    for row, home in enumerate(fleet.homes):
        home.wire.around_write = lambda row=row: note_writes(row)
    for _ in range(7 * DAY_S // 900):
        target_w = rng.choice((-1800, -1800, 0, 2500))  # as restless as a schedule can be
        fleet.offline = {row for row in range(3) if rng.random() < (0.6 if row in fleet.offline else 0.05)}
        for home in fleet.homes:
            home.device.set_grid(rng.random() > 0.06)
        for _ in range(3):
            await fleet.cycle(Target(target_w, sustained_w=target_w))
    for home in fleet.homes:
        await home.stop()
        assert (home.restored, home.device.physics.limit_violations) == (True, 0)

    busiest_day = defaultdict(int)
    for (row, _), times in written_at.items():
        in_a_day = np.searchsorted(times, np.array(times) + DAY_S) - np.arange(len(times))
        busiest_day[row] = max(busiest_day[row], in_a_day.max())
    assert all(22 <= busiest_day[row] <= 24 for row in range(3))  # so the budget was what held it
