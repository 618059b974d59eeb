"""The two SunSpec models that command a battery."""

import math
from typing import NamedTuple

from wattflock_agent.devices.driver import Command, DeviceError, Efficiency, Reading, Settings, Words, Write
from wattflock_protocols.registers import NumberType, RegisterError, encode_number

from .sunspec_models import Model


class Point(NamedTuple):
    offset: int
    kind: NumberType = "u16"


class FixedPower:
    """Model 704: a setpoint at the AC terminals, positive to discharge, in watts or in percent."""

    model_id = 704
    persistent = frozenset[str]()

    def __init__(self, model: Model, max_w: float | None) -> None:
        self._in_watts = model.scaled(24, 55, "s32") is not None
        self._max_w = max_w
        power, revert = (Point(24, "s32"), Point(26, "s32")) if self._in_watts else (Point(28, "s16"), Point(29, "s16"))
        points = {
            "WSetEna": Point(22),
            "WSetMod": Point(23),
            "WSet": power,
            "WSetRvrt": revert,
            "WSetEnaRvrt": Point(30),
            "WSetRvrtTms": Point(31, "u32"),
        }
        self.points = {name: point for name, point in points.items() if model.raw(*point) is not None}
        scalable = self._in_watts or bool(max_w and model.factor(56))
        self.usable = scalable and self.points.keys() >= {"WSetEna", "WSet"}
        self.has_watchdog = "WSetRvrtTms" in self.points

    def plan(self, command: Command, reading: Reading, model: Model, present: Settings, taking: bool) -> list[Write]:
        output_w = (reading.solar_w or 0.0) - command.power_w
        if self._in_watts:
            power = _counts(output_w, model.factor(55), "s32")
        else:
            assert self._max_w
            power = _counts(min(max(100 * output_w / self._max_w, -100), 100), model.factor(56), "s16")
        timer = tuple(encode_number(max(math.ceil(command.lease_s), 1), "u32"))
        writes: dict[str, Words] = {}
        if taking:
            writes |= {"WSetRvrt": (0,) * len(power), "WSetEnaRvrt": (0,), "WSetMod": (int(self._in_watts),)}
        if present.get("WSetRvrtTms") != timer:
            writes["WSetRvrtTms"] = timer
        writes["WSet"] = power  # which restarts the timer
        if taking:
            writes["WSetEna"] = (1,)
        return [Write({name: words}) for name, words in writes.items() if name in self.points]

    def plan_restore(self, saved: Settings) -> list[Write]:
        rest = [Write({name: words}) for name, words in saved.items() if name != "WSetEna"]
        was_on = [Write({"WSetEna": saved["WSetEna"]})] if saved["WSetEna"] != (0,) else []
        return [Write({"WSetEna": (0,)}), *rest, *was_on]


class RateWindow:
    """Model 124: limits on the battery's rate, in percent. A window of no width forces that rate."""

    model_id = 124
    persistent = frozenset({"ChaGriSet", "InOutWRte_RvrtTms"})  # the timer has been seen to last for months

    def __init__(self, model: Model, watchdog_s: float, efficiency: Efficiency) -> None:
        self._watchdog_s = watchdog_s
        self._efficiency = efficiency
        points = {
            "StorCtl_Mod": Point(5),
            "OutWRte": Point(12, "s16"),
            "InWRte": Point(13, "s16"),
            "InOutWRte_RvrtTms": Point(15),
            "ChaGriSet": Point(17),
        }
        self.points = {name: point for name, point in points.items() if model.raw(*point) is not None}
        scalable = bool(model.scaled(2, 18) and model.factor(25))
        self.usable = scalable and self.points.keys() >= {"StorCtl_Mod", "OutWRte", "InWRte"}
        self.has_watchdog = "InOutWRte_RvrtTms" in self.points

    def plan(self, command: Command, reading: Reading, model: Model, present: Settings, taking: bool) -> list[Write]:
        full_w = model.scaled(2, 18)
        if not full_w:
            raise DeviceError("WChaMax is unknown, so no rate can be worked out")
        # Fronius misbehaves when grid charging is not a multiple of 10 W.
        percent = min(max(1000 * int(self._efficiency.to_dc_w(command.power_w) / 10) / full_w, -100), 100)
        # One request, because a crossed pair, even for a moment, is silently ignored.
        rates = {
            "OutWRte": _counts(-percent, model.factor(25), "s16"),
            "InWRte": _counts(percent, model.factor(25), "s16"),
        }
        if not taking:
            return [Write(rates)]
        first = {"InOutWRte_RvrtTms": (round(self._watchdog_s),), "ChaGriSet": (1,)}
        writes = [Write({name: words}) for name, words in first.items() if name in self.points]
        return [*writes, Write(rates), Write({"StorCtl_Mod": (3,)})]

    def plan_restore(self, saved: Settings) -> list[Write]:
        rates = Write({name: saved[name] for name in ("OutWRte", "InWRte")})
        rest = [Write({name: saved[name]}) for name in sorted(self.persistent) if name in saved]
        was_on = [Write({"StorCtl_Mod": saved["StorCtl_Mod"]})] if saved["StorCtl_Mod"] != (0,) else []
        return [Write({"StorCtl_Mod": (0,)}), rates, *rest, *was_on]


def _counts(value: float, factor: float | None, kind: NumberType) -> Words:
    if factor is None:
        raise DeviceError("the setpoint's scale factor is unknown")
    try:
        # Towards zero, so that rounding never passes a limit.
        return tuple(encode_number(math.trunc(round(value / factor, 6)), kind))
    except RegisterError as error:
        raise DeviceError(f"the setpoint cannot be written: {error}") from None
