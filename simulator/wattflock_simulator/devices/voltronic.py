"""A Voltronic inverter that speaks PI30."""

import re
from collections.abc import Mapping
from typing import ClassVar

from wattflock_protocols.pi30 import FrameError, decode_frame, encode_frame

from .base import RefusalError
from .off_grid import OffGridInverter

_CURRENTS = (2, 10, 20, 30, 40, 50, 60)
_ALLOWED = {"POP": range(3), "PCP": range(4), "MUCHGC0": _CURRENTS}
_OWNER = {"POP": 0, "PCP": 1, "MUCHGC0": 10}
_LINE_FAILURE, _BATTERY_OPEN = 5, 22  # warning flags
_PANELS_V = 300.0


class Voltronic(OffGridInverter):
    first_input_share = 1.0
    in_flash = frozenset(_OWNER)
    front_panel: ClassVar = {"MUCHGC0": (2, 10)}
    stored_values: ClassVar = {"MUCHGC0": (2, 10)}
    neighbours: ClassVar = {"POP": "MUCHGC0"}

    def power_on(self) -> None:
        self.settings = dict(_OWNER)
        self.settings["POP"] = self.owners_priority(utility_first=0, solar_first=1, battery_first=2)
        self.install(10)

    def owner_settings(self) -> Mapping[int | str, int]:
        return dict(self.settings.items())

    def answer(self, frame: bytes) -> bytes:
        try:
            self.hear()
            reply = "NAK" if self.faults.asleep else self._reply(decode_frame(frame))
        except (FrameError, RefusalError):
            reply = "NAK"
        self.sync()
        return encode_frame(f"({reply}")

    def meddle(self) -> None:
        self.answer(encode_frame("MUCHGC002"))

    def _reply(self, request: str) -> str:
        settings = self.settings
        if request == "QPIGS":
            return self._status()
        if request == "QPIRI":
            rated_w = round(self.home.max_discharge_w)
            return (
                f"230.0 21.7 230.0 50.0 21.7 {rated_w} {rated_w} 48.0 46.0 42.0 56.4 54.0 2 "
                f"{settings['MUCHGC0']:02} 060 0 {settings['POP']} {settings['PCP']} 1 01 0 0 54.0 0 1"
            )
        if (setting := re.fullmatch(r"(POP|PCP|MUCHGC0)(\d\d)", request)) and int(setting[2]) in _ALLOWED[setting[1]]:
            self.store({setting[1]: int(setting[2])})
            self.flash_writes[setting[1]] += 1
            return "ACK"
        return {
            "QMOD": "L" if self.grid_present and settings["POP"] != 2 else "B",
            "QVFW": "VERFW:00072.70",
            "QPIWS": self._warnings(),
            "QMUCHGCR": " ".join(f"{current:03}" for current in _CURRENTS),
        }.get(request, "NAK")

    def act(self, written: set[str]) -> None:
        if self.as_the_owner_left_it:
            self.release()
        elif self.settings["POP"] == 2:
            self.force(0, carry_load=True, at="ac_port")
        else:
            self.charge_at(0 if self.settings["PCP"] == 3 else self.settings["MUCHGC0"])

    def _status(self) -> str:
        amperes = self.dc_w() / self.battery_v if self.has_battery else 0.0
        solar_w, _ = self.solar_inputs_w()
        from_solar = amperes >= 1 and self.solar_w > 0
        from_grid = amperes >= 1 and self.grid_w > self.load_w
        return (
            f"{self.grid_v:05.1f} {self.grid_hz:04.1f} 230.0 50.0 {self.load_w:04.0f} {self.load_w:04.0f} "
            f"{100 * self.load_w / self.home.max_discharge_w:03.0f} 400 {self.battery_v:05.2f} "
            f"{max(amperes, 0):03.0f} {self.soc_percent():03} 0040 {_panels(solar_w)} 00.00 {max(-amperes, 0):05.0f} "
            f"00010{amperes >= 1:d}{from_solar:d}{from_grid:d} 00 00 {solar_w:05.0f} 010"
        )

    def _warnings(self) -> str:
        flags = {_LINE_FAILURE: not self.grid_present, _BATTERY_OPEN: not self.has_battery}
        return "".join("1" if flags.get(index) else "0" for index in range(32))


class VoltronicMax(Voltronic):
    """A model with a second solar input, which QPIGS leaves out."""

    first_input_share = 0.6

    def _reply(self, request: str) -> str:
        if request != "QPIGS2":
            return super()._reply(request)
        _, solar_w = self.solar_inputs_w()
        return f"{_panels(solar_w)} {solar_w:05.0f} "


def _panels(solar_w: float) -> str:
    """The amperes and volts of a solar input."""
    return f"{solar_w / _PANELS_V:04.1f} {_PANELS_V if solar_w else 0:05.1f}"
