"""Runs a scenario on a virtual clock: the real agents and drivers on simulated devices, under the real dispatch."""

import asyncio
import math
import random
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from wattflock_agent.devices.drivers import open_driver
from wattflock_agent.loop import Agent
from wattflock_agent.storage.journal import Journal
from wattflock_controller.accounts import score_pjm_2025
from wattflock_controller.accounts.alignment import Alignment
from wattflock_controller.accounts.trace import Trace
from wattflock_protocols import Ack, Info, Interval, Telemetry
from wattflock_protocols.broker import Broker
from wattflock_protocols.topics import Address
from wattflock_simulator.devices import DEVICES
from wattflock_simulator.devices.base import Device
from wattflock_simulator.devices.wire import Wire
from wattflock_simulator.fleet.household import agent_config
from wattflock_simulator.fleet.link import Link
from wattflock_simulator.fleet.virtual_time import run_in_virtual_time
from wattflock_simulator.physics.batteries import Physics
from wattflock_simulator.physics.delay_line import TICK_S

from .conditions import Conditions
from .controller import OfflineController
from .scenario import Scenario, SimulatedHome
from .truth import Truth

# When in each step something happens, as a share of the step. The controller's cycle is at 0.
_COMMANDS_ACT = 0.05
_CONDITIONS_CHANGE = 0.5
_AGENTS_POLL = 0.75
_NO_BROKER = Broker("127.0.0.1", 1)


@dataclass
class FleetRecord:
    """What the controller heard and did."""

    trace: Trace = field(default_factory=Trace)  # a row for each step
    grid_change_w: list[float] = field(default_factory=list)  # as reported. NaN if no unit had a baseline
    settled_w: list[float] = field(default_factory=list)  # the trace's delivered power, with the reports aligned
    true_w: list[float] = field(default_factory=list)  # of the batteries under a lease, on the physics
    leases_lapsed: int = 0  # while the controller meant to keep them
    messages: int = 0  # reports and setpoints
    infos: dict[Address, Info] = field(default_factory=dict)
    intervals: dict[Address, list[Interval]] = field(default_factory=dict)
    problems: set[str] = field(default_factory=set)
    most_flash_writes: int = 0  # of any one setting
    throughput_wh: float = 0.0  # under a lease

    def score(self, delivered_w: list[float]) -> float | None:
        time_s, target_w, base_w, assigned_w = map(self.trace.column, ("time_s", "target_w", "base_w", "assigned_w"))
        return score_pjm_2025(time_s, target_w - base_w, np.array(delivered_w) - base_w, assigned_w)


class _Street:
    """The homes' physics and devices."""

    def __init__(self, scenario: Scenario) -> None:
        self.physics = Physics([home.home for home in scenario.homes], 0.0, scenario.seed)
        self.devices = [
            DEVICES[home.home.device](self.physics, row, lambda: None) for row, home in enumerate(scenario.homes)
        ]
        self.truth = Truth(scenario, self.physics)
        self._scenario = scenario
        self._conditions = Conditions(scenario)
        self.change_conditions(0.0)

    def run_until(self, now: float) -> None:
        self.truth.advance(now)
        self.physics.obey()

    def change_conditions(self, now: float) -> None:
        self.truth.advance(now)
        self._conditions.apply(self.physics, self._scenario.start_s + now)
        self.physics.obey()


def step_count(scenario: Scenario) -> int:
    return math.ceil((scenario.end_s - scenario.start_s) / scenario.file.step_s - 1e-9)


def run_without_fleet(scenario: Scenario) -> Truth:
    street, step_s = _Street(scenario), scenario.file.step_s
    for step in range(step_count(scenario)):
        street.run_until((step + _COMMANDS_ACT) * step_s)
        street.change_conditions((step + _CONDITIONS_CHANGE) * step_s)
        street.run_until((step + _AGENTS_POLL) * step_s)
    street.run_until(scenario.end_s - scenario.start_s)
    return street.truth


def run_with_fleet(
    scenario: Scenario, trace: Trace | None = None, progress: Callable[[], None] = lambda: None
) -> tuple[Truth, FleetRecord]:
    """`progress` is called after each step."""
    return run_in_virtual_time(_run(scenario, FleetRecord(trace or Trace()), progress))


