"""The campaign's homes, with agents that can be killed and that reach the brokers through the proxy."""

import asyncio
import math
import random
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from wattflock_agent.config import AgentConfig, UnitConfig
from wattflock_agent.loop import Agent
from wattflock_agent.network.broker_access import BrokerAccess
from wattflock_agent.network.uplink import Uplink
from wattflock_agent.service import run_agent
from wattflock_protocols import Interval
from wattflock_protocols.broker import Broker, BrokerSettings
from wattflock_simulator.fleet.live import SimulatedFleet, address_of
from wattflock_simulator.physics.batteries import Physics
from wattflock_simulator.physics.homes import Home

from .grid import Transformer
from .load import DISCHARGE

CYCLE_S, LEASE_S, STEPPED_LEASE_S = 0.5, 2.0, 5.0
_SLOW_POLL_S = 2.0
_METER_INTERVAL_S = 2.0
_SECOND_GROUP = 50  # the number of its first home
_LOAD_W, _LOAD_SWING = 200.0, 0.25  # of a continuous home, and the share by which it wanders within a run
_LEAST_SUN_W, _MOST_SUN_W, _CLOUD_S = 300.0, 600.0, 37.0
_TIGHT_W, _WIDE_W = 200.0, 2500.0  # what a transformer's rating has for each battery with room, beyond the loads
_LOW_EXPORT_W = 2 * _MOST_SUN_W
_MARGIN = 0.03  # of a rating, which the controller leaves free
_SWING = 0.85  # of what the units with room can give, which is more than one seat has


class _Kind(NamedTuple):
    device: str
    close_soc: float | None = None  # where it starts, if its reserve and its ceiling are both close
    watchdog: bool = False  # whether it works. If not, only the guard ends a command
    max_export_w: float | None = None  # its owner's limit. Such a home has panels


# An odd number, so that each kind comes to both groups.
_KINDS = (
    _Kind("sunspec", watchdog=True, max_export_w=700),
    _Kind("victron-ess", max_export_w=2200),
    _Kind("sunspec", 0.496),
    _Kind("sunspec:124", 0.508),
    _Kind("stepped"),
    _Kind("sunspec", 0.496, watchdog=True),
    _Kind("apc-smart-ups"),
)
_STEPPED = ("deye-1p", "voltronic-pi30")


def poll_s(home: Home) -> float:
    return CYCLE_S if home.profile.device_class == "continuous" else _SLOW_POLL_S


