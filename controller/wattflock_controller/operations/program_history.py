"""What each program was asked for and what it delivered, in rows of up to five minutes, for its report."""

from collections.abc import Callable, Sequence

from wattflock_controller.store import schema

from .snapshot import ProgramCycle

_ROW_S = 300  # so that each row lies within one price
_STORE_EVERY_CYCLES = 10
_SUMS = ("span_s", "asked_wh", "delivered_wh", "missed_wh", "assigned_wh")


class ProgramHistory:
    def __init__(self, cycle_s: float, store: Callable[[dict[str, float]], None]) -> None:
        self._cycle_s = cycle_s
        self._store = store
        self._rows: dict[int, dict[str, float]] = {}
        self._cycles = 0

    def add(self, programs: Sequence[ProgramCycle], wall_s: float) -> None:
        """A row is stored when it ends, and now and then before that."""
        powers_w = _powers_w(programs)
        for program_id, row in list(self._rows.items()):
            if program_id not in powers_w or row["start_ms"] // (1000 * _ROW_S) != wall_s // _ROW_S:
                self._store(self._rows.pop(program_id))
        hours = self._cycle_s / 3600
        for program_id, (asked_w, delivered_w, assigned_w) in powers_w.items():
            blank = {"program_id": program_id, "start_ms": schema.to_ms(wall_s)} | dict.fromkeys(_SUMS, 0.0)
            row = self._rows.setdefault(program_id, blank)
            amounts = (
                self._cycle_s,
                *(hours * w for w in (asked_w, delivered_w, abs(asked_w - delivered_w), assigned_w)),
            )
            for name, amount in zip(_SUMS, amounts, strict=True):
                row[name] += amount
        self._cycles += 1
        if self._cycles % _STORE_EVERY_CYCLES == 0:
            for row in self._rows.values():
                self._store(dict(row))


def _powers_w(programs: Sequence[ProgramCycle]) -> dict[int, tuple[float, float, float]]:
    """Asked, delivered and assigned. Where two programs share units, the base point is that of the one that earns."""
    powers_w = {}
    for held, target, _, delivered_w in programs:
        if target.power_w is None:
            continue
        base_w = target.base_w if held.earning else 0.0
        signal_w = target.power_w - base_w
        missed_w = target.power_w - delivered_w  # which the two share by the size of their powers
        base_delivered_w = base_w - missed_w * abs(base_w) / max(abs(base_w) + abs(signal_w), 1e-9)
        powers_w[held.program.id] = signal_w, delivered_w - base_delivered_w, target.assigned_w
        if held.earning:
            powers_w[held.earning.id] = base_w, base_delivered_w, 0.0
    return powers_w
