"""What an owner can do when the agent holds a unit back. It goes to the log, and to the operator in telemetry."""

from .guard import CHARGE_REFUSED
from .solar import EXPORT_NOT_MEASURED, SOLAR_NEEDS_BATTERY, SOLAR_NOT_MEASURED

SOC_STUCK = "soc stuck"
NO_CONSENT = "no consent"

ADVICE = {
    CHARGE_REFUSED: (
        "The device refused to charge, as a full battery does. Charging is offered again after a pause, or when the "
        "SOC has fallen. If this happens often, lower owner.max_soc."
    ),
    SOLAR_NEEDS_BATTERY: (
        "Under the fleet's control, solar power would be thrown away or exported beyond the limit. "
        "The unit is offered again when the sun leaves room. Nothing needs to be done."
    ),
    SOLAR_NOT_MEASURED: (
        "The device does not report its solar power, so it is controlled only outside solar.daylight_hours. "
        "If it has no panels, set solar.panels = false."
    ),
    EXPORT_NOT_MEASURED: (
        "An export limit is set, and the device reports neither the grid's power nor the load, so it is not "
        "discharged. Fit a meter that the device can read, or remove the limit."
    ),
    NO_CONSENT: (
        "The device has no watchdog that would give it back if the Pi died, so it is never discharged or held still. "
        "To allow that, set owner.accept_no_failsafe = true."
    ),
    SOC_STUCK: (
        "The SOC did not move while energy was metered. Check the battery's data cable, and battery.capacity_kwh. "
        "The unit is offered again when its SOC moves."
    ),
}
