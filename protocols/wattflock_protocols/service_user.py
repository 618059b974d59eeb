"""The user that a service runs as, who is the owner of its state folder. Root must leave nothing there as its own."""

import os
import stat
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Self

from .errors import InputError

# These are only read, or are replaced whole. Any other file is written in place.
_ONLY_READ = (".pem", ".crl", ".conf", ".acl", ".json", ".lock")


class ServiceUser(NamedTuple):
    uid: int
    gid: int

    @classmethod
    def owning(cls, folder: Path) -> Self:
        """For a folder that is not there, it is the owner of the nearest folder above."""
        for candidate in (folder, *folder.absolute().parents):
            with suppress(OSError):
                status = candidate.stat()
                return cls(status.st_uid, status.st_gid)
        return cls(os.geteuid(), os.getegid())

    @property
    def name(self) -> str:
        """It is the number if the user has no name."""
        import pwd

        try:
            return pwd.getpwuid(self.uid).pw_name
        except KeyError:
            return str(self.uid)

    def groups(self, *extra: str) -> list[int]:
        """With those of `extra` that this machine has, as systemd's SupplementaryGroups adds them."""
        import grp

        groups = os.getgrouplist(self.name, self.gid)
        for name in extra:
            with suppress(KeyError):
                groups.append(grp.getgrnam(name).gr_gid)
        return groups

    def may(self, path: Path, access: int, *extra_groups: str) -> bool:
        """By the file's owner and mode, so that root can ask it for another user. `access` is as for os.access."""
        status = path.stat()
        if self.uid == 0:
            return True
        if status.st_uid == self.uid:
            return (status.st_mode >> 6) & access == access
        if os.geteuid() == self.uid and os.access(path, access):  # which also knows of access control lists
            return True
        in_group = status.st_gid in self.groups(*extra_groups)
        return (status.st_mode >> 3 if in_group else status.st_mode) & access == access

    def unusable(self, state_files: Iterable[Path]) -> list[Path]:
        """Those that are there, and that a service which runs as this user could not work with."""
        found = []
        for path in state_files:
            with suppress(OSError):  # it has gone, or its folder is in the list
                if not self.may(path, _needed_access(path)):
                    found.append(path)
        return found

    def cure_for(self, paths: Iterable[Path]) -> str:
        from shlex import join

        names = join(str(path.absolute()) for path in paths)
        return f"sudo chown -R {self.name} {names} && sudo chmod -R u+rwX {names}"


def require_usable(state_files: Iterable[Path]) -> None:
    """At a start, because SQLite opens a file that it cannot write, and fails only at the first write."""
    user = ServiceUser(os.geteuid(), os.getegid())
    if unusable := user.unusable(state_files):
        owner = ServiceUser.owning(unusable[0].parent)
        cure = user.cure_for(unusable) if owner.uid == user.uid else "this command with sudo"
        raise InputError(f"the user {user.name} cannot use {unusable[0]}. Run: {cure}")


def become_owner_of(folder: Path, *extra_groups: str) -> None:
    """Under root, this process and its children go on as the folder's owner. Otherwise nothing changes."""
    user = ServiceUser.owning(folder)
    if os.geteuid() != 0 or user.uid == 0:
        return
    name = user.name
    os.setgroups(user.groups(*extra_groups))
    os.setgid(user.gid)
    os.setuid(user.uid)
    for key in ("HOME", "USER", "LOGNAME"):  # or libraries would look for their files in root's home
        os.environ.pop(key, None)
    for program in (os.__file__, __file__):
        if not os.access(program, os.R_OK):
            raise InputError(
                f"{folder} belongs to {name}, so this must run as {name}, who cannot read {program}. "
                "Run the installer in deploy/ again, and use the wattflock that it installs"
            )


def give_to_folder_owner(descriptor: int, path: Path) -> None:
    """For an open file or folder that has just been made at `path`. It does nothing unless we are root."""
    if os.geteuid() == 0:
        os.fchown(descriptor, *ServiceUser.owning(path.parent))


def make_folder(folder: Path, mode: int = 0o700) -> None:
    """With the folders above it. Under root, each new folder goes to the owner of the one that holds it."""
    if folder.is_dir():
        return
    make_folder(folder.parent, 0o755)
    folder.mkdir(mode, exist_ok=True)
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        os.fchmod(descriptor, mode)  # whatever the umask is
        give_to_folder_owner(descriptor, folder)
    finally:
        os.close(descriptor)


def make_file(path: Path) -> None:
    """An empty, private file, unless one is there. SQLite gives its side files the same owner and mode."""
    if os.path.lexists(path):  # perhaps on a disk that has gone read-only
        return
    with suppress(FileExistsError):
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        try:
            give_to_folder_owner(descriptor, path)
        finally:
            os.close(descriptor)


def _needed_access(path: Path) -> int:
    mode = path.stat().st_mode
    if stat.S_ISDIR(mode):
        return os.R_OK | os.W_OK | os.X_OK
    if stat.S_ISSOCK(mode):  # the service replaces it
        return 0
    return os.R_OK if path.suffix in _ONLY_READ else os.R_OK | os.W_OK
