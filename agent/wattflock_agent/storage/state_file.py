"""A small JSON file beside the journal, which is replaced whole, and which states its format's version."""

import asyncio
import json
from pathlib import Path
from typing import Any

from wattflock_protocols import InputError
from wattflock_protocols.secret_files import write_private

_VERSION = 1


class DamagedError(InputError):
    """The file is there, and cannot be read or makes no sense."""


class StateFile:
    def __init__(self, path: Path | None) -> None:
        """With no path nothing is stored, which is only good for a simulated home."""
        self.path = path
        self._writing = asyncio.Lock()

    def read(self) -> dict[str, Any]:
        """It is empty if there is no file."""
        if self.path is None:
            return {}
        try:
            content: dict[str, Any] = json.loads(self.path.read_bytes())
            is_newer = content.pop("version") > _VERSION
        except FileNotFoundError:
            return {}
        except OSError as error:
            raise DamagedError(f"cannot read {self.path}: {error.strerror}") from None
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            raise DamagedError(f"{self.path} is damaged") from None
        if is_newer:
            raise InputError(f"{self.path} is from a newer wattflock. Upgrade the agent")
        return content

    async def write(self, content: dict[str, Any]) -> None:
        """On a thread, because an SD card can take seconds. It raises InputError if the file cannot be written."""
        if self.path is not None:
            text = json.dumps({"version": _VERSION} | content, ensure_ascii=False)
            async with self._writing:
                await asyncio.to_thread(write_private, self.path, text.encode())
