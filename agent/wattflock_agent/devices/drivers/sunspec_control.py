"""The two SunSpec models that command a battery."""

import math

from wattflock_agent.devices.driver import Command, DeviceError, Efficiency, Reading, Settings, Words, Write
from wattflock_protocols.registers import RegisterError, encode_number

from .sunspec_ac import max_output_w
from .sunspec_models import Model, Models
from .sunspec_points import Model124, Model704, Point

_NO_LIMITS = (0,)
_BOTH_LIMITS = (1 << Model124.StorCtl_Mod_CHARGE | 1 << Model124.StorCtl_Mod_DISCHARGE,)


class FixedPower:
    """Model 704: a setpoint at the AC terminals, positive to discharge, in watts or in percent."""

    model_id = Model704.id
    persistent = frozenset[str]()

    def __init__(self, model: Model) -> None:
        self.in_watts = model.value(Model704.WSet) is not None
        # The journal stores the owner's settings under these keys, so the points in percent use the same keys.
        points = {
            "WSetEna": Model704.WSetEna,
            "WSetMod": Model704.WSetMod,
            "WSet": Model704.WSet if self.in_watts else Model704.WSetPct,
            "WSetRvrt": Model704.WSetRvrt if self.in_watts else Model704.WSetPctRvrt,
            "WSetEnaRvrt": Model704.WSetEnaRvrt,
            "WSetRvrtTms": Model704.WSetRvrtTms,
        }
        self.points = {name: point for name, point in points.items() if model.raw(point) is not None}
        self.has_watchdog = "WSetRvrtTms" in self.points

    def usable(self, models: Models) -> bool:
        scalable = models[Model704.id].factor(self.points["WSet"]) if "WSet" in self.points else None
        return bool(scalable and "WSetEna" in self.points and (self.in_watts or max_output_w(models)))

    def engaged(self, models: Models) -> bool:
        return models[Model704.id].value(Model704.WSetEna) == Model704.WSetEna_ENABLED

    def plan(self, command: Command, reading: Reading, models: Models, present: Settings, taking: bool) -> list[Write]:
        model = models[Model704.id]
        # The setpoint covers the panels too, so the battery makes up for any change of sun until the next write.
        output_w = (reading.solar_w or 0.0) - command.power_w
        if self.in_watts:
            mode = Model704.WSetMod_WATTS
            power = _counts(output_w, model, Model704.WSet)
        else:
            max_w = max_output_w(models)
            if not max_w:
                raise DeviceError("WMax is unknown, so no percentage can be worked out")
            mode = Model704.WSetMod_W_MAX_PCT
            percent = min(max(100 * output_w / max_w, -100), 100)
            power = _counts(percent, model, Model704.WSetPct)
        timer = tuple(encode_number(max(math.ceil(command.lease_s), 1), Model704.WSetRvrtTms.kind))
        writes: dict[str, Words] = {}
        if taking:
            writes["WSetRvrt"] = (0,) * len(power)
            writes["WSetEnaRvrt"] = (Model704.WSetEnaRvrt_DISABLED,)
            writes["WSetMod"] = (mode,)
        if present.get("WSetRvrtTms") != timer:
            writes["WSetRvrtTms"] = timer
        writes["WSet"] = power  # which restarts the timer
        if taking:
            writes["WSetEna"] = (Model704.WSetEna_ENABLED,)
        return [Write({name: words}) for name, words in writes.items() if name in self.points]

    def plan_restore(self, saved: Settings) -> list[Write]:
        disabled = (Model704.WSetEna_DISABLED,)
        rest = [Write({name: words}) for name, words in saved.items() if name != "WSetEna"]
        was_on = [Write({"WSetEna": saved["WSetEna"]})] if saved["WSetEna"] != disabled else []
        return [Write({"WSetEna": disabled}), *rest, *was_on]


class RateWindow:
    """Model 124: limits on the battery's rate, in percent. A window of no width forces that rate."""

    model_id = Model124.id
    persistent = frozenset({"ChaGriSet", "InOutWRte_RvrtTms"})  # the timer has been seen to last for months

    def __init__(self, model: Model, watchdog_s: float, efficiency: Efficiency) -> None:
        self._watchdog_s = watchdog_s
        self._efficiency = efficiency
        points = {
            "StorCtl_Mod": Model124.StorCtl_Mod,
            "OutWRte": Model124.OutWRte,
            "InWRte": Model124.InWRte,
            "InOutWRte_RvrtTms": Model124.InOutWRte_RvrtTms,
            "ChaGriSet": Model124.ChaGriSet,
        }
        self.points = {name: point for name, point in points.items() if model.raw(point) is not None}
        self.has_watchdog = "InOutWRte_RvrtTms" in self.points

    def usable(self, models: Models) -> bool:
        model = models[Model124.id]
        scalable = bool(model.value(Model124.WChaMax) and model.factor(Model124.InWRte))
        return scalable and self.points.keys() >= {"StorCtl_Mod", "OutWRte", "InWRte"}

    def engaged(self, models: Models) -> bool:
        return bool(models[Model124.id].value(Model124.StorCtl_Mod))

    def plan(self, command: Command, reading: Reading, models: Models, present: Settings, taking: bool) -> list[Write]:
        model = models[Model124.id]
        full_w = model.value(Model124.WChaMax)
        if not full_w:
            raise DeviceError("WChaMax is unknown, so no rate can be worked out")
        # Fronius misbehaves when grid charging is not a multiple of 10 W.
        percent = min(max(1000 * int(self._efficiency.to_dc_w(command.power_w) / 10) / full_w, -100), 100)
        # One request, because a crossed pair, even for a moment, is silently ignored.
        rates = {
            "OutWRte": _counts(-percent, model, Model124.OutWRte),
            "InWRte": _counts(percent, model, Model124.InWRte),
        }
        if not taking:
            return [Write(rates)]
        first = {"InOutWRte_RvrtTms": (round(self._watchdog_s),), "ChaGriSet": (Model124.ChaGriSet_GRID,)}
        writes = [Write({name: words}) for name, words in first.items() if name in self.points]
        return [*writes, Write(rates), Write({"StorCtl_Mod": _BOTH_LIMITS})]

    def plan_restore(self, saved: Settings) -> list[Write]:
        rates = Write({name: saved[name] for name in ("OutWRte", "InWRte")})
        rest = [Write({name: saved[name]}) for name in sorted(self.persistent) if name in saved]
        was_on = [Write({"StorCtl_Mod": saved["StorCtl_Mod"]})] if saved["StorCtl_Mod"] != _NO_LIMITS else []
        return [Write({"StorCtl_Mod": _NO_LIMITS}), rates, *rest, *was_on]


def _counts(value: float, model: Model, point: Point) -> Words:
    """The words that set a scaled point to `value`."""
    factor = model.factor(point)
    if factor is None:
        raise DeviceError("the setpoint's scale factor is unknown")
    try:
        # Towards zero, so that rounding never passes a limit.
        return tuple(encode_number(math.trunc(round(value / factor, 6)), point.kind))
    except RegisterError as error:
        raise DeviceError(f"the setpoint cannot be written: {error}") from None
