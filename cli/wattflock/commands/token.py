import json

from cyclopts import App

from wattflock.credentials import actor, add_shared_commands, database
from wattflock.flags.options import ConfigFile, Json
from wattflock_controller.store.credentials import Role, add_token

token = App(
    name="token",
    help="Say which programs may call the API.\n\n"
    "Example: `wattflock token add market-feed --role operator --config controller.toml`",
)
add_shared_commands(token, "token")


@token.command
def add(name: str, /, *, role: Role, config: ConfigFile, as_json: Json = False) -> None:
    """Make a token, in place of any of that name, and print it. It cannot be shown again.

    Example: `wattflock token add market-feed --role operator --config controller.toml`
    """
    with database(config) as engine:
        made = add_token(engine, name, role, actor())
    print(json.dumps({"token": made}) if as_json else made)