async def _run(scenario: Scenario, record: FleetRecord, progress: Callable[[], None]) -> tuple[Truth, FleetRecord]:
    random.seed(scenario.seed)  # for the agents' backoff
    street, controller = _Street(scenario), OfflineController(scenario)
    step_s, clock = scenario.file.step_s, asyncio.get_running_loop().time
    agents = await asyncio.gather(*map(partial(_new_agent, scenario), scenario.homes, street.devices))
    agent_at = {home.address: agent for home, agent in zip(scenario.homes, agents, strict=True)}
    rng, alignment, timed = random.Random(scenario.seed), Alignment(), _timing_matters(scenario)
    downlinks = {address: Link(scenario.file.link, rng) for address in agent_at}

    def hear(address: Address, report: Telemetry) -> None:
        if record.infos.get(address) is not (info := agent_at[address].info):
            record.infos[address] = info
            controller.inbox.take_info(address, info)
        controller.inbox.take_telemetry(address, report.encode(), clock())

    async def serve(address: Address, agent: Agent) -> None:
        uplink, poll_s = Link(scenario.file.link, rng), agent.info.poll_s
        first_poll = TICK_S * rng.randrange(round(poll_s / TICK_S)) + 0.02 if timed else _AGENTS_POLL * step_s + 1e-3
        await asyncio.sleep((first_poll - clock()) % (poll_s if timed else step_s))

        def publish(report: Telemetry) -> None:
            record.messages += 1
            uplink.carry(partial(hear, address, report))

        await agent.run(publish)

    async def at(now: float) -> float:
        await asyncio.sleep(now - clock())
        return now

    async with asyncio.TaskGroup() as tasks:
        for address, agent in agent_at.items():
            tasks.create_task(serve(address, agent))
        for step in range(step_count(scenario)):
            now = await at(step * step_s)
            if timed:
                street.truth.advance(now)
            record.true_w.append(street.physics.delivered_w())
            for address, setpoint in controller.cycle(now, scenario.start_s + now):
                record.messages += 1
                downlinks[address].carry(partial(agent_at[address].receive, setpoint.encode()))
            _note_cycle(record, controller, alignment, now, step_s)
            if timed:
                for tick_s in np.arange(0.01, step_s, TICK_S).tolist():
                    street.change_conditions(await at(now + tick_s))
            else:
                street.run_until(await at(now + _COMMANDS_ACT * step_s))
                street.change_conditions(await at(now + _CONDITIONS_CHANGE * step_s))
                street.run_until(await at(now + _AGENTS_POLL * step_s))
            progress()
        street.run_until(await at(scenario.end_s - scenario.start_s))
        record.leases_lapsed = sum(agent.leases_lapsed for agent in agents)
        for agent in agents:
            agent.stop()

    record.throughput_wh = float(street.physics.throughput_wh.sum())
    record.intervals = {address: _take_intervals(agent.journal) for address, agent in agent_at.items()}
    record.problems = controller.problems
    record.most_flash_writes = max(max(device.flash_writes.values(), default=0) for device in street.devices)
    return street.truth, record


def _timing_matters(scenario: Scenario) -> bool:
    """If so, the physics runs in short ticks, and each agent polls at a moment of its own. That is slower."""
    homes = scenario.file.homes
    timing = {"dead_time_s", "lag_s", "ramp_per_s", "reading_age_s", "poll_s"}
    return not scenario.file.link.perfect or any(timing & kind.model_fields_set for kind in homes)


async def _new_agent(scenario: Scenario, simulated: SimulatedHome, device: Device) -> Agent:
    home, address, clock = device.home, simulated.address, asyncio.get_running_loop().time
    poll_s = simulated.poll_s or _poll_s(device, scenario.file.step_s)
    config = agent_config(home, address.group, address.unit, _NO_BROKER, "/dev/null", None)
    config = config.model_copy(update={"device": config.device.model_copy(update={"poll_s": poll_s})})
    driver = open_driver(config.device, config.battery, Wire(device, config.device.link))

    def wall_clock() -> float:
        return scenario.start_s + clock()

    nameplate = await driver.identify()
    return Agent(config, driver, nameplate, Journal(None, clock()), lambda: scenario.local(wall_clock()), wall_clock)


def _poll_s(device: Device, step_s: float) -> float:
    """Once a step, or a few times if the device's watchdog needs that. A slow link keeps its own pace."""
    timing = device.home.profile.timing
    watchdog_follows_the_lease = device.home.device in ("sunspec", "sunspec:percent", "sunspec:ac-only")
    if timing.watchdog_s is None or watchdog_follows_the_lease:
        return max(step_s, timing.poll_s)
    return step_s / math.ceil(2 * step_s / timing.watchdog_s)


def _note_cycle(
    record: FleetRecord, controller: OfflineController, alignment: Alignment, now: float, step_s: float
) -> None:
    table, target = controller.table, controller.target
    delivered_w = table.delivered_w(now, target.basis)
    record.trace.add(now, target, delivered_w)
    record.settled_w.append(delivered_w)
    for age_s, power_w in alignment.update(table, target.basis, now, scored=target.assigned_w > 0):
        record.settled_w[round((now - age_s) / step_s)] += power_w
    change_w = table.grid_change_w(now)
    record.grid_change_w.append(math.nan if change_w is None else change_w)


def _take_intervals(journal: Journal) -> list[Interval]:
    intervals: list[Interval] = []
    while batch := journal.unconfirmed():
        intervals += batch.intervals
        journal.confirm(Ack(journal_id=batch.journal_id, counter=batch.intervals[-1].counter))
    journal.close()
    return intervals
