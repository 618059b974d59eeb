"""The times for which the agent leaves a device alone, or only does not charge it. No I/O, and time is passed in."""

import logging
import math

_log = logging.getLogger(__name__)

STAND_DOWN_S = 900.0
_FIRST_CHARGE_PAUSE_S = 60.0
_ROOM_SOC = 0.015  # a fall in SOC after which a battery is no longer full: more than a flicker of one percent


class StandDown:
    def __init__(self, name: str) -> None:
        """`name` is the unit's, for the log."""
        self._name = name
        self._fault = ""
        self._until = -math.inf
        self._no_charge_until = -math.inf
        self._charge_pause_s = 0.0
        self._full_soc = 0.0

    def begin(self, fault: str, detail: str, now: float) -> None:
        _log.warning("%s: %s: %s. Leaving the device alone for a while", self._name, fault, detail)
        self._fault = fault
        self._until = now + STAND_DOWN_S

    def fault(self, now: float) -> str | None:
        return self._fault if now < self._until else None

    def charge_refused(self, soc: float | None, now: float, *, wore_flash: bool) -> None:
        """Each refusal in a row doubles the pause. The pause is long at once if trying again would wear the flash."""
        doubled_s = max(2 * self._charge_pause_s, _FIRST_CHARGE_PAUSE_S)
        self._charge_pause_s = STAND_DOWN_S if wore_flash else min(doubled_s, STAND_DOWN_S)
        self._no_charge_until = now + self._charge_pause_s
        self._full_soc = soc or 0.0

    def charge_accepted(self) -> None:
        self._charge_pause_s = 0.0
        self._no_charge_until = -math.inf

    def may_charge(self, soc: float | None, now: float) -> bool:
        has_room_again = soc is not None and soc < self._full_soc - _ROOM_SOC
        return has_room_again or now >= self._no_charge_until
