"""Whether there is room on the disk, and a recent backup."""

import shutil
from contextlib import suppress
from pathlib import Path

from wattflock_controller.store.archive import LAST_BACKUP

FULL_BELOW_MB = 4.0


def free_mb(folder: Path) -> float:
    return shutil.disk_usage(folder).free / 1e6


def disk_problem(folder: Path, least_free_mb: float) -> str | None:
    if (free := free_mb(folder)) >= max(least_free_mb, FULL_BELOW_MB):
        return None
    state = "is full" if free < FULL_BELOW_MB else f"has only {free:,.0f} MB free"
    return f"The disk of {folder} {state}. Free some space, or make the disk larger"


def watch_backups_from_now(folder: Path) -> None:
    """An empty mark says since when there has been no backup, so that a restart does not hide that."""
    with suppress(OSError):
        (folder / LAST_BACKUP).touch(exist_ok=False)


def backup_problem(folder: Path, most_hours: float, wall_s: float) -> str | None:
    try:
        mark = (folder / LAST_BACKUP).stat()
    except FileNotFoundError:
        return None
    if not most_hours or (hours := (wall_s - mark.st_mtime) / 3600) <= most_hours:
        return None
    said = f"The last backup is {hours:.0f} hours old" if mark.st_size else f"No backup was taken in {hours:.0f} hours"
    return f"{said}. See why with: systemctl status wattflock-backup.timer wattflock-backup"
