from cyclopts import App

from wattflock.credentials import actor, add_shared_commands, ask_password, database
from wattflock.flags.options import ConfigFile
from wattflock_controller.store.credentials import Role, add_user

user = App(
    name="user",
    help="Say who may sign in to the control room.\n\n"
    "Example: `wattflock user add night-shift --role operator --config controller.toml`",
)
add_shared_commands(user, "user")


@user.command
def add(name: str, /, *, role: Role, config: ConfigFile) -> None:
    """Add a user, or change one's password and role. The password is asked for, or read from a pipe.

    Example: `wattflock user add night-shift --role operator --config controller.toml`
    """
    with database(config) as engine:
        add_user(engine, name, role, ask_password(), actor())
