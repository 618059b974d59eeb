"""What an agent and a controller agree on. docs/protocol.md describes it for other languages."""

from ._errors import BadMessageError, InputError
from ._messages import BasePoint, Info, InForce, Setpoint, Signal, Telemetry
from ._version import __version__

__all__ = [
    "BadMessageError",
    "BasePoint",
    "InForce",
    "Info",
    "InputError",
    "Setpoint",
    "Signal",
    "Telemetry",
    "__version__",
]
