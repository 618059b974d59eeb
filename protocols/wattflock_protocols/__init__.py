"""What an agent and a controller agree on. docs/reference/protocol.md describes it for other languages."""

from ._errors import BadMessageError, InputError
from ._messages import Ack, BasePoint, Info, InForce, Interval, Metered, Setpoint, Signal, SiteMeter, Telemetry
from ._version import __version__

__all__ = [
    "Ack",
    "BadMessageError",
    "BasePoint",
    "InForce",
    "Info",
    "InputError",
    "Interval",
    "Metered",
    "Setpoint",
    "Signal",
    "SiteMeter",
    "Telemetry",
    "__version__",
]
