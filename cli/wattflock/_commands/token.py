from pathlib import Path

from cyclopts import App

from wattflock._credentials import actor, add_listing_and_removal, database
from wattflock_controller.store._credentials import Role, add_token

token = App(
    name="token",
    help="Say which programs may call the API.\n\n"
    "Example: `wattflock token add market-feed --role operator --config controller.toml`",
)
add_listing_and_removal(token, "token")


@token.command
def add(name: str, /, *, role: Role, config: Path) -> None:
    """Make a token, in place of any of that name, and print it. It cannot be shown again.

    Example: `wattflock token add market-feed --role operator --config controller.toml`
    """
    with database(config) as engine:
        print(add_token(engine, name, role, actor()))
