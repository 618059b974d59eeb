"""The whole system on one machine: a broker, the controller and its control room, and a simulated fleet."""

import asyncio
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractAsyncContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from wattflock_agent.installation import Installation
from wattflock_agent.page.pairing import random_code
from wattflock_controller.accounts.trace import Trace
from wattflock_controller.app import open_application
from wattflock_controller.feeds import Series
from wattflock_controller.feeds.summary import summarise
from wattflock_controller.foundation.embedded_broker import free_port
from wattflock_controller.foundation.processes import in_task, start_child, stop_child
from wattflock_controller.operations.fault_injection import FaultInjection
from wattflock_controller.runtime.config import BrokerConfig, ControllerConfig, WebConfig
from wattflock_controller.runtime.coordinator import Coordinator
from wattflock_controller.services.kinds.regulation import RegulationService
from wattflock_controller.services.programs import Plan
from wattflock_controller.store import schema
from wattflock_controller.store.uploads import to_row
from wattflock_protocols import InputError
from wattflock_protocols.broker import Broker
from wattflock_protocols.topics import Address

from .demo_settlement import settle_first_period
from .fleet.live import METER_INTERVAL_S, HomePage
from .fleet.processes import FleetProcesses, fleet_processes, raise_descriptor_limit
from .fleet.regulation_run import RegulationRun
from .fleet.streets import street_addresses, street_grid
from .samples.current_prices import energy_prices, regulation_prices
from .scenarios.live import LiveScenario
from .scenarios.scenario import SIGNAL

_AT_WORK_W = 50.0
_GIVE_UP_WAITING_S = 20  # after the last unit came online
# An interval that is still open when the demo ends is lost. So a demo whose data is kept uses short intervals.
_KEPT_METER_INTERVAL_S = 10.0


