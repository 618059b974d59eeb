"""What each fault that a unit can report means, and what to do about it."""

from typing import NamedTuple


class Fault(NamedTuple):
    meaning: str
    remedy: str


_SEE_THE_DISPLAY = "Ask the owner to read the code on the device's display, and look it up in the device's manual."

_FAULTS = {
    # The agent's own.
    "not_following": Fault(
        "Its measured power is not the power that it was told to give.",
        "Check the battery's temperature and its own limits, and whether the device allows remote control.",
    ),
    "second_controller": Fault(
        "Somebody else changed a setting that the agent had written.",
        "Switch off the maker's cloud control and any other automation. The agent tries again after 15 minutes.",
    ),
    "command_refused": Fault(
        "The device refused a command twice, or switched its own watchdog off.",
        "Allow remote control on the device, and run wattflock bench on it. The agent tries again after 15 minutes.",
    ),
    "write_budget": Fault(
        "It has used the day's writes to its flash memory.",
        "Wait, since each write comes back after 24 hours. Give it programs that change less often.",
    ),
    "journal_failed": Fault(
        "The agent cannot write to its journal, so it could not keep the owner's settings safe.",
        "Free some space on the Pi's SD card, or replace the card.",
    ),
    "not_restored": Fault(
        "The agent could not put the owner's settings back, so the battery may not recharge.",
        "Act now: check the cable to the device, or have the owner restore the settings at its front panel.",
    ),
    "soc_stuck": Fault(
        "Its SOC did not move while energy was metered.",
        "Check the battery's data cable, and battery.capacity_kwh in the agent's config.",
    ),
    "device_unreachable": Fault(
        "Its agent gets no answer from the device.",
        "Check that the device is on, and check the cable or the network between the device and the Pi.",
    ),
    # The devices'.
    "inverter_fault": Fault("The inverter reports a fault.", _SEE_THE_DISPLAY),
    "fault_code": Fault("The inverter reports a fault code.", _SEE_THE_DISPLAY),
    "ups_fault": Fault("The UPS reports a fault.", _SEE_THE_DISPLAY),
    "vebus_error": Fault("The inverter reports a VE.Bus error.", _SEE_THE_DISPLAY),
    "self_test_failed": Fault("The inverter failed its own test.", "Have an installer look at it."),
    "eeprom_fault": Fault(
        "The inverter cannot use the memory that holds its settings.", "Take it out of service, and have it repaired."
    ),
    "battery_fault": Fault("The battery's management system reports a fault.", _SEE_THE_DISPLAY),
    "battery_disconnected": Fault("The device finds no battery.", "Check the battery's breaker and cables."),
    "replace_battery": Fault("The UPS says that its battery is worn out.", "Ask the owner to replace the battery."),
    "overload": Fault("The house draws more than the device can supply.", "Ask the owner to switch some load off."),
    "over_temperature": Fault("The device is too hot.", "Check its fans, and that air can flow around it."),
    "ground_fault": Fault("The inverter has found a current to earth.", "Have an electrician look at it soon."),
    "dc_overvoltage": Fault("The voltage on the inverter's DC side is too high.", "Have an installer look at it."),
}


def describe_fault(name: str) -> Fault:
    """A user's own profile may name any fault."""
    return _FAULTS.get(name, Fault(f"The device reports “{name}”.", _SEE_THE_DISPLAY))
