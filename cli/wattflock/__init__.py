"""The `wattflock` command."""

from wattflock_protocols import __version__

__all__ = ["__version__"]
