"""A Voltronic inverter that speaks PI30."""

import re
from collections.abc import Mapping
from typing import ClassVar

from wattflock_protocols.pi30 import FrameError, decode_frame, encode_frame

from .base import Device, RefusalError

_CURRENTS = (2, 10, 20, 30, 40, 50, 60)
_ALLOWED = {"POP": range(3), "PCP": range(4), "MUCHGC0": _CURRENTS}
_OWNER = {"POP": 0, "PCP": 1, "MUCHGC0": 10}


class Voltronic(Device):
    in_flash = frozenset(_OWNER)
    front_panel: ClassVar = {"MUCHGC0": (2, 10)}
    stored_values: ClassVar = {"MUCHGC0": (2, 10)}
    neighbours: ClassVar = {"POP": "MUCHGC0"}

    def power_on(self) -> None:
        self.settings = dict(_OWNER)
        self.rests_full(10)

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
        grid, settings = self.grid_present, self.settings
        if request == "QPIGS":
            amperes = self.dc_w() / self.battery_v
            return (
                f"{230 * grid:05.1f} {50 * grid:04.1f} 230.0 50.0 {self.load_w:04.0f} {self.load_w:04.0f} "
                f"{100 * self.load_w / self.home.max_discharge_w:03.0f} 400 {self.battery_v:05.2f} "
                f"{max(amperes, 0):03.0f} {self.soc_percent():03} 0040 00.0 000.0 00.00 {max(-amperes, 0):05.0f} "
                f"00010{'101' if amperes >= 1 else '000'} 00 00 00000 010"
            )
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
            "QMOD": "L" if grid and settings["POP"] != 2 else "B",
            "QPIWS": f"00000{int(not grid)}".ljust(32, "0"),
            "QMUCHGCR": " ".join(f"{current:03}" for current in _CURRENTS),
        }.get(request, "NAK")

    def act(self, written: set[str]) -> None:
        if self.as_the_owner_left_it:
            self.release()
        elif self.settings["POP"] == 2:
            self.force(0, carry_load=True, at="ac_port")
        else:
            self.charge_at(0 if self.settings["PCP"] == 3 else self.settings["MUCHGC0"])
