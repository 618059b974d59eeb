import csv
import io
from datetime import timedelta
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from wattflock.credentials import actor, open_registry
from wattflock.flags.options import Json, within
from wattflock.output import print_result
from wattflock_controller.foundation.clock import utc_now
from wattflock_controller.identity import registry
from wattflock_controller.identity.enrolment_file import ratings_of, read_enrolments
from wattflock_controller.identity.members import Ratings, valid_name
from wattflock_controller.store.schema import to_ms
from wattflock_protocols import InputError
from wattflock_protocols.secret_files import write_private


def enroll(
    name: str | None = None,
    /,
    *,
    config: Path,
    capacity_kwh: float | None = None,
    charge_kw: float | None = None,
    discharge_kw: float | None = None,
    load_kw: float | None = None,
    many: Annotated[Path | None, Parameter(name="--file")] = None,
    out: Path | None = None,
    hours: Annotated[float, within(0, 24 * 90, above=True)] = 72,
    listing: Annotated[bool, Parameter(name="--list")] = False,
    as_json: Json = False,
) -> None:
    """Register a unit with its ratings, and print a token that it can join with once. It cannot be shown again.

    Enrol a unit again to change its ratings, or to replace its Pi. Its old key works until the new token is used.

    Example: `wattflock enroll lane/home-1 --capacity-kwh 4.8 --charge-kw 1 --discharge-kw 2 --config controller.toml`

    Parameters
    ----------
    name
        GROUP/ID. Or meter:SITE for a meter, or signal for the market's feed, which need no ratings.
    config
        The controller's config.
    capacity_kwh
        The most that is believed of the unit's capacity.
    charge_kw
        The most that is believed of the unit's charge power.
    discharge_kw
        The most that is believed of the unit's discharge power.
    load_kw
        The most that is believed of the house's load. Without it, 30.
    many
        Many units: a table of group, id, capacity_kwh, charge_kw, discharge_kw and perhaps load_kw.
    out
        Write the tokens to this new, private CSV file.
    hours
        How long the tokens last.
    listing
        Only show who is enrolled, and who has joined.
    """
    if [bool(name), bool(many), listing].count(True) != 1:
        raise InputError("give one of: a unit as GROUP/ID, --file FILE, and --list")
    if listing:
        _list(config, as_json)
        return
    members: dict[str, Ratings | None] = {}
    if name and "/" in valid_name(name):
        members[valid_name(name)] = _ratings(capacity_kwh, charge_kw, discharge_kw, load_kw)
    elif {capacity_kwh, charge_kw, discharge_kw, load_kw} != {None}:
        raise InputError("ratings are for one unit, written GROUP/ID. With --file, they go in the file")
    else:
        members |= read_enrolments(many) if many else {valid_name(str(name)): None}
    if out and out.exists():
        raise InputError(f"{out} exists, and its tokens would be lost. Give --out another name")

    expires = utc_now() + timedelta(hours=hours)
    with (
        open_registry(config) as (engine, certificates),
        registry.enrolling(engine, members, expires, actor()) as secrets,
    ):
        tokens = {member: certificates.token(secret).text() for member, secret in secrets.items()}
        csv.writer(table := io.StringIO(), lineterminator="\n").writerows([("name", "token"), *tokens.items()])
        if out:
            write_private(out, table.getvalue().encode())
    if as_json or out:
        result = {"enrolled": len(tokens), "expires": expires.isoformat(timespec="seconds")}
        print_result(result | ({"out": str(out)} if out else {"tokens": tokens}), as_json=as_json)
    else:
        print(table.getvalue().strip() if many else tokens.popitem()[1])


def _ratings(*figures: float | None) -> Ratings:
    try:
        return ratings_of(*figures[:3], load_kw=figures[3])
    except InputError as error:
        raise InputError(str(error).replace("needs ", "needs --").replace("_", "-")) from None


def _list(config: Path, as_json: bool) -> None:
    with open_registry(config) as (engine, _), engine.connect() as connection:
        status = {entry.name: entry.status(to_ms(utc_now().timestamp())) for entry in registry.enrolments(connection)}
    if as_json:
        print_result({"status": status}, as_json=True)
        return
    width = max(map(len, status), default=0)
    print("\n".join(f"{name:{width}}  {state}" for name, state in status.items()) or "Nobody is enrolled.")
