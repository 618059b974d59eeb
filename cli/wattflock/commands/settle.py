from dataclasses import replace
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from wattflock.credentials import actor, database
from wattflock.flags.options import Json, within
from wattflock.flags.series import SeriesFlags
from wattflock.output import print_result, writing
from wattflock_controller.accounts.agreements import load_agreements
from wattflock_controller.accounts.rules import RulesName
from wattflock_controller.accounts.settlement import Basis, Terms
from wattflock_controller.accounts.statements import Revision
from wattflock_controller.feeds import Series
from wattflock_controller.feeds.stamps import find_zone
from wattflock_controller.runtime.config import ControllerConfig
from wattflock_controller.store.settlements import find_events, settle_stored
from wattflock_controller.store.uploads import load_upload
from wattflock_protocols import InputError
from wattflock_protocols.config import load_toml


def settle(
    *,
    config: Path,
    prices: Path | None = None,
    stored_prices: str | None = None,
    share: Annotated[float, within(0, 1)],
    flags: SeriesFlags | None = None,
    by: Annotated[Basis, Parameter(name="--share-by", alias="--by")] = "contribution",
    owners: Path | None = None,
    tariff: str | None = None,
    wear_cost: Annotated[float | None, within(0)] = None,
    event_price: Annotated[float | None, within(0)] = None,
    event: list[int] | None = None,
    regulation_prices: Path | None = None,
    rules: RulesName = "pjm-2025",
    mileage_ratio: Annotated[float | None, within(0)] = None,
    out: Path = Path("statements"),
    as_json: Json = False,
) -> None:
    """Turn a period's stored measurements into the fleet's revenue and a statement for each owner.

    Running it again changes nothing. If data or terms have changed, it makes a revision that shows each correction.

    Example: `wattflock settle --config controller.toml --prices lmp.csv --from 2026-11-01 --to 2026-11-30 --share 0.5`

    The example needs a controller that has stored measurements for the period, and your own file of prices.

    Parameters
    ----------
    config
        The controller's config.
    prices
        Energy prices for the period.
    stored_prices
        In place of that file, the name of a price feed or of an upload, whose prices the controller has stored.
    share
        The owners' fraction of the revenue that is left after their repayments.
    by
        What the owners' part is shared by: the energy that each unit moved for the fleet, or its rating.
    owners
        A table of unit (as group/id) and owner. It may also have tariff and other_kwh.
        It replaces the config's owners.table.
    tariff
        The tariff of every home for which that table names none: a .toml file, or the name of an example. It replaces
        the config's owners.tariff.
    wear_cost
        What owners are repaid for each MWh that the fleet makes a battery move, either way. It replaces the config's
        owners.wear_cost_per_mwh.
    event_price
        What the fleet earns for each kW that it delivered, on average over all the period's events.
    event
        The number of a program that was an event. Repeat the flag for each. Without it, every fixed discharge counts.
    regulation_prices
        Needed if the fleet regulated in the period.
    rules
        The regulation market's rules.
    mileage_ratio
        Needed for regulation under PJM's rules. Under pjm-2025 it is the signal's mileage over its usual mileage, which
        is about 1. Under the older rules it is the signal's mileage over RegA's.
    out
        The statements go in a folder under this one, named for the period and the revision.
    """
    if flags is None or flags.first is None or flags.last is None:
        raise InputError("give the period with --from and --to")
    settings = load_toml(config, ControllerConfig)
    energy = _energy_prices(settings, flags, prices, stored_prices)
    if energy.timezone is None:
        raise InputError(f"{energy.source} does not say where its days begin. Give --timezone, such as Asia/Karachi")
    start, end = (
        datetime.combine(day, time(), find_zone(energy.timezone)) for day in (flags.first, flags.last + timedelta(1))
    )
    regulation = replace(flags, select=None).whole(regulation_prices) if regulation_prices else None
    if event and event_price is None:
        raise InputError("--event needs --event-price")
    given = {"table": owners, "tariff": tariff, "wear_cost_per_mwh": wear_cost}
    agreed = settings.owners.model_copy(update={key: value for key, value in given.items() if value is not None})
    terms = Terms(start, end, share, by, energy, regulation, rules, mileage_ratio, load_agreements(agreed), event_price)
    with database(settings) as engine:
        if event_price is not None:
            terms = replace(terms, events=find_events(engine, start, end, event or ()))
        revision, is_new = settle_stored(engine, terms, actor())
    folder = _write(revision, out / f"{flags.first}_{flags.last}_revision-{revision.number}", settings.timezone)
    settlement = revision.settlement
    result = {
        "revision": revision.number,
        "changed": is_new,
        "currency": settlement.currency or None,
        "revenue": settlement.revenue_cents / 100,
        "from_energy": settlement.energy_cents / 100,
        "from_regulation": settlement.regulation_cents / 100,
        "hours_disqualified": settlement.hours_disqualified,
        "from_events": settlement.event_cents / 100,
        "repaid": settlement.repaid_cents / 100,
        "to_owners": settlement.owners_cents / 100,
        "shared_by": by,
        "corrections": sum(revision.correction_cents(statement) != 0 for statement in revision.statements),
        "statements": str(folder),
    }
    print_result(result, as_json=as_json)


def _energy_prices(settings: ControllerConfig, flags: SeriesFlags, path: Path | None, name: str | None) -> Series:
    if path and not name:
        return flags.whole(path)
    if path or not name:
        raise InputError("give either --prices with a file, or --stored-prices with the name of a feed or an upload")
    with database(settings) as engine:
        stored = load_upload(engine, name)
    return replace(stored, timezone=flags.timezone or stored.timezone)


def _write(revision: Revision, folder: Path, timezone: str) -> Path:
    documents = {"index": None} | {f"statement-{number}": shown for number, shown in enumerate(revision.statements, 1)}
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        for name, statement in documents.items():
            (folder / f"{name}.html").write_text(revision.html(statement, timezone), encoding="utf-8")
            (folder / f"{name}.csv").write_text(revision.csv(statement), encoding="utf-8", newline="")
    return folder
