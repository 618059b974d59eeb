"""Run as a module, this is the `wattflock` command with a clock that can jump, and a relay before its brokers."""

import runpy
import sys
from pathlib import Path

from wattflock_controller.foundation import broker_process

from .clocks import clock_of
from .relay import divert

PROGRAM = (sys.executable, "-m", "wattflock_simulator.faults.controller_process")


def set_relay(folder: Path, mqtt_port: int, relay_port: int) -> None:
    """For the controller whose config is in that folder."""
    (folder / "relay").write_text(f"{mqtt_port} {relay_port}", encoding="ascii")


def _main() -> None:
    folder = Path(sys.argv[-1]).parent  # of the config
    mqtt_port, relay_port = map(int, (folder / "relay").read_bytes().split())
    divert(mqtt_port, relay_port)
    # It restarts its broker only under systemd. Here the campaign does systemd's work.
    broker_process._is_supervised = lambda pid: True
    with clock_of(folder):
        runpy.run_module("wattflock", run_name="__main__")


if __name__ == "__main__":
    _main()
