"""What an agent and a controller agree on. docs/reference/protocol.md describes it for other languages."""

from .errors import BadMessageError, InputError
from .messages import Ack, BasePoint, Info, InForce, Interval, Metered, Setpoint, Signal, SiteMeter, Telemetry
from .version import __version__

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
