"""The checks of a Pi's serial port: that it is there, that its name lasts, and that systemd lets the agent open it."""

import os
import re
import shlex
import stat
from fnmatch import fnmatchcase
from pathlib import Path

from wattflock_agent.systemd import SERIAL_GROUP
from wattflock_protocols.service_user import ServiceUser

from .files import is_there
from .findings import Finding, ok, problem, unchecked

BY_ID = Path("/dev/serial/by-id")
DEVICE_GROUPS = Path("/proc/devices")
UNIT = Path("/etc/systemd/system/wattflock-agent.service")

_USB_MODULES = {"ttyUSB": "usbserial", "ttyACM": "cdc_acm"}  # by the group of devices that each provides
_RESTART = "sudo systemctl restart wattflock-agent"


def check_port(port: Path, user: ServiceUser) -> Finding:
    if not is_there(port):
        present = ", ".join(map(str, sorted(BY_ID.glob("*")))) or "none"
        return problem(f"{port} is not there", f"Plug the adapter in, or correct device.address. Adapters: {present}")
    if not stat.S_ISCHR(port.stat().st_mode):
        return problem(f"{port} is not a serial port", f"Set device.address to a name in {BY_ID}")
    if not user.may(port, os.R_OK | os.W_OK, SERIAL_GROUP):
        name = shlex.quote(str(port))
        cure = f"Run: sudo chgrp {SERIAL_GROUP} {name} && sudo chmod g+rw {name}. A udev rule makes that last"
        return problem(f"the agent's user, {user.name}, cannot open {port}", cure)
    return ok(f"{port} is there, and {user.name} may open it")


def check_name(port: Path) -> Finding:
    if not re.fullmatch(r"tty(USB|ACM)\d+", port.name):
        return ok(f"{port} does not depend on the order in which adapters appear")
    lasting = [link for link in sorted(BY_ID.glob("*")) if link.resolve() == port.resolve()]
    name = lasting[0] if lasting else f"the adapter's name in {BY_ID}"
    detail = f"{port} can get another number when the adapter resets, or when a second one is plugged in"
    return problem(detail, f"Set device.address to {name}, and run: {_RESTART}")


def check_modules(port: Path) -> Finding:
    """systemd looks up the groups of devices that a unit may open only as it starts the unit."""
    if not is_there(UNIT):
        return unchecked(f"there is no {UNIT}, so the agent is not installed as a service")
    groups = _character_device_groups()
    loaded = {name for _, name in groups}
    for group, module in _USB_MODULES.items():
        if f"modprobe@{module}.service" not in _unit_setting("Wants"):
            detail = f"the service does not load {module}, so it is denied an adapter that appears after its start"
            return problem(detail, "Run deploy/install-agent.sh again")
        if group not in loaded and not is_there(port):
            return problem(f"the module {module} is not loaded", f"Run: sudo modprobe {module} && {_RESTART}")
    if not is_there(port):
        return ok("the modules for USB adapters are loaded before the agent starts")
    own_groups = [name for major, name in groups if major == os.major(port.stat().st_rdev)]
    if not own_groups:
        return unchecked(f"{port} belongs to no driver in {DEVICE_GROUPS}")
    names = [str(port), str(port.resolve()), *(f"char-{group}" for group in own_groups)]
    if not any(fnmatchcase(name, allowed) for name in names for allowed in _unit_setting("DeviceAllow")):
        line = f"DeviceAllow=char-{own_groups[-1]} rw"
        cure = f"Run `sudo systemctl edit wattflock-agent`, and add `{line}` under [Service]. Then run: {_RESTART}"
        return problem(f"systemd does not let the service open {port}", cure)
    return ok(f"systemd lets the service open {port}")


def _character_device_groups() -> list[tuple[int, str]]:
    """Each major number, with a name that it has."""
    listing = DEVICE_GROUPS.read_text(encoding="utf-8").partition("Block devices:")[0]
    return [(int(major), name) for major, name in re.findall(r"^ *(\d+) (\S+)$", listing, re.MULTILINE)]


def _unit_setting(key: str) -> list[str]:
    """The words of every line that sets it, in the unit and in what `systemctl edit` has added."""
    paths = [UNIT, *sorted(UNIT.with_name(f"{UNIT.name}.d").glob("*.conf"))]
    text = "\n".join(path.read_text(encoding="utf-8", errors="replace") for path in paths)
    return " ".join(re.findall(rf"^\s*{key}\s*=(.*)$", text, re.MULTILINE)).split()
