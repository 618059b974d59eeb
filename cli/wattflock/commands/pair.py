from pathlib import Path

from wattflock.flags.agent import INSTALLED_CONFIG, ask_agent
from wattflock.flags.options import Json
from wattflock.output import print_result


def pair(*, config: Path = INSTALLED_CONFIG, unpair_all: bool = False, as_json: Json = False) -> None:
    """Make a one-time code and link that let one browser into this home's page. The agent must be running.

    Example: `wattflock pair`, with sudo on a Pi

    Parameters
    ----------
    config
        The agent's config.
    unpair_all
        First shut out every browser that is paired now, as after losing a phone.
    """
    invitation = ask_agent(config, {"pair": {"unpair_all": unpair_all}})
    if as_json:
        print_result(invitation, as_json=True)
        return
    print(f"Open one of these links on a phone in this home, within {invitation['lasts_s'] / 60:.0f} minutes:")
    print(*(f"    {link}" for link in invitation["links"]), sep="\n")
    print(f"Or open the page, and type the code {invitation['code']}. The code works once.")
