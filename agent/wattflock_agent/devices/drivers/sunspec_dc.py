"""The DC side of a SunSpec device: which power is the panels', and which is the battery's."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from wattflock_agent.devices.driver import Efficiency

from .sunspec_models import Model, Models
from .sunspec_points import Model160, Model714, Model802

_CHARGE_LABEL = "stcha"
_DISCHARGE_LABEL = "stdischa"
_BATTERY_LABEL = re.compile("stcha|stdischa|bat|stor")
_SOLAR_LABEL = re.compile("mppt|pv|solar")


class Inputs(NamedTuple):
    """The modules of model 160, by what they are connected to."""

    solar: list[Model]
    charge: Model | None = None
    discharge: Model | None = None


class DcPowers(NamedTuple):
    """What the device measures on its DC side. The battery's power is positive when it charges."""

    solar_w: float | None
    battery_w: float | None


class Powers(NamedTuple):
    """The fields of a Reading that have these names."""

    power_w: float | None
    solar_w: float | None
    unmeasured_solar: bool = False


def sort_inputs(model: Model, *, has_battery: bool, fronius: bool) -> Inputs:
    """Tells solar inputs from the battery by their labels, because their order differs from model to model.

    No input counts as solar while one of them might be the battery. Through model 704, a discharge that is taken for
    solar would be added to the setpoint again at each poll.
    """
    modules = model.instances(Model160.Module)
    if not has_battery:
        return Inputs(modules)
    labels = [module.text(Model160.Module_IDStr).lower().replace(" ", "") for module in modules]
    if fronius and len(labels) >= 4 and not any(labels):
        labels[-2:] = _CHARGE_LABEL, _DISCHARGE_LABEL
    labelled = list(zip(labels, modules, strict=True))
    charge = next((module for label, module in labelled if label.startswith(_CHARGE_LABEL)), None)
    discharge = next((module for label, module in labelled if label.startswith(_DISCHARGE_LABEL)), None)
    others = [(label, module) for label, module in labelled if not _BATTERY_LABEL.search(label)]
    battery_found = len(others) < len(modules)
    if battery_found:
        return Inputs([module for _, module in others], charge, discharge)
    in_doubt = any(
        not _SOLAR_LABEL.search(label) and module.raw(Model160.Module_DCW) is not None for label, module in others
    )
    return Inputs([] if in_doubt else [module for label, module in others if _SOLAR_LABEL.search(label)])


def solar_ports(model: Model) -> list[Model]:
    """The ports of model 714 that have panels. The standard gives no sign to a battery's port, so none is used."""
    ports = model.instances(Model714.Prt)
    return [port for port in ports if port.value(Model714.Prt_PrtTyp) == Model714.Prt_PrtTyp_PV]


def dc_powers(models: Models, inputs: Inputs) -> DcPowers:
    solar_w = _total_w(port.value(Model714.Prt_DCW) for port in solar_ports(models[Model714.id]))
    if solar_w is None:
        solar_w = _total_w(module.value(Model160.Module_DCW) for module in inputs.solar)
    if (discharge_w := models[Model802.id].value(Model802.W)) is not None:
        return DcPowers(solar_w, -discharge_w)
    charge_w = inputs.charge.value(Model160.Module_DCW) if inputs.charge else None
    discharge_w = inputs.discharge.value(Model160.Module_DCW) if inputs.discharge else None
    return DcPowers(solar_w, None if charge_w is None or discharge_w is None else charge_w - discharge_w)


def at_ac_side(dc: DcPowers, output_w: float | None, efficiency: Efficiency) -> Powers:
    """The powers of a device that has a battery. `output_w` is what leaves its AC port."""
    battery_dc_w = dc.battery_w
    if battery_dc_w is None and output_w is not None:
        if dc.solar_w is None:
            return Powers(-output_w, None)
        battery_dc_w = dc.solar_w + efficiency.to_dc_w(-output_w)
    power_w = None if battery_dc_w is None else efficiency.to_ac_w(battery_dc_w)
    if dc.solar_w is not None:
        return Powers(power_w, efficiency.solar_to_ac_w(dc.solar_w, battery_dc_w or 0.0))
    if power_w is None or output_w is None:
        return Powers(power_w, None)
    # The two models are read a moment apart, so a small difference is not solar.
    return Powers(power_w, None, unmeasured_solar=output_w + power_w > 150 + 0.2 * abs(power_w))


def _total_w(powers: Iterable[float | None]) -> float | None:
    """Devices list inputs that they do not have, so the total is unknown only if every input is."""
    known = [abs(power_w) for power_w in powers if power_w is not None]
    return sum(known) if known else None
