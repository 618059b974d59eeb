"""A settlement split by unit, so that each household can be told its own part and nobody else's."""

import math
from datetime import datetime
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wattflock_controller.foundation.arrays import Floats
from wattflock_protocols.messages import UnitStatement

from .owners import share_out
from .settlement import Statement
from .statements import Revision


class UnitStatements(NamedTuple):
    """In arrays, because a controller holds years of them for its whole fleet."""

    start: datetime
    end: datetime
    revision: int
    currency: str
    units: NDArray[np.bytes_]  # sorted
    cents: Floats  # a row for each: the repayment, the wear, the share and the net gain, which may be NaN

    @classmethod
    def of(cls, revision: Revision) -> "UnitStatements":
        settlement = revision.settlement
        rows = sorted(row for statement in settlement.statements for row in _by_unit(statement))
        units = np.array([unit for unit, _ in rows], np.bytes_)
        cents = np.array([amounts for _, amounts in rows], np.float64)
        return cls(settlement.start, settlement.end, revision.number, settlement.currency, units, cents)

    def find(self, unit: str) -> UnitStatement | None:
        row = int(np.searchsorted(self.units, unit.encode()))
        if row == len(self.units) or self.units[row] != unit.encode():
            return None
        repayment, wear, share, net_gain = self.cents[row].tolist()
        return UnitStatement(
            start=self.start,
            end=self.end,
            revision=self.revision,
            currency=self.currency[:16],
            repayment_cents=int(repayment),
            wear_cents=int(wear),
            share_cents=int(share),
            net_gain_cents=None if math.isnan(net_gain) else int(net_gain),
        )


def _by_unit(statement: Statement) -> list[tuple[str, tuple[float, ...]]]:
    """The share of an owner with several units is split as the fleet's was, so the parts add up to the pay."""
    rows = []
    shares = share_out(statement.share_cents, [line.weight for line in statement.units])
    for line, share_cents in zip(statement.units, shares, strict=True):
        repaid_cents = line.repayment.total_cents if line.repayment else 0
        alone = Statement(owner=statement.owner, pay_cents=repaid_cents + share_cents, units=[line])
        net_gain = math.nan if alone.net_gain_cents is None else alone.net_gain_cents
        amounts: tuple[float, ...] = alone.repayment_cents, alone.wear_cents, share_cents, net_gain
        rows.append((line.unit, amounts))
    return rows
