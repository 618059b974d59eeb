"""The flags that say what the owners' bills will do, and so what the fleet must repay."""

from dataclasses import dataclass
from typing import Annotated

from cyclopts import Parameter

from wattflock_controller.accounts.tariff import load_tariff
from wattflock_controller.planning.repayments import Homes
from wattflock_protocols import InputError

from .options import within


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class TariffFlags:
    tariff: str | None = None
    """The owners' tariff: a .toml file, or the name of an example. The rise in their bills then counts as a cost."""
    load_kw: Annotated[float | None, within(0, 1e12)] = None
    """The load that all the homes have at any hour. Without it, every discharge counts as an export."""

    def homes(self) -> Homes | None:
        if self.tariff is None and self.load_kw is not None:
            raise InputError("--load-kw needs --tariff")
        return Homes(load_tariff(self.tariff), 1000 * (self.load_kw or 0.0)) if self.tariff else None