@dataclass
class Demo:
    """Its fields are current at each call of `changed`, and stay so if `run` is cancelled."""

    fleet_run: RegulationRun
    trace: Trace
    broker: Broker | None = None
    join: Path | None = None  # the config of a real unit
    port: int = 0
    data_dir: Path | None = None  # without it, a temporary folder
    live: LiveScenario | None = None  # its programs then run in place of regulation

    link: str | None = None  # to the control room, signed in
    home_link: str | None = None  # to one home's page, once its agent runs
    units_online: int = 0
    cycles: int = 0
    cycles_late: int = 0
    limit_violations: int = 0
    messages_dropped: int = 0
    stepped_units: int = 0
    stepped_carrying: int = 0  # their houses, as measured
    stepped_charging: int = 0

    @property
    def units(self) -> int:
        return len(self.fleet_run.homes) + bool(self.join)

    async def run(self, changed: Callable[[], None]) -> None:
        fleet_run = self.fleet_run
        started = datetime.now(UTC)
        joining = Installation(self.join).config() if self.join else None
        raise_descriptor_limit(len(fleet_run.homes))
        poll_s = fleet_run.settings.cycle_s if fleet_run.settings.cycle_s < 2 else None
        addresses = self.live.addresses if self.live else street_addresses(len(fleet_run.homes))
        drills = FaultInjection(list(dict.fromkeys(address.group for address in addresses)))
        meter_interval_s = _KEPT_METER_INTERVAL_S if self.data_dir else METER_INTERVAL_S
        with ExitStack() as stack:
            data_dir = self.data_dir or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="wattflock-demo-")))
            config = ControllerConfig(
                data_dir=data_dir,
                broker=BrokerConfig(url=(self.broker,), insecure=True)
                if self.broker
                else BrokerConfig(embedded_port=0),
                web=WebConfig(port=self.port),
                dispatch=fleet_run.settings,
            )
            if self.live:
                config = self.live.configure(config)
            else:
                config = config.model_copy(update={"grid": street_grid(fleet_run.homes, addresses)})
            async with open_application(config, {self._signal_name: fleet_run.signal}, drills) as application:
                controller, self.broker = application.controller, application.broker
                assert isinstance(controller, Coordinator)
                if not controller.mqtt.subscribed.is_set():
                    problem = controller.mqtt.problem
                    raise InputError(
                        f"cannot use the broker {application.broker}: {problem}. Start it, or leave out --broker"
                    )
                if not self.live:
                    _upload(controller, energy_prices(started))
                    _upload(controller, regulation_prices(started))
                # In the fragment, which a browser never sends, so the key is in no log.
                self.link = f"{application.url}#key={application.access.make_link_key('demo')}"
                page = HomePage(free_port(), random_code())
                with (
                    fleet_processes(
                        fleet_run.homes,
                        addresses,
                        application.broker,
                        poll_s,
                        fleet_run.seed,
                        meter_interval_s,
                        self.live,
                        {self._home_to_show(): page},
                    ) as fleet,
                    _agent(self.join, application.broker),
                ):
                    drills.inject = fleet.inject
                    await self._gather(controller, fleet, changed)
                    self.home_link = page.link
                    real = joining and joining.on_broker(application.broker).unit
                    async with self._settling(controller, data_dir, started):
                        await self._regulate(controller, fleet, Address(real.group, real.id) if real else None, changed)

    def _home_to_show(self) -> int:
        """The most interesting to watch follows each change at once, and measures its load and its sun."""
        profiles = [home.profile for home in self.fleet_run.homes]
        merits = [(p.device_class == "continuous", bool(p.read.load_w), bool(p.read.solar_w)) for p in profiles]
        return merits.index(max(merits))

    def _settling(
        self, controller: Coordinator, data_dir: Path, started: datetime
    ) -> AbstractAsyncContextManager[object]:
        # Kept data is left to `wattflock settle`, which refuses a period that overlaps a settled one.
        if self.live or self.data_dir:
            return nullcontext()
        return in_task(settle_first_period(controller.runner.workers, data_dir, started, METER_INTERVAL_S))

    @property
    def _signal_name(self) -> str:
        if self.live:
            return SIGNAL
        return "synthetic" if self.fleet_run.signal.name == "synthetic" else "recording"

    async def _gather(self, controller: Coordinator, fleet: FleetProcesses, changed: Callable[[], None]) -> None:
        most, grew_at = 0, time.monotonic()
        while self.units_online < self.units and time.monotonic() < grew_at + _GIVE_UP_WAITING_S:
            changed()
            await asyncio.sleep(0.2)
            fleet.check()
            self.units_online = controller.observe().totals.units_online
            if self.units_online > most:
                most, grew_at = self.units_online, time.monotonic()

    async def _regulate(
        self, controller: Coordinator, fleet: FleetProcesses, real: Address | None, changed: Callable[[], None]
    ) -> None:
        begins = datetime.now(UTC) - timedelta(milliseconds=1)
        start = time.monotonic()
        if self.live:
            self.live.add_programs(controller)
        elif not controller.operator_state.programs():  # unless the operator was quicker
            controller.operator_state.add_program(self._plan(begins), "demo", None)
        try:
            async for now in controller.ticks(start, self.fleet_run.duration_s):
                # As the target arrives, before anything has acted on it. A real unit has no truth but its report.
                delivered_w = fleet.delivered_w() + _reported_w(controller, real)
                snapshot = controller.cycle(now)
                if snapshot.target.basis == "grid":  # only a second run, with no fleet, could give the true change
                    delivered_w = snapshot.totals.delivered_w
                self.trace.add(now - start, snapshot.target, delivered_w)
                self.units_online = snapshot.totals.units_online
                self._tally(controller, fleet)
                fleet.check()
                asyncio.get_running_loop().call_later(0.01, changed)  # after the setpoints have gone
        finally:
            self._tally(controller, fleet)

    def _plan(self, start: datetime) -> Plan:
        assigned_w = self.fleet_run.assigned_w
        service = RegulationService(kind="regulation", up_w=assigned_w, down_w=assigned_w, signal=self._signal_name)
        name = f"Regulation, {self._signal_name} signal" if self._signal_name == "synthetic" else "Regulation, replayed"
        return Plan(name=name, service=service, start=start, end=start + timedelta(seconds=self.fleet_run.duration_s))

    def _tally(self, controller: Coordinator, fleet: FleetProcesses) -> None:
        self.cycles, self.cycles_late = controller.cycles, controller.cycles_late
        self.limit_violations = fleet.limit_violations()
        self.messages_dropped = controller.dropped.total()
        table = controller.table
        power_w = table.power_w[table.stepped & (abs(table.in_force_w) > 0)]
        self.stepped_units = int(table.stepped.sum())
        self.stepped_carrying = int((power_w < -_AT_WORK_W).sum())
        self.stepped_charging = int((power_w > _AT_WORK_W).sum())


def _upload(controller: Coordinator, series: Series) -> None:
    """Store the series under the name of its source, as if an operator had uploaded it."""
    name = series.source
    summary = summarise(series)
    controller.runner.catalog.add(name, series, summary)
    controller.writer.put(schema.uploads, to_row(name, series))
    controller.operator_state.audit("demo", f"uploaded {name}", f"{summary.rows} rows of {summary.name}")


def _reported_w(controller: Coordinator, address: Address | None) -> float:
    unit = controller.inbox.by_address.get(address) if address else None
    return (report.power_w or 0.0) if unit and (report := unit.report) and report.setpoint else 0.0


@contextmanager
def _agent(config: Path | None, broker: Broker) -> Iterator[None]:
    if config is None:
        yield
        return
    process = start_child([sys.executable, "-m", "wattflock", "agent", "--config", config, "--broker", broker.url()])
    try:
        yield
    finally:
        stop_child(process, patience_s=60)  # a slow link takes a while to give everything back
