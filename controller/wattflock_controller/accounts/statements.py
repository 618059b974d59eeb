"""A settlement as its readers get it: a page and a CSV for the fleet, and for each owner."""

from dataclasses import dataclass
from datetime import datetime
from functools import cached_property

from wattflock_controller.feeds.stamps import find_zone
from wattflock_controller.foundation.reports import csv_text, render

from .ageing import LEAST_DAYS_FOR_A_YEAR
from .settlement import Settlement, Statement

_UNIT_COLUMNS = (
    "unit",
    "charged_kwh",
    "discharged_kwh",
    "energy_value",
    "held_back_kwh",
    "cycles",
    "capacity_lost",
    "life_years",
)
# After the others, so that a program which reads columns by their place still works.
_NEWER_COLUMNS = (
    "repayment",
    "wear",
    "share",
    "net_gain",
    "bill_with_fleet",
    "bill_without_fleet",
    "grid_change_kwh",
    "baseline_share",
    "event_kw",
)


@dataclass(frozen=True)
class Revision:
    id: int
    number: int  # 1, and one more for each correction
    created: datetime
    settlement: Settlement
    previous: Settlement | None

    @cached_property
    def statements(self) -> list[Statement]:
        """With one for any owner who was paid before and is not now, so that no correction is hidden."""
        present = {statement.owner for statement in self.settlement.statements}
        gone = [Statement(owner=owner, pay_cents=0, units=[]) for owner in self._before_cents if owner not in present]
        return [*self.settlement.statements, *gone]

    def correction_cents(self, statement: Statement) -> int:
        return statement.pay_cents - self._before_cents.get(statement.owner, 0) if self.previous else 0

    def html(self, statement: Statement | None = None, timezone: str = "UTC") -> str:
        """The page gives every time in `timezone`, and names that zone."""
        zone = find_zone(timezone)
        return render(
            "wattflock_controller",
            "statement.html" if statement else "settlement.html",
            revision=self,
            s=self.settlement,
            statement=statement,
            money=money,
            timezone=timezone,
            when=lambda moment: moment.astimezone(zone).strftime("%Y-%m-%d\N{NO-BREAK SPACE}%H:%M"),
            least_days=LEAST_DAYS_FOR_A_YEAR,
        )

    def csv(self, statement: Statement | None = None) -> str:
        """A row for each unit. An owner's pay stands on the first of their rows, so that the column adds up."""
        rows: list[list[object]] = [
            ["owner", "pay", "correction", "currency", "revision", *_UNIT_COLUMNS, *_NEWER_COLUMNS]
        ]
        for shown in [statement] if statement else self.statements:
            units = [[getattr(line, name) for name in _UNIT_COLUMNS] for line in shown.units] or [
                [None] * len(_UNIT_COLUMNS)
            ]
            for index, unit in enumerate(units):
                pay = [None, None] if index else [shown.pay_cents / 100, self.correction_cents(shown) / 100]
                rows.append(
                    [shown.owner, *pay, self.settlement.currency, self.number, *unit, *_newer_cells(shown, index)]
                )
        return csv_text(rows)

    @cached_property
    def _before_cents(self) -> dict[str, int]:
        return {statement.owner: statement.pay_cents for statement in self.previous.statements} if self.previous else {}


def _newer_cells(statement: Statement, index: int) -> list[float | None]:
    owner_cents = statement.repayment_cents, statement.wear_cents, statement.share_cents, statement.net_gain_cents
    line = statement.units[index] if statement.units else None
    repayment = line.repayment if line else None
    bills_cents = (repayment.bill_with_cents, repayment.bill_without_cents) if repayment else (None, None)
    cents = *(owner_cents if index == 0 else [None] * len(owner_cents)), *bills_cents
    measured = (line.grid_change_kwh, line.baseline_share, line.event_kw) if line else (None, None, None)
    return [*(None if amount is None else amount / 100 for amount in cents), *measured]


def money(cents: int, currency: str, *, signed: bool = False) -> str:
    return f"{cents / 100:{'+' if signed else ''},.2f} {currency}".strip().replace("-", "\N{MINUS SIGN}")
