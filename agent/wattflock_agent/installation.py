"""A config that an installer completes on the page: the device first, then the battery, and then the fleet.

The service cannot write its config file, so the installer's answers go into a file beside the journal.
"""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from wattflock_protocols import InputError
from wattflock_protocols.config import checked, read_toml
from wattflock_protocols.enrolment import Token
from wattflock_protocols.profile import built_in_profiles, load_profile

from .config import AgentConfig, DeviceConfig, LocalConfig, PageConfig
from .devices.driver import DeviceError, Nameplate
from .devices.probe import probe
from .network.enrolment import join
from .storage.state_file import StateFile

_OWNERS_KEYS = ("reserve_soc", "accept_no_failsafe")
_RATINGS = ("capacity_wh", "max_charge_w", "max_discharge_w")
_PORTS = ("serial/by-id/*", "ttyUSB*", "ttyACM*", "ttyAMA*")


class Installation:
    def __init__(self, path: Path) -> None:
        self.complete = asyncio.Event()
        self._path = path
        self._written = read_toml(path)
        own_keys = {key: value for key, value in self._written.items() if key in LocalConfig.model_fields}
        self.local = checked(own_keys, LocalConfig, str(path), path.parent)
        self._file = StateFile(self.local.beside_journal("setup.json"))
        if "device" not in self._written and (not self._written or self._file.read()):
            self._written.setdefault("page", {})  # an empty config can be completed only on the page
            self.local = self.local.model_copy(update={"page": self.local.page or PageConfig()})
        self._probing = asyncio.Lock()
        self._probed: tuple[dict[str, Any], dict[str, Any]] | None = None  # the device's table, and what it answered

    def config(self) -> AgentConfig:
        """Each key of the config file wins over the installer's answer."""
        return self._with({} if "device" in self._written else self._file.read())

    def next_step(self) -> str | None:
        """None if the agent can run. With no page there is no step, and `config` says what is missing."""
        if self.local.page is None:
            return None
        if "device" not in self._written and not self._file.read():
            self._with({"device": {"profile": "sunspec", "address": "/dev/null"}})  # the other keys must be right
            return "device"
        return None if self.config().broker or self.local.identity.exists() else "join"

    def status(self) -> dict[str, Any]:
        profiles = {name: load_profile(name).title for name in built_in_profiles()}
        ports = [str(port) for pattern in _PORTS for port in sorted(Path("/dev").glob(pattern))]
        may_edit = "device" not in self._written
        return {"setup": self.next_step() or "done", "profiles": profiles, "ports": ports, "may_edit": may_edit}

    async def probe(self, table: dict[str, Any]) -> dict[str, Any]:
        """It only reads."""
        if table.get("profile") not in built_in_profiles():
            raise InputError("choose one of the listed models")
        device = checked(table, DeviceConfig, "the device", Path())
        if device.address.transport == "serial" and not _is_in_dev(Path(device.address.host)):
            raise InputError("a serial port is in /dev, such as /dev/serial/by-id/ADAPTER")
        async with self._probing:
            self._probed = None
            try:
                found = await probe(device)
            except DeviceError as error:
                raise InputError(f"{error}. Check the wiring, the address and the model") from None
            self._probed = table, found
        return found | {"has_failsafe": bool(found["has_watchdog"] and device.profile.timing.watchdog_restores)}

    async def save(self, answers: dict[str, Any]) -> dict[str, Any]:
        """For the device that was probed last."""
        if self._probed is None or "device" in self._written:
            raise InputError("probe the device first")
        device, found = self._probed
        owner = {key: answers[key] for key in _OWNERS_KEYS if key in answers}
        tables = {"device": device, "battery": answers.get("battery", {}), "owner": owner}
        nameplate = Nameplate(uncontrollable="a monitor" if found["device_class"] == "monitor" else None)
        stated = Nameplate(**vars(nameplate) | {name: found[name] for name in _RATINGS})
        self._with(tables).info(stated)  # which raises if a rating is missing
        await self._file.write(tables)
        return self._check_complete()

    async def join(self, answers: dict[str, Any]) -> dict[str, Any]:
        async with self._probing:
            if self.next_step() != "join":
                raise InputError("probe the device first")
            await asyncio.to_thread(join, Token.parse(str(answers.get("token", ""))), self.local.identity)
        return self._check_complete()

    async def wait(self, alive: Callable[[], None]) -> None:
        """Until the config is complete, which `wattflock join` may also bring about."""
        while self.next_step():
            alive()
            with suppress(TimeoutError):
                await asyncio.wait_for(self.complete.wait(), 2)

    def _check_complete(self) -> dict[str, Any]:
        if self.next_step() is None:
            self.complete.set()
        return self.status()

    def _with(self, answers: dict[str, Any]) -> AgentConfig:
        content = dict(self._written)
        for name, table in answers.items():
            written = content.get(name, {})
            content[name] = table | written if isinstance(table, dict) and isinstance(written, dict) else table
        return checked(content, AgentConfig, str(self._path), self._path.parent)


def _is_in_dev(path: Path) -> bool:
    return path.resolve().is_relative_to("/dev")