def _home(row: int, rng: random.Random) -> Home:
    device, close_soc, _, max_export_w = _KINDS[row % len(_KINDS)]
    if device == "stepped":
        device = _STEPPED[row // len(_KINDS) % len(_STEPPED)]
    rating_w = round(rng.uniform(2500, 3500), -2)
    if Home(device=device).profile.device_class != "continuous":
        # Large, because a level is offered only if it can be held for a quarter of an hour.
        return Home(5000, rating_w, rating_w, usual_load_w=300, device=device)
    if close_soc:  # two minutes at full power, so that a limit is about a second away
        return Home(100, rating_w, rating_w, close_soc, 0.49, 0.51, usual_load_w=_LOAD_W, device=device)
    solar_w = _MOST_SUN_W if max_export_w else 0.0
    # A larger battery gets a larger share of the program, which takes it well past a low limit on export.
    capacity_wh = 900 if max_export_w and max_export_w < _LOW_EXPORT_W else 300
    return Home(
        capacity_wh, rating_w, rating_w, 0.5, 0.05, 0.9, usual_load_w=_LOAD_W, solar_peak_w=solar_w, device=device
    )


class CampaignFleet(SimulatedFleet):
    def __init__(self, units: int, seed: int, folder: Path) -> None:
        rng = random.Random(seed)
        self.homes = [_home(row, rng) for row in range(units)]
        super().__init__(self.homes, seed)
        self.numbers = [row % 2 * _SECOND_GROUP + row // 2 for row in range(units)]
        self.addresses = [address_of(number) for number in self.numbers]
        self.names = [str(address) for address in self.addresses]
        self.brokers: Sequence[Broker] = ()
        self.booted: Callable[[int], None] = lambda _: None
        self.metered: Callable[[int, str, Interval], None] = lambda *_: None  # the row, and the journal's id
        self.meter_interval_s = _METER_INTERVAL_S
        kinds = [_KINDS[row % len(_KINDS)] for row in range(units)]
        continuous = [row for row, home in enumerate(self.homes) if home.profile.device_class == "continuous"]
        self.roomy = [row for row in continuous if not kinds[row].close_soc]
        self.with_watchdog = [row for row in range(units) if kinds[row].watchdog]
        for row, device in enumerate(self.devices):
            device.faults.dead_watchdog = row not in self.with_watchdog
        self.physics.backup_charge_w[continuous] = 0  # or the owner's own mode would pass a close ceiling
        self.max_export_w = {row: kind.max_export_w for row, kind in enumerate(kinds) if kind.max_export_w}
        self.owners = {row: {"max_export_kw": limit_w / 1000} for row, limit_w in self.max_export_w.items()}
        # Under a low limit, one reading in the middle of a change can make an agent let go for a minute, to be safe.
        self.always_usable = [row for row in self.roomy if self.max_export_w[row] >= _LOW_EXPORT_W]
        self.change_conditions = self._pass_clouds
        # These show no load. So the topology states their loads, and they must not wander.
        self._unmetered = [row for row in continuous if kinds[row].device == "sunspec" and row not in self.max_export_w]
        for row in self._unmetered:
            self.physics.hold_load(row, _LOAD_W)
        # In a smaller fleet, the first group alone could not give enough for a program.
        tight = seed % 2 if units >= 2 * len(_KINDS) else 0
        self.transformers = [
            self._transformer(number, [row for row in continuous if row % 2 == number], tight=number == tight)
            for number in range(2)
        ]
        self._folder = folder
        self._configs: dict[int, AgentConfig] = {}
        self._loops: dict[int, asyncio.Task[object] | None] = {}

    @property
    def swing_w(self) -> float:
        """The power of the program. It is within reach in any sun, but only if some limits are reached."""
        charge_w = 0.0
        discharge_w = 0.0
        for _, rows, rating_w in self.transformers:
            roomy = [row for row in rows if row in self.roomy]
            room_w = (1 - _MARGIN) * rating_w
            most_demand_w = (1 + _LOAD_SWING) * _LOAD_W * len(rows) - _LEAST_SUN_W * len(roomy)
            least_demand_w = (1 - _LOAD_SWING) * _LOAD_W * len(rows) - _MOST_SUN_W * len(roomy)
            homes_w = sum(self.max_export_w[row] + (1 - _LOAD_SWING) * _LOAD_W - _MOST_SUN_W for row in roomy)
            charge_w += min(room_w - most_demand_w, sum(self.homes[row].max_charge_w for row in roomy))
            discharge_w += min(room_w + least_demand_w, homes_w)
        return _SWING * min(charge_w, discharge_w / DISCHARGE)

    def topology_csv(self) -> str:
        lines = ["id,parent,rating_kw,other_load_kw"]
        for name, rows, rating_w in self.transformers:
            other_load_w = _LOAD_W * sum(row in self._unmetered for row in rows)
            lines.append(f"{name},,{rating_w / 1000},{other_load_w / 1000}")
            lines += [f"{self.names[row]},{name},," for row in rows]
        return "\n".join([*lines, ""])

    def is_alive(self, row: int) -> bool:
        return not self.agents[row].done()

    async def kill(self, row: int) -> None:
        """As SIGKILL would. Cancelled by itself, the agent's loop gives nothing back and closes no interval."""
        if loop := self._loops.get(row):
            loop.cancel()
            await asyncio.wait([self.agents[row]])

    def revive(self, row: int) -> None:
        self.agents[row] = asyncio.create_task(self._boot(row))

    def _transformer(self, number: int, rows: list[int], *, tight: bool) -> Transformer:
        """The loads alone never overload it."""
        batteries_w = (_TIGHT_W if tight else _WIDE_W) * sum(row in self.roomy for row in rows)
        return Transformer(f"transformer-{number + 1}", rows, (1 + _LOAD_SWING) * _LOAD_W * len(rows) + batteries_w)

    def _pass_clouds(self, physics: Physics) -> None:
        clear = (1 + math.sin(math.tau * physics.now / _CLOUD_S)) / 2
        physics.sun_w[list(self.max_export_w)] = _LEAST_SUN_W + clear * (_MOST_SUN_W - _LEAST_SUN_W)

    async def _agent(self, row: int, config: AgentConfig, delay_s: float) -> None:
        group, unit = self.addresses[row]
        changes = {
            "unit": UnitConfig(group=group, id=unit),
            "broker": BrokerSettings(url=tuple(self.brokers)),
            "device": config.device.model_copy(update={"poll_s": poll_s(self.homes[row])}),
            "journal": self._folder / f"{unit}.db",
        }
        self._configs[row] = config.model_copy(update=changes)
        await asyncio.sleep(delay_s)
        await self._boot(row)

    async def _boot(self, row: int) -> None:
        def alive() -> None:
            self._loops[row] = asyncio.current_task()

        # A journal on disk only for those that are killed: its syncs hold up every other home.
        durable = row in self.with_watchdog
        await run_agent(self._configs[row], durable=durable, alive=alive, network=partial(self._tapped, row))

    def _tapped(self, row: int, access: BrokerAccess, agent: Agent) -> Uplink:
        """Notes each interval on its way from the meter to the journal."""
        store = agent.journal.add_interval

        def add_interval(series: str, interval: Interval) -> None:
            self.metered(row, series, interval)
            store(series, interval)

        agent.journal.add_interval = add_interval  # type: ignore[method-assign]
        self.booted(row)
        return Uplink(access, agent)
