import getpass
import sys
from pathlib import Path

from wattflock.flags.options import Json
from wattflock.output import print_result
from wattflock_agent.network import enrolment
from wattflock_agent.network.identity import Identity
from wattflock_protocols.enrolment import Token


def join(
    token: str | None = None,
    /,
    *,
    identity: Path = Path("/var/lib/wattflock/identity.pem"),
    renew: bool = False,
    as_json: Json = False,
) -> None:
    """Redeem an enrolment token: pin the fleet's authority, make a key that stays here, and get its certificate.

    Example: `wattflock join`, with sudo on a Pi

    Parameters
    ----------
    token
        From `wattflock enroll`. Without it, it is asked for or read from a pipe, and so stays out of sudo's log.
    identity
        The file to make, which the agent's config names.
    renew
        Only renew the certificate. An agent does that by itself; a meter or a signal feed needs it from cron.
    """
    if renew:
        joined = enrolment.renew(Identity.load(identity))
    else:
        token = token or (getpass.getpass("Token: ") if sys.stdin.isatty() else sys.stdin.read())
        joined = enrolment.join(Token.parse(token), identity)
    result = {"name": joined.grant.name, "brokers": list(map(str, joined.brokers)), "identity": str(identity)}
    print_result(result, as_json=as_json)
