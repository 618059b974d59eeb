"""The checks of files that a server and a Pi share."""

import os
import shlex
from collections.abc import Iterable, Sequence
from pathlib import Path

from wattflock_protocols.service_user import ServiceUser

from .findings import Finding, ok, problem, unchecked


def is_there(path: Path) -> bool:
    """It raises PermissionError if that cannot be known."""
    try:
        path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return False
    return True


def check_owners(folder: Path, state_files: Sequence[Path], inputs: Iterable[Path]) -> Finding:
    """The service runs as the owner of `folder`. It changes the `state_files`, and only reads the `inputs`."""
    if not is_there(folder):
        return unchecked(f"{folder} is not there yet")
    user = ServiceUser.owning(folder)
    if os.geteuid() not in (0, user.uid):
        return unchecked(f"{folder} belongs to {user.name}. Run this with sudo")
    if unusable := user.unusable(state_files):
        # The cure covers all that is in a folder.
        outermost = [path for path in unusable if path.parent not in unusable]
        names = ", ".join(map(str, outermost))
        return problem(f"the service's user, {user.name}, cannot use {names}", f"Run: {user.cure_for(outermost)}")
    for path in (folder, *inputs):
        if not is_there(path):
            return problem(f"{path} is not there", "Put the file there, or correct its name in the config")
        for above in path.resolve().parents:
            if not user.may(above, os.X_OK):
                detail = f"the service's user, {user.name}, cannot enter {above} to reach {path}"
                return problem(detail, f"Move it out of that folder, or run: sudo chmod o+x {shlex.quote(str(above))}")
        if not user.may(path, os.R_OK):
            return problem(f"the service's user, {user.name}, cannot read {path}", f"Run: {user.cure_for([path])}")
    return ok(f"the owner of {folder}, {user.name}, can use every file")
