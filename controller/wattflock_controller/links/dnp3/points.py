"""The point map: it answers the master's reads, and takes the signal. py1815 calls it, and does the protocol."""

import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TypeAlias

from py1815.application import ObjectHeader, object_header
from py1815.control import AnalogOutput, CommandStatus, encode_analog_output_status
from py1815.objects import (
    AnalogPoint,
    AnalogQuality,
    AnalogVariation,
    BinaryPoint,
    BinaryQuality,
    encode_analog,
    encode_binary,
)
from py1815.session import Control, ParameterError, UnknownObject
from pydantic import ValidationError

from wattflock_controller.links.base import LinkContext
from wattflock_protocols import Signal

from .readings import SIGNED, Readings, read_fleet
from .settings import Dnp3Settings

_BINARY_INPUT, _ANALOG_INPUT, _OUTPUT_STATUS = 1, 30, 40  # DNP3's groups
# The first of each group is its default. Variations without flags are refused, since they cannot say "unknown".
_VARIATIONS = {_BINARY_INPUT: (2,), _ANALOG_INPUT: (5, 1, 2), _OUTPUT_STATUS: (3, 1, 2, 4)}
_WATTS = {"W": 1.0, "kW": 1e3, "MW": 1e6}

_Encoders: TypeAlias = Mapping[int, Callable[[int], bytes]]  # by index. Each takes a variation


class Points:
    def __init__(self, settings: Dnp3Settings, context: LinkContext) -> None:
        self._settings = settings
        self._context = context
        self.commands = 0  # taken or refused
        self.signal: float | None = None  # the last that was taken
        self.refused_command: str | None = None  # until a signal is taken
        self.refused_read: str | None = None  # the last one

    def read(self, headers: Sequence[ObjectHeader]) -> bytes:
        groups = self._groups()
        blocks = []
        for header in headers:
            if not header.is_class_request:
                blocks += self._asked_for(header, groups.get(header.group, {}))
            elif header.variation == 1:  # class 0 is every point. The other classes are events, and there are none
                for group, points in groups.items():
                    blocks += _blocks(group, _VARIATIONS[group][0], points)
        return b"".join(blocks)

    def _asked_for(self, header: ObjectHeader, points: _Encoders) -> list[bytes]:
        variations = _VARIATIONS.get(header.group, ())
        if not points or header.variation not in (0, *variations):
            self.refused_read = f"A read of group {header.group}, variation {header.variation} was refused"
            raise UnknownObject(self.refused_read)
        chosen = {index: encode for index, encode in points.items() if _names(header, index)}
        if not chosen:
            self.refused_read = f"A read of group {header.group} was refused: its indices are not in the point map"
            raise ParameterError(self.refused_read)
        return _blocks(header.group, header.variation or variations[0], chosen)

    def _groups(self) -> dict[int, _Encoders]:
        settings = self._settings
        now = time.monotonic()
        analog, binary = self._readings(now)
        inputs = {}
        for name, index in settings.analog_inputs.items():
            sign = -1 if name in SIGNED and settings.positive == "discharge" else 1
            inputs[index] = partial(_analog_input, _analog_point(analog[name], sign / _WATTS[settings.power_unit]))
        sample = self._context.runner.live.latest(now)
        signal = sample.value if sample and now <= sample.stale_at else None
        status = _analog_point(signal, settings.signal_full_scale)
        return {
            _BINARY_INPUT: {index: partial(_binary, binary[name]) for name, index in settings.binary_inputs.items()},
            _ANALOG_INPUT: inputs,
            _OUTPUT_STATUS: {
                settings.signal_output: partial(encode_analog_output_status, status.value, flags=status.flags)
            },
        }

    def _readings(self, now: float) -> Readings:
        snapshot = self._context.snapshot()
        is_old = now - snapshot.now > self._settings.old_after_s
        return read_fleet(snapshot, is_old=is_old, is_stopped=bool(self._context.operator_state.stopped_by))

    def select(self, controls: Sequence[Control]) -> list[CommandStatus]:
        return [self._command(control, operate=False) for control in controls]

    def operate(self, controls: Sequence[Control]) -> list[CommandStatus]:
        return [self._command(control, operate=True) for control in controls]

    def _command(self, control: Control, *, operate: bool) -> CommandStatus:
        settings = self._settings
        self.commands += 1
        if not isinstance(control.command, AnalogOutput) or control.index != settings.signal_output:
            self.refused_command = (
                f"A command to group {control.group}, index {control.index} was refused. "
                f"The signal is the analog output {settings.signal_output}"
            )
            return CommandStatus.NOT_SUPPORTED
        try:
            signal = Signal(value=control.command.value / settings.signal_full_scale)
        except ValidationError:
            self.refused_command = (
                f"A signal of {control.command.value:g} was refused. "
                f"It must be within ±{abs(settings.signal_full_scale):g}"
            )
            return CommandStatus.OUT_OF_RANGE
        if self._context.operator_state.stopped_by:
            return CommandStatus.LOCAL
        if operate:
            self._context.runner.live.hear(signal, time.monotonic())
            self.signal = signal.value
            self.refused_command = None
        return CommandStatus.SUCCESS


def _names(header: ObjectHeader, index: int) -> bool:
    if header.indices is not None:
        return index in header.indices
    if header.start is not None and header.stop is not None:
        return header.start <= index <= header.stop
    return header.count is None or index < header.count


def _blocks(group: int, variation: int, points: _Encoders) -> list[bytes]:
    """Each point has a header of its own, because a point map may have gaps."""
    return [
        object_header(group, variation, start=index, stop=index) + points[index](variation) for index in sorted(points)
    ]


def _analog_point(value: float | None, scale: float) -> AnalogPoint:
    if value is None:
        return AnalogPoint(0.0, AnalogQuality.COMM_LOST)
    return AnalogPoint(value * scale + 0.0, AnalogQuality.ONLINE)  # the sum turns -0.0 into 0.0


def _analog_input(point: AnalogPoint, variation: int) -> bytes:
    return encode_analog(point, AnalogVariation(variation))


def _binary(state: bool | None, _variation: int) -> bytes:
    return encode_binary(BinaryPoint(bool(state), BinaryQuality.COMM_LOST if state is None else BinaryQuality.ONLINE))
