"""`wattflock controller`: a configured controller that runs until it is cancelled."""

import asyncio
import logging
import math
import time
from contextlib import nullcontext

from ._broker import embedded_broker
from ._config import ControllerConfig
from ._controller import Controller, Cycle
from .feeds._signal_file import read_signal
from .feeds._signals import LiveSignal
from .services._regulation import Regulation

_log = logging.getLogger(__name__)

_LOG_EVERY_S = 60


async def run_controller(config: ControllerConfig) -> None:
    wanted = config.regulation
    recording = read_signal(wanted.signal_file) if wanted.signal_file else None
    live = LiveSignal(wanted.stale_after_s)
    broker = nullcontext(config.broker.url) if config.broker.url else embedded_broker(config.broker.embedded_port)
    async with (
        broker as address,
        Controller(address, config.dispatch, None if recording else live).connected() as controller,
    ):
        await controller.link.subscribed.wait()
        await asyncio.sleep(config.dispatch.cycle_s)  # hear from the fleet before declaring a base point
        start = time.monotonic()
        regulation = Regulation(
            recording.starting_at(start) if recording else live,
            1000 * wanted.assigned_kw,
            ramp_s=wanted.ramp_s,
            phase_s=time.time() - start,
        )
        logged_at, was_idle = -math.inf, None
        async for now in controller.ticks(start):
            cycle = controller.cycle(regulation, now)
            idle = cycle.target.power_w is None
            if idle != was_idle or now >= logged_at + _LOG_EVERY_S:
                _log.info(_summary(cycle, controller))
                logged_at, was_idle = now, idle


def _summary(cycle: Cycle, controller: Controller) -> str:
    power_w = cycle.target.power_w
    doing = "idle, with no fresh signal" if power_w is None else f"target {power_w / 1000:+.1f} kW"
    return (
        f"{doing}; measured {cycle.measured_w / 1000:+.1f} kW; {cycle.units_online} units online; "
        f"{controller.cycles_late} late cycles; {controller.dropped.total()} messages dropped"
    )
