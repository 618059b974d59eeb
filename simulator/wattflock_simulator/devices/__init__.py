"""A simulated device for every built-in profile. A colon marks a variant of the same profile."""

from .apc import SmartUps
from .base import Device
from .deye import DeyeSinglePhase, DeyeThreePhase
from .growatt import GrowattSpf
from .sma import SunnyIsland
from .solis import Solis
from .sunspec import SunSpec704, SunSpecAcOnly, SunSpecPercentOnly
from .sunspec_124 import SunSpec124, ThreeTrackers
from .victron import Victron
from .voltronic import Voltronic, VoltronicMax

DEVICES: dict[str, type[Device]] = {
    "sunspec": SunSpec704,
    "sunspec:percent": SunSpecPercentOnly,
    "sunspec:ac-only": SunSpecAcOnly,
    "sunspec:124": SunSpec124,
    "sunspec:three-trackers": ThreeTrackers,
    "victron-ess": Victron,
    "deye-3p": DeyeThreePhase,
    "sma-sunny-island": SunnyIsland,
    "solis": Solis,
    "growatt-spf": GrowattSpf,
    "deye-1p": DeyeSinglePhase,
    "voltronic-pi30": Voltronic,
    "voltronic-pi30:max": VoltronicMax,
    "apc-smart-ups": SmartUps,
}
