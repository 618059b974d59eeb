"""Every controllable family in a solar home, while seeded events go wrong. The promises are judged by the physics.

By default each family runs two days that pass eight times too fast, with slow polls, so that the test is quick.
`HOME_DAYS=3 HOME_SEEDS=5` runs three whole days for each of five seeds, and polls as each profile does.
"""

import asyncio
import math
import os
import random
from bisect import bisect_left
from collections import Counter, defaultdict
from datetime import datetime, timedelta

import pytest

from tests.support.household import CONTROLLABLE, Household, now
from tests.support.waiting import virtual_time
from wattflock_agent.safety.solar import SolarConfig
from wattflock_simulator.physics.weather import Weather

DAYS, SEEDS = int(os.environ.get("HOME_DAYS", 2)), int(os.environ.get("HOME_SEEDS", 1))
SPEED = 1 if "HOME_DAYS" in os.environ else 8
DAY_S = 86_400 / SPEED
MIDNIGHT = datetime.fromisoformat("2026-06-01T00:00+05:00")
SHORT_WATCHDOGS = {"victron-ess", "sunspec:124", "sunspec:three-trackers"}
RESERVE, WRITES_PER_DAY = 0.5, 24


class Days:
    def __init__(self, name, seed, journal_path):
        random.seed(seed)  # for the agent's backoff
        self.rng = rng = random.Random(f"{name} {seed}")
        self.max_export_w = rng.choice([0, 1500, None])
        owner = {"max_export_kw": None if self.max_export_w is None else self.max_export_w / 1000}
        self.home = home = Household(
            name,
            journal_path,
            poll_s=None if SPEED == 1 else 7 if name in SHORT_WATCHDOGS else 20,
            owner=owner,
            capacity_wh=10_000 if SPEED == 1 else 3000,
            soc=0.8,
            soc_min=RESERVE,
            soc_max=1.0,
            usual_load_w=900,
            solar_peak_w=rng.choice([3000, 4500]),
            mode=rng.choice(["backup", "self_consumption"]),
        )
        home.config = home.config.model_copy(update={"meter_interval_s": 1800})  # fewer writes to the disk
        if name == "sunspec:ac-only" and SPEED > 1:  # finding its panels takes real minutes, which are fast hours
            home.config = home.config.model_copy(update={"solar": SolarConfig(panels=True)})
        self.device, self.physics = home.device, home.device.physics
        weather = Weather(1, midnight=0, seed=seed)
        self.physics.weather = lambda at: weather(SPEED * at)
        self.physics.sun_w[0] = 0
        self.device.faults.clamps_writes = rng.random() < 0.5
        self.device.faults.zeroes_neighbour = rng.random() < 0.3
        self.device.faults.full_soc = rng.choice([0.9, math.inf])
        self.device.faults.chance.seed(seed)
        self.owners_settings = dict(home.before)
        self.written_at = defaultdict(list)
        self.happened = Counter()
        self._exporting_since = None
        self._last_poll = 0, False, 0, 0
        answer = home.on_report
        home.on_report = lambda report: (self._judge(), answer(report))

    async def live(self):
        await self.home.start()
        events = self._command, self._command, self._command, self._load_step, self._release, self._owner_edit
        events += self._reboot, self._stuck_soc, self._lossy_link, self._power_cut, self._kill
        while now() < DAYS * DAY_S:
            for event in self.rng.sample(events, len(events)):
                self.happened[event.__name__] += 1
                await event()
                print(f"{now():.0f} s: {event.__name__}, asking {self.home.wanted_w} W")
                await self._wait(self.rng.uniform(0.002, 0.02) * DAY_S)
        await self._release()
        await self.home.stop()

    # What happens.

    async def _command(self):
        self.home.wanted_w = self.rng.choice([-5000, -5000, -1000, 0, 0, 1000, 5000])

    async def _load_step(self):
        self.device.set_load(self.rng.choice([200, 600, 1200, 2500]))

    async def _release(self):
        wanted_w, self.home.wanted_w = self.home.wanted_w, None
        await self.home.until(lambda: self.home.journal.saved is None, timeout_s=600)
        assert self.device.owner_settings() == self.owners_settings
        self.home.wanted_w = wanted_w

    async def _owner_edit(self):
        if self.rng.random() < 1 / SPEED**0.5:  # after each edit, the agent stands down for 15 real minutes
            self.owners_settings |= self.device.owner_edits(self.rng)

    async def _reboot(self):
        self.device.reboot()

    async def _stuck_soc(self):
        # This device can show its panels only through its SOC, so the agent is given one day to find them.
        needs_its_soc = self.device.home.device == "sunspec:ac-only" and now() < DAY_S
        self.device.faults.stuck_soc = self.rng.random() < 0.4 and not needs_its_soc

    async def _lossy_link(self):
        self.device.faults.lost_share = self.rng.choice([0, 0.05])

    async def _power_cut(self):
        self.device.set_grid(False)
        await self._wait(120)
        self.device.set_grid(True)

    async def _kill(self):
        await self.home.kill()
        await asyncio.sleep(5)
        lost_share, self.device.faults.lost_share = self.device.faults.lost_share, 0  # the real start-up tries again
        await self.home.start()
        self.device.faults.lost_share = lost_share

    async def _wait(self, seconds):
        await asyncio.wait([self.home.task], timeout=seconds)
        assert not self.home.task.done(), self.home.task.result()

    # What must hold, at each poll.

    def _judge(self):
        device, physics = self.device, self.physics
        self.home.local_time = MIDNIGHT + timedelta(seconds=SPEED * now())
        commanded = device.forced and device.grid_present
        discharge_w = -physics.power_w[0] if commanded else 0
        self.happened["polls"] += 1
        self.happened["polls under control"] += commanded
        self.happened["polls under control in the sun"] += bool(commanded and physics.sun_w[0] > 100)

        # Where a command fixes an AC power, the battery covers a step in the load or the sun until the next poll.
        soc_before, commanded_before, load_before_w, sun_before_w = self._last_poll
        unforeseen_w = max(device.load_w - load_before_w, 0) * physics.carries_load[0]
        unforeseen_w += max(sun_before_w - physics.sun_w[0], 0) * physics.takes_solar[0]
        drained = commanded_before and physics.soc[0] < soc_before and discharge_w > 50 + unforeseen_w
        assert not (drained and physics.soc[0] < RESERVE), f"the reserve is breached at {now():.0f} s"
        self._last_poll = physics.soc[0], commanded, device.load_w, physics.sun_w[0]

        # A fall in the load can be answered only at the next poll, and a poll can be lost.
        too_much_w = 0 if self.max_export_w is None else min(-device.grid_w - self.max_export_w, discharge_w)
        self._exporting_since = (self._exporting_since or now()) if too_much_w > 100 else None
        exporting_s = now() - (self._exporting_since or now())
        assert exporting_s <= 3 * self.home.config.poll_s + 15, f"{too_much_w:.0f} W over the limit at {now():.0f} s"

        for setting, writes in device.flash_writes.items():
            times = self.written_at[setting]
            times += [now()] * (writes - len(times))
            assert len(times) - bisect_left(times, now() - 86_340) <= WRITES_PER_DAY, f"{setting} is overspent"


@pytest.mark.timeout(120 if SPEED > 1 else 0)
@pytest.mark.parametrize("seed", range(SEEDS))
@pytest.mark.parametrize("name", CONTROLLABLE)
@virtual_time
async def test_the_owner_s_promises_hold_for_days(name, seed, tmp_path):
    days = Days(name, seed, tmp_path / "journal.db")
    await days.live()
    lost = days.physics.solar_lost_to_commands_wh[0] / days.physics.sun_wh[0]
    controlled = days.happened["polls under control"] / days.happened["polls"]
    in_the_sun = days.happened["polls under control in the sun"] / days.happened["polls"]
    print(f"{name} {seed}: {lost:.2%} of solar lost, controlled {controlled:.0%} of the time, {in_the_sun:.0%} in sun")
    assert lost < 0.01
    assert controlled > 0.1, "a unit that is never controlled keeps every promise"
