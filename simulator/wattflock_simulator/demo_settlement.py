"""One settlement of what the demo's fleet did in its first minutes, at synthetic prices."""

import asyncio
import logging
import math
import time
from concurrent.futures import BrokenExecutor
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from wattflock_controller.accounts.settlement import Terms
from wattflock_controller.foundation.worker_pool import WorkerPool
from wattflock_controller.store.database import make_engine
from wattflock_controller.store.settlements import settle_stored
from wattflock_protocols import InputError

from .samples.current_prices import energy_prices, regulation_prices

_log = logging.getLogger(__name__)

_OWNERS_SHARE = 0.5
_MILEAGE_RATIO = 1.0  # the signal is taken to move as much as it usually does
# Both are shares of a metering interval.
_LEAST_WORK = 2 / 3
_WAIT_FOR_METERS = 1 / 6  # an agent ends an interval only at its next poll


async def settle_first_period(workers: WorkerPool, data_dir: Path, started: datetime, meter_interval_s: float) -> None:
    """Call this as the fleet begins to work. `started` is a moment before any agent ran.

    The period begins and ends where the agents' metering intervals do, so its energy and its regulation cover the
    same time.
    """
    start_s = meter_interval_s * math.floor(started.timestamp() / meter_interval_s)
    end_s = meter_interval_s * math.ceil(time.time() / meter_interval_s + _LEAST_WORK)
    await asyncio.sleep(end_s + _WAIT_FOR_METERS * meter_interval_s - time.time())
    start, end = (datetime.fromtimestamp(moment_s, UTC) for moment_s in (start_s, end_s))
    try:
        await asyncio.wrap_future(workers.submit(partial(_settle, data_dir, started, start, end)))
    except (InputError, BrokenExecutor) as error:
        _log.warning("the demo made no settlement: %s", error)


def _settle(data_dir: Path, priced_at: datetime, start: datetime, end: datetime) -> None:
    terms = Terms(
        start,
        end,
        _OWNERS_SHARE,
        energy_prices=energy_prices(priced_at),
        regulation_prices=regulation_prices(priced_at),
        mileage_ratio=_MILEAGE_RATIO,
    )
    engine = make_engine(None, data_dir)
    try:
        settle_stored(engine, terms, "demo")
    finally:
        engine.dispose()
