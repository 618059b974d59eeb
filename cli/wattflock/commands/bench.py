import asyncio
import math
import os
import re
import sys
from contextlib import closing
from pathlib import Path
from typing import Annotated

from wattflock.flags.device import DeviceFlags
from wattflock.flags.options import Json, within
from wattflock.output import print_result
from wattflock.running import run_until_stopped
from wattflock_agent.config import BatteryConfig, DeviceConfig
from wattflock_agent.devices.driver import DeviceError
from wattflock_agent.devices.drivers import open_driver
from wattflock_agent.safety.owner import Owner
from wattflock_agent.storage.journal import Journal
from wattflock_controller.feeds.signal_file import read_signal
from wattflock_protocols import InputError
from wattflock_simulator.bench.report import REPORT_FILES, summary, write_reports
from wattflock_simulator.bench.run import Bench
from wattflock_simulator.bench.verdict import Check


def bench(
    *,
    flags: DeviceFlags,
    yes: bool = False,
    max_kw: Annotated[float, within(0.2, 1000)] = 1.0,
    max_export_kw: Annotated[float | None, within(0, 100_000)] = None,
    ac_port_kw: Annotated[float | None, within(0.2, 1000)] = None,
    firmware: str | None = None,
    kwh: Annotated[float, within(0.1, 10_000)] = 5.0,
    reserve: Annotated[float, within(0, 1)] = 0.3,
    writes_per_day: Annotated[int, within(2, 10_000)] = 48,
    signal: Path | None = None,
    duration: Annotated[float, within(10)] = 300,
    out: Path = Path("bench-report"),
    as_json: Json = False,
) -> None:
    """Test one device, real or simulated: sign, scale, solar, export, steps, reserve, watchdog and restoration.

    It charges and discharges the battery for a few minutes, and always gives control back. It exits 1 if a check fails.

    Example: `wattflock bench --profile sunspec --device tcp://127.0.0.1:5020 --max-kw 0.5`

    Parameters
    ----------
    yes
        Do not ask before writing to the device.
    max_kw
        The most power to ask for, either way.
    max_export_kw
        The most that this site may export, if it has a limit. The whole run keeps to it. 0 forbids export.
    ac_port_kw
        The inverter's AC rating, which solar and battery share. Give it in the sun, if the device states none.
    firmware
        The firmware version on the device's display, for the report. Give it if the profile cannot read it.
    kwh
        The battery's capacity, if the device states none or a higher one.
    reserve
        The SOC below which the battery is not discharged.
    writes_per_day
        The budget for each register in flash. A run takes up to about twenty.
    signal
        Also play this regulation signal, and score the response.
    duration
        Seconds of the signal to play.
    out
        The folder for report.html, report.json, junit.xml and the raw samples.
    """
    device = flags.config()
    run = Bench(
        device,
        BatteryConfig(capacity_kwh=kwh, max_charge_kw=max_kw, max_discharge_kw=max_kw),
        Owner(reserve_soc=reserve, writes_per_day=writes_per_day, max_export_kw=max_export_kw, accept_no_failsafe=True),
        read_signal(signal) if signal else None,
        duration if signal else math.inf,
        _show,
        ac_port_w=None if ac_port_kw is None else 1000 * ac_port_kw,
        firmware=firmware,
    )
    if not yes:
        exports = " It may export to the grid, unless you give --max-export-kw." if max_export_kw is None else ""
        _confirm(
            f"This will charge and discharge {device.address} at up to {max_kw:g} kW, as a {device.profile.title}."
            + exports
        )
    try:
        out.mkdir(parents=True, exist_ok=True)
        for name in REPORT_FILES:
            (out / name).open("ab").close()
    except OSError as error:
        raise InputError(f"cannot write {error.filename}: {error.strerror}. Give another --out") from None

    async def connect_and_run() -> None:
        driver = open_driver(device, run.battery, run.traffic)
        with closing(Journal(_journal_path(device), asyncio.get_running_loop().time())) as journal:
            try:
                await run.run(driver, journal)
            except DeviceError as error:
                raise InputError(f"{error}. Check it with `wattflock probe`") from None
            finally:
                driver.reset()

    run_until_stopped(connect_and_run())
    write_reports(run, out)
    result: dict[str, object] = summary(run) if as_json else {"passed": run.passed}
    if run.not_judged and not as_json:
        result["not_judged"] = ", ".join(check.name for check in run.not_judged)
    print_result(result | {"report": str(out / "report.html")}, as_json=as_json)
    sys.exit(0 if run.passed else 1)


def _show(check: Check) -> None:
    verdict = {"passed": "ok", "failed": "FAILED"}.get(check.result, check.result)
    print(f"{verdict:12}{check.name:21}{check.detail}", file=sys.stderr)


def _confirm(warning: str) -> None:
    if not sys.stdin.isatty():
        raise InputError(f"{warning} Add --yes to allow it")
    print(f"{warning} Go on? [y/N] ", end="", file=sys.stderr, flush=True)
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        raise InputError("nothing was written")


def _journal_path(device: DeviceConfig) -> Path:
    """The same for each run on a device, so that one run can put back what a killed one left."""
    state = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state")
    name = re.sub(r"\W+", "-", f"bench {device.profile.name} {device.address} {device.link.unit}")
    return state / "wattflock" / f"{name}.db"
