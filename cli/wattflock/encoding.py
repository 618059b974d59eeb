"""Makes a command work with any name, whatever the locale is."""

import codecs
import io
import os
import sys


def accept_any_text() -> None:
    """A locale that knows only ASCII is taken as UTF-8. In any other, what it cannot show is printed as an escape."""
    if _is_ascii(sys.getfilesystemencoding()) and not sys.flags.utf8_mode:
        # Python fixes the encoding of file names and arguments as it starts, so it must start again.
        os.execv(sys.executable, [sys.executable, "-X", "utf8", *sys.orig_argv[1:]])
    for stream in (sys.stdin, sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            encoding = "utf-8" if _is_ascii(stream.encoding) else stream.encoding
            errors = "surrogateescape" if stream is sys.stdin else "backslashreplace"
            stream.reconfigure(encoding=encoding, errors=errors)


def _is_ascii(encoding: str) -> bool:
    return codecs.lookup(encoding).name == "ascii"
