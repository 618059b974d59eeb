"""PJM's exports: regulation prices, mileage and energy prices. `plain.py` finds its signal files."""

from dataclasses import replace

from wattflock_controller.feeds.layouts import EASTERN, Header, Layout


def recognise(header: Header) -> Layout | None:
    time = header["datetime_beginning_utc"]
    base = Layout("PJM", "price", time=(time,), values={}, clock="UTC", days=EASTERN, day_first=False)
    if "reg_ccp" in header:
        return _regulation_prices(header, base)
    if "regd_hourly" in header:
        return _mileage(header, base)
    return _energy_prices(header, base)


def _regulation_prices(header: Header, base: Layout) -> Layout:
    values = header.titled("reg_ccp", "reg_pcp", "mcp")
    extras = {"performance": header["reg_pcp"]}
    only = (header["service"], "REG") if "service" in header else None
    return replace(base, values=values, default=next(iter(values)), unit="USD/MW", only=only, extras=extras)


def _mileage(header: Header, base: Layout) -> Layout:
    values = header.titled("regd_hourly", "rega_hourly")
    extras = {"rega": header["rega_hourly"]}
    return replace(base, kind="mileage", values=values, default=next(iter(values)), extras=extras)


def _energy_prices(header: Header, base: Layout) -> Layout | None:
    values = header.titled("total_lmp", "system_energy_price", "congestion_price", "marginal_loss_price")
    if not values:
        return None
    only = (header["row_is_current"], "true") if "row_is_current" in header else None
    keys = header.optional("pnode_name")
    return replace(base, values=values, default=next(iter(values)), unit="USD/MWh", keys=keys, only=only)
